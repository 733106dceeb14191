"""The shared machinery of the built-in channels."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Estimate, summarise
from ..support.checks import require_choice
from ..support.declaring import derived, shortcut_for
from ..support.floats import moved
from ..support.options import Message, Option
from ..support.random import draw_like
from .base import Channel
from .masking import message_where_missing


class Update(NamedTuple):
    """A posterior, each part computed in a form that does not cancel."""

    mean: Tensor
    variance: Tensor
    step: Tensor  # mean - p
    shrink: Tensor  # 1 - precision · variance


class EntrywiseChannel(Channel):
    """A channel that computes mean - p and 1 - precision · variance without subtracting."""

    def __init__(self, *, mask: Tensor | None = None, mode: str = "mmse") -> None:
        super().__init__(mask=mask)
        self.mode = require_choice("mode", mode, ("mmse", "map"))

    is_map = derived(lambda channel: channel.mode == "map")
    is_convex = derived(lambda channel: channel.is_map)  # Each MAP form here is log-concave.

    def _require_noise_for_map(self) -> None:
        if self.mode == "map" and self.is_switched_off("noise_var"):
            raise ValueError(
                Message(Option("mode", "map"), " needs a ", Option("noise_var"), " above 0.")
            )

    @abstractmethod
    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        """The posterior, for a y that `prepare` has seen."""

    @abstractmethod
    @shortcut_for("log_partition")
    def log_predictive(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        """log p(y | p), for a y that `prepare` has seen."""

    def log_partition(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        each = self.log_predictive(p, precision, self.prepare(y.to(p.dtype), self.mask))
        return each if self.mask is None else torch.where(self.mask, each, 0.0)

    def log_evidence(self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        if not self.provides("log_predictive"):
            return super().log_evidence(p, precision, y, mask)
        each, mask = self.log_predictive(p, precision, y), self.observed(mask)
        return each if mask is None else torch.where(mask, each, 0.0)

    def forward(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, _, _ = self.update(p, precision, self.prepare(y.to(p.dtype), self.mask))
        return message_where_missing(mean, variance.expand(mean.shape), p, precision, self.mask)

    def direct_estimate(
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None
    ) -> Estimate:
        return summarise(precision, *self._masked_update(p, precision, y, mask))

    def entry_terms(
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, ...]:
        if self.is_hooked or not self.provides("direct_estimate"):
            return super().entry_terms(p, precision, y, mask)
        return self._masked_update(p, precision, y, mask)

    def _masked_update(
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None
    ) -> Update:
        mean, variance, step, shrink = self.update(p, precision, y)
        if mask is not None:
            mean, variance = message_where_missing(mean, variance, p, precision, mask)
            step, shrink = step * mask, shrink * mask
        return Update(mean, variance, step, shrink)


def by_parts(update: Callable[[Tensor, Tensor], Update], p: Tensor, y: Tensor) -> Update:
    """Apply a real update to the real and the imaginary parts."""
    real, imaginary = update(p.real, y.real), update(p.imag, y.imag)
    return Update(
        torch.complex(real.mean, imaginary.mean),
        real.variance + imaginary.variance,
        torch.complex(real.step, imaginary.step),
        (real.shrink + imaginary.shrink) / 2,
    )


def add_noise(z: Tensor, var: Tensor, generator: torch.Generator | None) -> Tensor:
    noise = draw_like(torch.randn, z, generator)
    return z + (moved(var.detach().sqrt(), z.device) * noise).to(z.dtype)


def uniform_like(z: Tensor, generator: torch.Generator | None) -> Tensor:
    return draw_like(torch.rand, z.real, generator)
