"""The exact posterior of a mixture of low-rank Gaussians, given r = x + N(0, 1 / precision)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Estimate, odds_of
from ..support.cpu import constant, exact_times, times
from ..support.floats import exact_product
from ..support.special import abs2, real_dot

_AT_ONCE = 4  # Components whose whole estimates are formed together, which bounds the memory.


class Components(NamedTuple):
    """K components of rank R. All is taken about `centre`, and measured in `unit`."""

    centre: Tensor  # (N,)
    means: Tensor  # (K, N)
    rows: Tensor  # The directions of one component after another, (K R, N).
    along: Tensor  # The coordinates of each mean along its own directions, (K, R).
    unit: Tensor
    log_weights: Tensor  # (K,)
    variances: Tensor  # (K, R)
    white: Tensor  # (K,)
    energies: Tensor  # Of the means, (K,).

    @classmethod
    def of(cls, centre: Tensor, means: Tensor, directions: Tensor, *reals: Tensor) -> "Components":
        along = exact_product(means.unsqueeze(-2), directions.mH).squeeze(-2)
        unit, log_weights, variances, white = reals
        rows, energies = directions.flatten(0, 1), abs2(means).sum(-1)
        return cls(centre, means, rows, along, unit, log_weights, variances, white, energies)

    def like(self, r: Tensor) -> "Components":
        return Components(*(v.to(r if k < 4 else r.real) for k, v in enumerate(self)))


def _sum_of_logs(values: Tensor) -> Tensor:
    """Along the last axis, for values of at least 1. One logarithm serves up to four of them."""
    for _ in range(2):
        if values.shape[-1] % 2 == 0:
            values = torch.mul(*values.chunk(2, -1))
    # A product that overflows has a precision at which rounding has long ruled the misfit.
    return values.clamp_max(torch.finfo(values.dtype).max).log().sum(-1)


class MixturePosterior:
    """Each component's estimate is its mean + kept (r - mean) + removed · passed · its rows.

    Attributes:
        weights: The components' posterior probabilities, (..., K).
        kept: The Wiener gain outside a component's directions, (..., K). `removed` is 1 - kept.
        shares: Of what would be removed, the part that each direction keeps, (..., K, R).
        passed: The coordinates of r - mean along the directions, times those shares.
        explained: The inner product of `passed` with those coordinates, (..., K).
        added: `passed`, weighted by what each component removes, (..., K R).
        gain: The posterior mean is gain · r + rest, (..., 1).
    """

    def __init__(self, components: Components, r: Tensor, precision: Tensor) -> None:
        centre, means, rows, along, unit, log_weights, variances, white, energies = components
        self.components, one = components, constant(1, precision)
        self.r = r = (r - centre) / unit
        self.precision = precision = precision * (unit * unit)
        snr = precision * white
        self.removed = removed = (snr + one).reciprocal()
        self.kept, sharpness = snr * removed, precision * removed
        odds = sharpness.unsqueeze(-1) * variances
        widening = odds + one
        self.shares = odds / widening
        coordinates = torch.unflatten(exact_times(r, rows.mH), -1, along.shape) - along
        self.passed = self.shares * coordinates
        self.explained = real_dot(self.passed, coordinates, keepdim=False)
        self.r_energy, self.r_with_means = real_dot(r, r), exact_times(r, means.mH).real
        misfit = torch.sub(self.r_energy + energies, self.r_with_means, alpha=2) - self.explained
        log_det = torch.add(_sum_of_logs(widening), snr.log1p(), alpha=r.shape[-1])
        costs = torch.addcmul(log_det, sharpness, misfit)
        weights = torch.sub(log_weights, costs, alpha=1.0 if r.is_complex() else 0.5).softmax(-1)
        # Denormal numbers would slow the products down many times.
        self.weights = torch.threshold(weights, torch.finfo(weights.dtype).eps ** 2, 0.0)
        self.gain, self.parts = real_dot(self.weights, self.kept), self.weights * removed
        self.added = (self.parts.unsqueeze(-1) * self.passed).flatten(-2)
        self.rest = times(self.parts.to(means.dtype), means) + times(self.added, rows)
        self.mean = torch.addcmul(centre, unit, torch.addcmul(self.rest, self.gain, r))

    def variance(self) -> Tensor:
        """That of each entry: within the components, and between their estimates."""
        _, means, rows, along, unit, *_ = self.components
        extra = (self.parts.unsqueeze(-1) * self.shares).flatten(-2)
        variance = (self.gain + times(extra, abs2(rows))) / self.precision
        added, directions = (
            self.removed.unsqueeze(-1) * self.passed,
            torch.unflatten(rows, 0, along.shape),
        )
        for first in range(0, len(means), _AT_ONCE):
            k = slice(first, first + _AT_ONCE)
            apart = torch.einsum("...kj,kjn->...kn", added[..., k, :], directions[k])
            apart = apart + self.removed[..., k, None] * means[k] - self.rest.unsqueeze(-2)
            apart = apart + (self.kept[..., k] - self.gain).unsqueeze(-1) * self.r.unsqueeze(-2)
            variance = variance + (self.weights[..., k, None] * abs2(apart)).sum(-2)
        return variance * (unit * unit)

    def estimate(self) -> Estimate:
        """The layer needs only the total variance, which follows from the coordinates alone."""
        components, passed, removed, gain = self.components, self.passed, self.removed, self.gain
        lost, size = self.parts.sum(-1, True), constant(self.r.shape[-1], gain)
        # Each estimate less gain · r is `more · r + removed (mean + passed · rows)`. Of two equal
        # forms of `more`, the one that subtracts the smaller numbers is taken.
        more = torch.where(gain < lost, self.kept - gain, lost - removed)
        with_r = self.r_with_means + self.explained
        with_itself = real_dot(passed, passed, keepdim=False) + components.energies
        energies = more * torch.addcmul(more * self.r_energy, removed, with_r, value=2)
        energies = torch.addcmul(energies, removed * removed, with_itself)
        # The terms in passed · mean have the factor more + removed, which is `lost` for them all.
        with_means = real_dot(self.added, components.along.flatten())
        energy = torch.addcmul(real_dot(self.weights, energies), lost, with_means, value=2)
        spread = (energy - real_dot(self.rest, self.rest)).relu()
        extra = real_dot(self.parts, self.shares.sum(-1))
        gained = torch.addcmul(extra, self.precision, spread) / size
        step = torch.addcmul(self.rest, lost, self.r, value=-1) * components.unit
        mean, eps = self.mean.detach(), torch.finfo(gain.dtype).eps
        rounding = real_dot(mean, mean) * constant(eps * eps / self.r.shape[-1], gain)
        return Estimate(self.mean, step, odds_of(gain + gained, lost - gained), rounding)
