"""Zero-mean priors for the coefficients of a table, some of which may never be shrunk."""

import torch
from torch import Tensor

from ..priors.base import Prior
from ..priors.bernoulli_gaussian import BernoulliGaussian
from ..priors.gaussian import Gaussian
from ..priors.mixture import GaussianMixture
from ..support.special import log_normal

_FLAT_VARIANCE = 1e4  # Columns and z are of size 1, so no data can tell this from a flat prior.
_WIDE_SHARE = 0.98  # Of the variance. The rest lets many small effects act beside the few.


class _PartlyFlat(Prior):
    is_flat: Tensor

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = super().forward(r, precision)  # type: ignore[safe-super]
        flat = 1 / (precision + 1 / _FLAT_VARIANCE)
        return (flat * precision * r).where(self.is_flat, mean), flat.where(self.is_flat, variance)

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        flat = log_normal(r, _FLAT_VARIANCE + 1 / precision)
        return flat.where(self.is_flat, super().log_partition(r, precision))

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The flat entries start as the others do, or they alone would set the scale."""
        zeros = torch.zeros_like(like)
        return super().forward(zeros, torch.full_like(zeros[..., :1], 1e-90))  # type: ignore[safe-super]


class _PartlyFlatGaussian(_PartlyFlat, Gaussian):
    pass


class _PartlyFlatMixture(_PartlyFlat, GaussianMixture):
    pass


class _PartlyFlatSpike(_PartlyFlat, BernoulliGaussian):
    pass


def spike_and_slab(var: float, rate: float, is_flat: Tensor) -> Prior:
    """Entries of this variance, all of which lies in a share `rate` of them."""
    prior = (_PartlyFlatSpike if is_flat.any() else BernoulliGaussian)(rate, 0.0, var / rate)
    prior.register_buffer("is_flat", is_flat)
    return prior


def prior_for(var: Tensor | float, rate: float, is_flat: Tensor) -> Prior:
    """Entries of this variance, nearly all of which lies in a share `rate` of them; 1 is ridge."""
    prior: Prior
    if rate == 1:
        prior = (_PartlyFlatGaussian if is_flat.any() else Gaussian)(0.0, var)
    else:
        spreads = [float(var) * (1 - _WIDE_SHARE) / (1 - rate), float(var) * _WIDE_SHARE / rate]
        kind = _PartlyFlatMixture if is_flat.any() else GaussianMixture
        prior = kind([1 - rate, rate], [0.0, 0.0], spreads)
    prior.register_buffer("is_flat", is_flat)
    return prior
