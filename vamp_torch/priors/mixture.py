"""Mixtures: of Gaussians, and of points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.checks import as_finite, fixed
from ..support.floats import doubled
from ..support.options import COMPLEX_OPERATOR, Message
from ..support.parameters import natural, pack, unpack
from ..support.random import drawn
from ..support.special import abs2, log_normal
from .base import Prior

_AS_MEANS = "use a narrow GaussianMixture, whose means can be given by parameters="


class GaussianMixture(Prior):
    """p(x) = Σₖ weights[k] N(x; means[k], vars[k]), circular for complex signals.

    Args:
        weights: K probabilities that sum to 1.
        means: K real means.
        vars: K variances.

    Examples:
        >>> prior = vt.GaussianMixture([0.5, 0.5], means=[-1, 1], vars=[1e-4, 1e-4])
        >>> prior(torch.tensor([0.7]), torch.tensor([10.0]))[0].detach().round(decimals=2)
        tensor([1.])
    """

    scale_parameter = "vars"
    weights = natural("weights", "simplex")
    means = natural("means", "real", power=1)
    vars = natural("vars", "positive", power=2)

    def __init__(
        self,
        weights: Sequence[float] | Tensor,
        means: Sequence[float] | Tensor,
        vars: Sequence[float] | Tensor,
    ) -> None:
        super().__init__()
        self.weights, self.means, self.vars = weights, means, vars
        _require_lists(weights=self.weights, means=self.means, vars=self.vars)

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        shares = self._log_joint(r, precision).softmax(-1)
        r, precision = r.unsqueeze(-1), precision.unsqueeze(-1)
        means, spreads = self.means.to(precision), self.vars.to(precision)
        variances = spreads / (1 + precision * spreads)
        return _mix(shares, variances * (precision * r + means / spreads), variances)

    def _log_joint(self, r: Tensor, precision: Tensor) -> Tensor:
        spreads = self.vars.to(precision) + 1 / precision.unsqueeze(-1)
        offsets = r.unsqueeze(-1) - self.means.to(precision)
        return self.weights.to(precision).log() + log_normal(offsets, spreads)

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        return self._log_joint(r, precision).logsumexp(-1)

    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        noise = drawn(torch.randn, shape, self.vars, generator, dtype)
        chosen = _choose(self.weights, shape, generator)
        return (self.means[chosen] + self.vars[chosen].sqrt() * noise).detach().to(noise.dtype)


class Discrete(Prior):
    """A finite alphabet: p(x) = Σₖ probs[k] δ(x - values[k]).

    Args:
        values: K points, real or complex.
        probs: Their K probabilities, which can be learned; equal unless given.

    Examples:
        >>> prior = vt.Discrete([-3, -1, 1, 3])
        >>> prior(torch.tensor([-2.6, 0.8]), torch.tensor([50.0]))[0].detach()
        tensor([-3.,  1.])
    """

    probs = natural("probs", "simplex")
    packed_values: Tensor

    def __init__(
        self, values: Sequence[complex] | Tensor, probs: Sequence[float] | Tensor | None = None
    ) -> None:
        super().__init__()
        points = fixed("Discrete: values", as_finite("Discrete: values", values), _AS_MEANS)
        if points.numel() < 2:
            raise ValueError("Discrete needs at least two values.")
        self.register_buffer("packed_values", doubled(pack(points)).clone())
        self.probs = [1 / points.numel()] * points.numel() if probs is None else probs
        _require_lists(values=points, probs=self.probs)

    @property
    def values(self) -> Tensor:
        return unpack(self.packed_values)

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        values = self._values_like(r)
        # |r|² is common to all points, and would swamp their differences far from them.
        fit = 2 * (r.unsqueeze(-1).conj() * values).real - abs2(values)
        scale = precision.unsqueeze(-1) * (1.0 if r.is_complex() else 0.5)
        return _mix((self.probs.to(precision).log() + scale * fit).softmax(-1), values, 0.0)

    def _values_like(self, r: Tensor) -> Tensor:
        if self.values.is_complex() and not r.is_complex():
            raise TypeError(Message("Discrete has complex values: ", COMPLEX_OPERATOR, "."))
        return self.values.to(r.dtype)

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        fit = log_normal(r.unsqueeze(-1) - self._values_like(r), 1 / precision.unsqueeze(-1))
        return (self.probs.to(precision).log() + fit).logsumexp(-1)

    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        if dtype is None:
            dtype = torch.get_default_dtype()
            dtype = dtype.to_complex() if self.values.is_complex() else dtype
        values = self._values_like(torch.empty(0, dtype=dtype))
        return values[_choose(self.probs, shape, generator)]


def _mix(shares: Tensor, means: Tensor, variances: Tensor | float) -> tuple[Tensor, Tensor]:
    mean = (shares * means).sum(-1)
    return mean, (shares * (variances + abs2(means - mean.unsqueeze(-1)))).sum(-1)


def _choose(probs: Tensor, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
    uniform = drawn(torch.rand, shape, probs, generator, probs.dtype)
    return torch.bucketize(uniform, probs.detach().cumsum(0)[:-1])


def _require_lists(**lists: Tensor) -> None:
    shapes = {name: tuple(value.shape) for name, value in lists.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(f"{', '.join(lists)} must be flat lists of one length, but got {shapes}.")
