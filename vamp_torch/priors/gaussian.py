"""The Gaussian prior."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..messages import Estimate, odds_of
from ..support.parameters import natural
from ..support.random import drawn
from ..support.special import log_normal, log_normal_slopes
from .base import Prior


class Gaussian(Prior):
    """p(x) = N(x; mean, var), circular for complex signals. It is also ridge regression's penalty.

    Args:
        mean: A number, or of shape (N,).
        var: Likewise.

    Examples:
        >>> vt.Gaussian(var=1.0)(torch.tensor([2.0]), torch.tensor([1.0]))[0].detach()
        tensor([1.])
    """

    is_convex = True
    scale_parameter = "var"
    mean = natural("mean", "real", power=1)
    var = natural("var", "positive", power=2)

    def __init__(self, mean: float | Tensor = 0.0, var: float | Tensor = 1.0) -> None:
        super().__init__()
        self.mean, self.var = mean, var

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.var / (1 + precision * self.var)
        return variance * (precision * r + self.mean / self.var), variance.expand(r.shape)

    def direct_estimate(self, r: Tensor, precision: Tensor) -> Estimate:
        mean, variance = self.forward(r, precision)
        shrink = variance / self.var
        alpha = (precision * variance).mean(-1, keepdim=True)
        odds = odds_of(alpha, shrink.mean(-1, keepdim=True))
        return Estimate(mean, shrink * (self.mean - r), odds, None, lambda: shrink)

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        return log_normal(r - self.mean, self.var + 1 / precision)

    def evidence_slopes(self, name: str, *message: Any) -> tuple[Tensor, Tensor]:
        r, precision = message
        return log_normal_slopes(name, r - self.mean, self.var, 1 / precision)

    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        noise = drawn(torch.randn, shape, self.var, generator, dtype)
        return (self.mean + self.var.sqrt() * noise).detach().to(noise.dtype)
