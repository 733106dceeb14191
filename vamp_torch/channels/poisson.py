"""Counts of photons or spikes."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..support.checks import (
    Requirement,
    require,
    require_choice,
    require_real,
    takes_arrays,
)
from ..support.floats import moved
from ..support.options import Message, Option
from ..support.parameters import natural
from ..support.random import device_of
from .counts import above_exp_mode, exp_score, linear_mode, under_exp_rate, under_linear_rate
from .entrywise import Update
from .likelihood import LikelihoodChannel
from .masking import nan_where_missing
from .newton import map_update


class Poisson(LikelihoodChannel):
    """Counts: y ~ Poisson(gain · z + background), or y ~ Poisson(gain · exp(z)).

    Args:
        gain: A number, or of shape (M,).
        background: Likewise; only for the linear link.
        link: "linear", as for photons, where z is confined to rates that are not negative; or
            "exp", as for spike counts.
        mask: True where y is observed, of shape (M,).
        mode: "mmse" for the posterior mean, or "map" for its mode.

    Examples:
        >>> vague = torch.zeros(1), torch.tensor([1e-8])
        >>> vt.Poisson(gain=2)(*vague, torch.tensor([9.0]))[0].detach()  # (y + 1) / gain
        tensor([5.0000])
    """

    gain = natural("gain", "positive", power=-1)
    background = natural("background", "non-negative")

    def __init__(
        self,
        gain: float | Tensor = 1.0,
        background: float | Tensor = 0.0,
        *,
        link: str = "linear",
        mask: Tensor | None = None,
        mode: str = "mmse",
    ) -> None:
        super().__init__(mask=mask)
        self.gain, self.background = gain, background
        self.link = require_choice("link", link, ("linear", "exp"))
        self.mode = require_choice("mode", mode, ("mmse", "map"))
        if link == "exp" and not self.is_switched_off("background"):
            raise ValueError(Message("A background needs ", Option("link", "linear"), "."))

    @property
    def scale_parameter(self) -> str | None:  # type: ignore[override]
        return "gain" if self.link == "linear" else None

    def requirements(self, y: Tensor) -> list[Requirement]:
        require_real("Poisson", y)
        wanted = "Poisson takes y as counts: whole numbers from 0 up"
        return [Requirement((y >= 0) & (y == y.round()), wanted, "For other values, use AWGN.")]

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        if self.link == "exp":
            return super().typical_energy(y, mask)
        z = (y - self.background) / self.gain
        return nan_where_missing(z * z, mask).nanmean(-1, keepdim=True)

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        if self.link == "exp":
            log_rate = z + self.gain.log()
            return y * log_rate - log_rate.clamp_max(300).exp() - torch.lgamma(y + 1)
        rate = self.gain * (z - self._origin())
        fit = y * rate.clamp_min(1e-100).log() - rate - torch.lgamma(y + 1)
        return torch.where(rate >= 0, fit, -torch.inf)

    def _origin(self) -> Tensor:
        return -self.background / self.gain

    def short_form(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Update, Tensor]:
        gain, origin = self.gain.to(p), self._origin().to(p)
        p, y = torch.broadcast_tensors(p, y.detach())
        if self.link == "exp":
            update, log_partition = under_exp_rate(p + gain.log(), precision, y)
            return update._replace(mean=update.mean - gain.log()), log_partition
        update, log_partition = under_linear_rate(gain * (p - origin), precision / gain**2, y)
        mean, variance, step, shrink = update
        return Update(mean / gain + origin, variance / gain**2, step / gain, shrink), log_partition

    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        if self.mode == "mmse":
            return super().update(p, precision, y)
        require_real("Poisson", p)
        if self.link == "exp":
            p = p + self.gain.log()
            update = map_update(
                partial(exp_score, y), p, precision, above_exp_mode(p, precision, y)
            )
            return update._replace(mean=update.mean - self.gain.log())
        offset = self.background / self.gain
        mode, variance = linear_mode(p + offset, precision, y, self.gain)
        variance = variance * (mode > 0)
        return Update(mode - offset, variance, mode - offset - p, 1 - precision * variance)

    def provides(self, method: str) -> bool:
        return super().provides(method) and (method != "evidence_slopes" or self.link == "exp")

    def evidence_slopes(self, name: str, *message: Any) -> tuple[Tensor, Tensor]:
        """Under the exp link, log(gain) is a shift of z."""
        precision, update = message[1], self.update(*message)
        return precision * update.step, -precision * update.shrink

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        gain, background = moved(self.gain, z.device), moved(self.background, z.device)
        rate = gain * z.exp() if self.link == "exp" else gain * z + background
        require(rate >= 0, "Poisson: the rate is negative for some z. Raise the background.")
        rate = rate.detach().to(device_of(generator) or z.device, z.dtype)
        return torch.poisson(rate, generator).to(z.device)
