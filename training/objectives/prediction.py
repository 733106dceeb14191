"""The objective where there is no x."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

import vamp_torch as vt

from ..data import MeasurementData
from ..data.batches import Item
from .base import Objective

_TEMPERATURE = "held_out.raw_temperature"


class HeldOutPrediction(Objective):
    """The log-loss of measurements that are hidden from the network, by the module's `held_out`."""

    unit = "nats"
    complaint = (
        "predicts hidden measurements no better than a signal of zeros does: {own:.3g} nats, "
        "against {unaided:.3g}."
    )

    def __init__(self, module: Any, own_loss: vt.HeldOutLoss | None = None) -> None:
        super().__init__(module)
        self._own_loss = own_loss

    @property
    def held_out(self) -> vt.HeldOutLoss:
        return self._own_loss or self.module.held_out

    def suits(self, item: Item, step: int | None) -> bool:
        return "x" not in item

    def _add_to_module(self) -> bool:
        """Whether the module had no `held_out` until now."""
        if is_new := not hasattr(self.module, "held_out"):
            self.module.held_out = vt.HeldOutLoss(self.module.hidden_share)
            self.held_out.is_fitted = False
            self.module.monitor = f"validation_{self.unit}"
        return is_new

    def prepare(self, data: Any) -> None:
        if not isinstance(data, MeasurementData):
            # Whether a user's batches have x is not known until after the optimiser is built.
            self._add_to_module()
        elif not data.ground_truth:
            self._require_no_need_of_x()
            if self._add_to_module():
                batch, net = data.batch("train", 0, 32), self.module.net
                self._fit(net, {"y": batch.y.to(net.operator.device), "operator": batch.operator})

    def restore(self, state: dict[str, Tensor]) -> None:
        """A network that was trained with no x may be tested with x, and the other way round."""
        if _TEMPERATURE in state:
            self._add_to_module()
            self.held_out.load_state_dict({"raw_temperature": state[_TEMPERATURE]})
            self.held_out.is_fitted = True
        elif hasattr(self.module, "held_out"):
            state[_TEMPERATURE] = self.held_out.raw_temperature.detach()

    def _require_no_need_of_x(self) -> None:
        if self.module.pretrain_steps or self.module.all_layers:
            raise ValueError("pretrain_steps and all_layers need x: set them to 0 and false.")

    def _fit(self, net: vt.GLMVAMP, item: Item) -> None:
        was_training = self.held_out.training
        self.held_out.eval().fit_temperature(net, item["y"], **self.keywords(net, item))
        self.held_out.train(was_training)

    def before_step(self, item: Item) -> None:
        self._require_no_need_of_x()
        if not self.held_out.is_fitted:
            self._fit(self.module.net, item)
            temperature = self.held_out.raw_temperature.data
            temperature.copy_(self.module.trainer.strategy.broadcast(temperature.cpu()))

    def fair_to(self, net: vt.GLMVAMP, item: Item) -> Self:
        fair = type(self)(self.module, vt.HeldOutLoss(self.module.hidden_share).eval())
        with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
            fair.held_out.fit_temperature(net, item["y"], **self.keywords(net, item))
        return fair

    def loss(self, net: vt.GLMVAMP, item: Item, depth: int) -> Tensor:
        layers, options = depth if depth < net.iterations else None, self.keywords(net, item)
        return self.held_out.per_signal(net, item["y"], iterations=layers, **options).mean()

    def per_signal(self, net: vt.GLMVAMP, item: Item) -> Tensor:
        return self.held_out.per_signal(net, item["y"], **self.keywords(net, item))

    def printed(self, scores: Tensor) -> dict[str, str]:
        title = "log-loss of hidden measurements, nats: mean (median)"
        return {title: f"{scores.mean():.4f} ({scores.median():.4f})"}

    def unaided(self, net: vt.GLMVAMP, items: Sequence[Item], mean: Tensor | None) -> Tensor:
        """The loss of predicting z = 0, with the variance that fits best."""
        item, channel = max(items, key=lambda each: len(each["y"])), net.channel
        y, observed = item["y"], channel.observed(item.get("mask"))
        counts = (
            torch.ones_like(y, dtype=torch.bool) if observed is None else observed.expand(y.shape)
        )
        y = channel.prepare(y.to(net.operator.dtype), counts)
        energy = channel.typical_energy(y, counts).nanmean().reshape(1)
        scores = (
            channel.log_prediction(torch.zeros_like(y), 2.0**k / energy, y, counts)
            for k in range(-8, 9)
        )
        return min(-each.sum() / counts.sum() for each in scores)
