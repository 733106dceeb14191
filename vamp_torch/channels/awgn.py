"""Additive noise: Gaussian, and Gaussian with outliers."""

from typing import Any

import torch
from torch import Tensor

from ..support.checks import takes_arrays
from ..support.declaring import shortcut_for
from ..support.floats import moved
from ..support.parameters import natural
from ..support.special import (
    abs2,
    log_normal,
    log_normal_slopes,
    slopes_in_a_mixture,
    slopes_in_a_weight,
)
from .entrywise import EntrywiseChannel, Update, add_noise, uniform_like
from .masking import observed_median


class AWGN(EntrywiseChannel):
    """y = z + N(0, noise_var), circular for complex signals.

    Args:
        noise_var: A number, or of shape (M,). It may be 0.
        mask: True where y is observed, of shape (M,).
        mode: "mmse" or "map". They give the same estimate.

    Examples:
        >>> p, precision = torch.zeros(2), torch.ones(1)
        >>> vt.AWGN(1.0)(p, precision, torch.tensor([2.0, 4.0]))[0].detach()
        tensor([1., 2.])
    """

    is_convex = is_additive = True
    noise_var = natural("noise_var", "non-negative", power=2)

    def __init__(
        self, noise_var: float | Tensor, *, mask: Tensor | None = None, mode: str = "mmse"
    ) -> None:
        super().__init__(mask=mask, mode=mode)
        self.noise_var = noise_var

    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        return _gaussian_update(p, precision, y, self.noise_var)

    @shortcut_for("forward", "update")
    def effective_precision(self, y: Tensor) -> Tensor:
        """One precision for each signal, never above what the rounding of y allows."""
        rounding = abs2(y.detach()) * torch.finfo(y.dtype).eps ** 2
        least = 1e-150 if rounding.dtype == torch.float64 else 1e-30
        return (self.noise_var + rounding).mean(-1, keepdim=True).clamp_min(least).reciprocal()

    def log_predictive(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        return log_normal(y - p, self.noise_var + 1 / precision)

    def evidence_slopes(self, name: str, *message: Any) -> tuple[Tensor, Tensor]:
        p, precision, y = message
        return log_normal_slopes(name, y - p, self.noise_var, 1 / precision)

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return add_noise(z, self.noise_var, generator)


class OutlierNoise(EntrywiseChannel):
    """y = z + w, where w ~ (1 - outlier_prob) N(0, noise_var) + outlier_prob N(0, outlier_var).

    Args:
        noise_var: The variance of ordinary noise. Each parameter is a number, or has shape (M,).
        outlier_var: That of an outlier.
        outlier_prob: The share of outliers.
        mask: True where y is observed, of shape (M,).

    Examples:
        >>> p, precision = torch.zeros(2), torch.ones(1)
        >>> channel = vt.OutlierNoise(0.01, outlier_var=1e4, outlier_prob=0.05)
        >>> channel(p, precision, torch.tensor([1.0, 50.0]))[0].detach().round(decimals=1)
        tensor([1., 0.])
    """

    is_additive = True
    noise_var = natural("noise_var", "non-negative", power=2)
    outlier_var = natural("outlier_var", "positive", power=2)
    outlier_prob = natural("outlier_prob", "probability")

    def __init__(
        self,
        noise_var: float | Tensor,
        outlier_var: float | Tensor,
        outlier_prob: float | Tensor,
        *,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(mask=mask)
        self.noise_var, self.outlier_var, self.outlier_prob = noise_var, outlier_var, outlier_prob

    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        logit = torch.sub(*self._log_joint(p, precision, y))
        good, bad = logit.sigmoid(), (-logit).sigmoid()
        inlier = _gaussian_update(p, precision, y, self.noise_var)
        outlier = _gaussian_update(p, precision, y, self.outlier_var)
        mixed = Update(*(good * a + bad * b for a, b in zip(inlier, outlier, strict=True)))
        gap = precision * (self.outlier_var - self.noise_var) * inlier.shrink * outlier.step
        between = good * bad * abs2(gap)
        return mixed._replace(
            variance=mixed.variance + between, shrink=mixed.shrink - precision * between
        )

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return 2 * observed_median(abs2(y), mask)

    def _log_joint(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (
            torch.log1p(-self.outlier_prob) + log_normal(y - p, self.noise_var + 1 / precision),
            self.outlier_prob.log() + log_normal(y - p, self.outlier_var + 1 / precision),
        )

    def log_predictive(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        return torch.logaddexp(*self._log_joint(p, precision, y))

    def evidence_slopes(self, name: str, *message: Any) -> tuple[Tensor, Tensor]:
        (p, precision, y), logit = message, torch.sub(*self._log_joint(*message))
        if name == "outlier_prob":
            return slopes_in_a_weight((-logit).sigmoid(), self.outlier_prob)
        share = (logit if name == "noise_var" else -logit).sigmoid()
        of_one = log_normal_slopes(name, y - p, getattr(self, name), 1 / precision)
        return slopes_in_a_mixture(share, *of_one)

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        outlier = uniform_like(z, generator) < moved(self.outlier_prob, z.device)
        variance = torch.where(outlier, self.outlier_var.to(z.real), self.noise_var.to(z.real))
        return add_noise(z, variance, generator)


def _gaussian_update(p: Tensor, precision: Tensor, y: Tensor, noise_var: Tensor) -> Update:
    ratio = precision * noise_var
    shrink = (1 + ratio).reciprocal()
    return Update(shrink * (y + ratio * p), noise_var * shrink, shrink * (y - p), shrink)
