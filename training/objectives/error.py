"""The objective where x is known."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.variance_loss import variance_loss

from ..data import MeasurementData
from ..data.batches import Item
from ..losses import ERRORS, RELATIVE, Average, loss_in_db, score, score_name
from .base import Objective


class ErrorAgainstX(Objective):
    """The module's `error` between the estimate and x, in dB."""

    unit = "db"
    nats_in_unit = math.log(10) / 10
    least_lead = 0.1  # At its best scale, even a random estimate ties with the mean signal.
    complaint = (
        "is worse than the mean signal, or no better: its error is {own:.1f} dB, against "
        "{unaided:.1f} dB with no measurement at all."
    )

    def suits(self, item: Item, step: int | None) -> bool:
        return "x" in item

    def prepare(self, data: Any) -> None:
        has_x = isinstance(data, MeasurementData) and data.ground_truth
        if has_x and self.module.error in RELATIVE:
            data.signals.require_nonzero()

    def _errors(self, estimate: Tensor, x: Tensor) -> Tensor:
        if x.shape != estimate.shape:
            raise ValueError(
                f"The batch's x has shape {tuple(x.shape)}, but its y gives estimates of shape "
                f"{tuple(estimate.shape)}. A pair must be (x, y)."
            )
        x = x.to(torch.promote_types(x.dtype, estimate.dtype))
        return ERRORS[self.module.error](estimate, x)

    def in_decibels(self, estimate: Tensor, x: Tensor) -> Tensor:
        return loss_in_db(self._errors(estimate, x), self.module.average)

    def loss(self, net: vt.GLMVAMP, item: Item, depth: int) -> Tensor:
        x, options, all_layers = item["x"], self.keywords(net, item), self.module.all_layers
        if depth == net.iterations and not (all_layers or net.prior.learns_variance):
            return self.in_decibels(self._decoder(net)(item["y"], **options), x)
        result = net.infer(item["y"], iterations=depth, trace=all_layers, **options)
        earlier = [self.in_decibels(iterate.mean, x) for iterate in (result.trace or ())[2:-1]]
        loss = self.in_decibels(result.mean, x) + (torch.stack(earlier).mean() if earlier else 0)
        if net.prior.learns_variance:  # It would otherwise serve the iteration alone.
            loss = loss + variance_loss(result.mean, result.variance, x)
        return loss

    def per_signal(self, net: vt.GLMVAMP, item: Item) -> Tensor:
        return self._errors(self._decoder(net)(item["y"], **self.keywords(net, item)), item["x"])

    def _decoder(self, net: vt.GLMVAMP) -> Any:
        """A subclass of the module may have its own `forward`, around its own network."""
        return self.module if net is getattr(self.module, "net", None) else net

    def overall(self, scores: Tensor) -> Tensor:
        """For "mse" it is, as a rule, minus the mean PSNR."""
        usual: Average = "log" if self.module.error == "mse" else "linear"
        return loss_in_db(scores, self.module.validation_average or usual)

    def evened(self, scores: Tensor) -> Tensor:
        return vt.decibels(scores + 1e-30)

    def logged(self, scores: Tensor) -> dict[str, Tensor]:
        return super().logged(scores) | {"median_db": vt.decibels(scores.median())}

    def printed(self, scores: Tensor) -> dict[str, str]:
        return {score_name(self.module.error): score(scores, self.module.error)}

    def unaided(self, net: vt.GLMVAMP, items: Sequence[Item], mean: Tensor | None) -> Tensor:
        x = torch.cat([item["x"].flatten(0, -2) for item in items]) + 0.0
        if mean is None:
            mean = (x.sum(0) - x) / max(len(x) - 1, 1)  # No signal helps to predict itself.
        return self.overall(self._errors(mean.expand_as(x), x))
