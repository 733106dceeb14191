"""The spike-and-slab prior of the paper."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..messages import Estimate, odds_of
from ..support.cpu import constant, mean_of
from ..support.declaring import once_a_pass
from ..support.parameters import bounded_logit, natural
from ..support.random import drawn
from ..support.special import (
    abs2,
    log_normal,
    log_normal_slopes,
    slopes_in_a_mixture,
    slopes_in_a_weight,
)
from .base import Prior


class BernoulliGaussian(Prior):
    """The paper's spike and slab: p(x) = (1 - rate) δ(x) + rate N(x; mean, var).

    The slab is circular for complex signals. Each parameter is a number, or has shape (N,).

    Args:
        rate: The probability that an entry is non-zero.
        mean: The mean of a non-zero entry.
        var: Its variance.

    Examples:
        >>> mean, _ = vt.BernoulliGaussian(0.1)(torch.tensor([0.1, 2.0]), torch.tensor([100.0]))
        >>> mean.detach().round(decimals=2)
        tensor([0.0000, 1.9800])
    """

    scale_parameter = "var"
    raw_rate: Tensor
    rate = natural("rate", "probability")
    mean = natural("mean", "real", power=1)
    var = natural("var", "positive", power=2)

    def __init__(
        self, rate: float | Tensor, mean: float | Tensor = 0.0, var: float | Tensor = 1.0
    ) -> None:
        super().__init__()
        self.rate, self.mean, self.var = rate, mean, var

    @once_a_pass
    def _values(self) -> tuple[Tensor, Tensor, Tensor]:
        return bounded_logit(self.raw_rate), self.mean, self.var

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        return mix_with_zero(*self.slab(r, precision))

    def direct_estimate(self, r: Tensor, precision: Tensor) -> Estimate:
        # The variance is never 0 here, so the general safeguards are not needed.
        mean, variance = self.forward(r, precision)
        alphas, one = precision * variance, constant(1, variance)
        alpha = mean_of(alphas)
        return Estimate(mean, mean - r, odds_of(alpha, one - alpha), None, lambda: one - alphas)

    def activity(self, r: Tensor, precision: Tensor) -> Tensor:
        return self.slab(r, precision)[0].sigmoid()

    def slab(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-odds that an entry is non-zero, and its mean and variance if it is."""
        log_odds, mean, var = self._values
        shrink = torch.addcmul(constant(1, precision), precision, var).reciprocal()
        pull, slab_var, half = mean * shrink, var * shrink, 1.0 if r.is_complex() else 0.5
        slab_mean = r * (precision * slab_var) + pull
        # The log-odds rise by half of log(shrink) + precision · (r (slab_mean + pull) - pull mean).
        offset = torch.add(
            log_odds, torch.addcmul(shrink.log(), precision * pull, mean, value=-1), alpha=half
        )
        weighted = (slab_mean + pull) * precision
        if r.is_complex():
            return offset + (r.conj() * weighted).real, slab_mean, slab_var
        return torch.addcmul(offset, r, weighted, value=half), slab_mean, slab_var

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        spike = torch.log1p(-self.rate) + log_normal(r, 1 / precision)
        slab = self.rate.log() + log_normal(r - self.mean, self.var + 1 / precision)
        return torch.logaddexp(spike, slab)

    def evidence_slopes(self, name: str, *message: Any) -> tuple[Tensor, Tensor]:
        r, precision = message
        active = self.activity(r, precision)
        if name == "rate":
            return slopes_in_a_weight(active, self.rate)
        of_slab = log_normal_slopes(name, r - self.mean, self.var, precision.reciprocal())
        return slopes_in_a_mixture(active, *of_slab)

    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        noise = drawn(torch.randn, shape, self.var, generator, dtype)
        active = drawn(torch.rand, shape, self.var, generator) < self.rate
        return (active * (self.mean + self.var.sqrt() * noise)).detach().to(noise.dtype)


def mix_with_zero(logit: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of a mixture of these, with weight sigmoid(logit), and a point at 0."""
    active, inactive = logit.sigmoid(), (-logit).sigmoid_()
    return active * mean, active * torch.addcmul(variance, inactive, abs2(mean))
