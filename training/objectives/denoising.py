"""The objective of pretraining."""

from typing import Any

from torch import Tensor

import vamp_torch as vt

from ..data.batches import Item
from .error import ErrorAgainstX


class Denoising(ErrorAgainstX):
    """The prior's own loss as a denoiser, at a tenth of the cost of a step through the layers."""

    def suits(self, item: Item, step: int | None) -> bool:
        return "x" in item and step is not None and step < self.module.pretrain_steps

    def prepare(self, data: Any) -> None:
        """It needs nothing that the steps after it do not."""

    def loss(self, net: vt.GLMVAMP, item: Item, depth: int) -> Tensor:
        return net.prior.denoising_loss(item["x"].to(net.operator.dtype), self.in_decibels)
