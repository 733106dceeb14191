"""Priors made of exponential tails: two-sided, and one-sided with a spike at zero."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.checks import require_real
from ..support.parameters import natural
from ..support.random import drawn
from ..support.special import NormalTail, log_normal
from .base import Prior
from .bernoulli_gaussian import mix_with_zero


class Laplace(Prior):
    """p(x) = exp(-|x| / scale) / (2 scale), for real signals. `L1` is its MAP form.

    Args:
        scale: The mean of |x|: a number, or of shape (N,).

    Examples:
        >>> vt.Laplace(0.5)(torch.tensor([5.0]), torch.tensor([4.0]))[0].detach()
        tensor([4.5000])
    """

    scale_parameter = "scale"
    scale = natural("scale", "positive", power=1)

    def __init__(self, scale: float | Tensor) -> None:
        super().__init__()
        self.scale = scale

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        require_real("Laplace", r)
        up_logit, up_mean, up_variance = _positive_side(r, precision, self.scale)
        down_logit, down_mean, down_variance = _positive_side(-r, precision, self.scale)
        up, down = (up_logit - down_logit).sigmoid(), (down_logit - up_logit).sigmoid()
        between = up * down * (up_mean + down_mean).square()
        return up * up_mean - down * down_mean, up * up_variance + down * down_variance + between

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        sides = (_log_positive_side(side, precision, self.scale) for side in (r, -r))
        return torch.logaddexp(*sides) - math.log(2)

    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        first = _exponential(self.scale, shape, generator, dtype)
        return first - _exponential(self.scale, shape, generator, dtype)


class BernoulliExponential(Prior):
    """Sparse and non-negative: p(x) = (1 - rate) δ(x) + rate exp(-x / scale) / scale, for x ≥ 0.

    Args:
        rate: The probability that an entry is non-zero: a number, or of shape (N,).
        scale: The mean of a non-zero entry; likewise.

    Examples:
        >>> mean, _ = vt.BernoulliExponential(0.1)(torch.tensor([-2.0, 2.0]), torch.tensor([100.0]))
        >>> mean.detach().round(decimals=2)
        tensor([0.0000, 1.9900])
    """

    scale_parameter = "scale"
    rate = natural("rate", "probability")
    scale = natural("scale", "positive", power=1)

    def __init__(self, rate: float | Tensor, scale: float | Tensor = 1.0) -> None:
        super().__init__()
        self.rate, self.scale = rate, scale

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        require_real("BernoulliExponential", r)
        logit, mean, variance = _positive_side(r, precision, self.scale)
        return mix_with_zero(logit + self.rate.logit(), mean, variance)

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        spike = torch.log1p(-self.rate) + log_normal(r, 1 / precision)
        slab = self.rate.log() + _log_positive_side(r, precision, self.scale)
        return torch.logaddexp(spike, slab)

    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        active = drawn(torch.rand, shape, self.rate, generator) < self.rate
        return active * _exponential(self.scale, shape, generator, dtype)


def _positive_side(r: Tensor, precision: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For an exponential x: the log-odds of r against x = 0, and the posterior moments."""
    root = precision.sqrt()
    tail = NormalTail(r * root - 1 / (scale * root))
    mean = tail.mean()
    logit = tail.log_mills() - torch.log(scale * root)
    return logit, tail.excess(mean) / root, tail.variance(mean) / precision


def _log_positive_side(r: Tensor, precision: Tensor, scale: Tensor) -> Tensor:
    """The log-density of r for an exponential x, in whichever form does not cancel."""
    root = precision.sqrt()
    tail = NormalTail(r * root - 1 / (scale * root))
    inside = tail.log_mass() + (0.5 / (precision * scale) - r) / scale
    outside = tail.log_mills() - root.log() + log_normal(r, 1 / precision)
    return torch.where(tail.c > 0, inside, outside) - scale.log()


def _exponential(
    mean: Tensor,
    shape: Sequence[int],
    generator: torch.Generator | None,
    dtype: torch.dtype | None,
) -> Tensor:
    uniform = drawn(torch.rand, shape, mean, generator, dtype)
    require_real("An exponential prior", uniform)
    return (-mean * torch.log1p(-uniform)).detach().to(uniform.dtype)
