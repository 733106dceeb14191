"""The objectives that use a prior's own loss as a denoiser."""

from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt

from ..data.batches import Item
from ..data.drift import drifted
from ..losses import ERRORS, loss_in_db
from .error import ErrorAgainstX


class Denoising(ErrorAgainstX):
    """The prior's own loss as a denoiser, at a tenth of the cost of a step through the layers."""

    def suits(self, item: Item, step: int | None) -> bool:
        return "x" in item and step is not None and step < self.module.pretrain_steps

    def prepare(self, data: Any) -> None:
        """It needs nothing that the steps after it do not."""

    def _signals(self, net: vt.GLMVAMP, item: Item) -> Tensor:
        dtype, share = net.operator.signal_dtype, self.module.drifted_share
        x = (item["x"] if dtype.is_complex else item["x"].real).to(dtype)
        return drifted(x).where(torch.rand_like(x[..., :1].real) < share, x) if share else x

    def loss(self, net: vt.GLMVAMP, item: Item, depth: int) -> Tensor:
        return net.prior.denoising_loss(self._signals(net, item), self.in_decibels)


class ErrorAndDenoising(Denoising):
    """The error through the layers, which alone would make the prior forget low noise."""

    def suits(self, item: Item, step: int | None) -> bool:
        return "x" in item and step is not None and self.module.keeps_denoising

    def loss(self, net: vt.GLMVAMP, item: Item, depth: int) -> Tensor:
        def over_all_levels(estimate: Tensor, x: Tensor) -> Tensor:
            return loss_in_db(ERRORS[self.module.error](estimate, x), "log")

        alone = net.prior.denoising_loss(self._signals(net, item), over_all_levels)
        # Only its gradient is added, so that the value that is logged stays the network's error.
        return ErrorAgainstX.loss(self, net, item, depth) + (alone - alone.detach())
