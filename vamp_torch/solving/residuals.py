"""Tests of whether what an answer leaves unexplained looks as its model says it should."""

import torch
from torch import Tensor

from ..support.special import abs2
from ..tuning.slopes import Residuals

# A finding must be beyond chance, by so many standard errors, and must also be large: no model of
# measured data is exact, so with enough measurements some fault is always beyond chance.
_STANDARD_ERRORS = 4.0
_LEAST_SHARE_IN_A_TREND = 0.25  # Intensities that are passed as magnitudes give over a half.
_LEAST_BEND = 1e-3  # Of the energy of z. A trend 30 dB below it does not make an answer wrong.
_NOTHING_NEW = 1e-4  # A shape that differs so little from earlier ones shows only their rounding.
_LEAST_EXCESS = 4.0  # In variance, so the error bars would be half as wide as they should.
_GAUSSIAN_KURTOSIS, _KURTOSIS_ERRORS = 3.0, 2.0
_LEAST_FOR_A_KURTOSIS = 40  # From fewer entries it says too little, and a second run is cheap.
_WIDE_RANGE = 20.0  # In deviations of the noise. Below it, tuning does not lose small entries.
_HANDFUL, _VERY_WIDE_RANGE = 5, 300.0  # So few entries, so far above the noise, earn a second run.


def follow_a_trend(residuals: Residuals, p: Tensor, tau: Tensor, has_intercept: bool) -> Tensor:
    """Whether the residuals have an offset, or bend with the prediction p, as under a wrong link.

    A slope in p alone is no fault of the channel: a prior that shrinks too much gives one.
    """
    (score, information), root = residuals, tau.sqrt()
    weights, centred = information.abs(), p - p.mean(-1, keepdim=True)
    found = torch.zeros_like(p[:, 0], dtype=torch.bool)
    earlier: list[Tensor] = []
    beside_p = (abs2(score) / tau).sum(-1) / abs2(centred).sum(-1)
    line = centred if has_intercept else p
    for shape in (line, torch.ones_like(p), centred.abs().to(p), centred * centred.abs()):
        trend = shape * root
        for other in earlier:  # Gram-Schmidt, so that each shape is tested for what it adds.
            trend = trend - other * (other.conj() * trend * weights).sum(-1, True)
        size, whole = ((abs2(each) * weights).sum(-1, True) for each in (trend, shape * root))
        trend = torch.where(size > _NOTHING_NEW * whole, trend / size.sqrt(), 0)
        terms = trend.conj() * score
        explained = abs2(terms.sum(-1))
        share = explained / abs2(score).sum(-1)
        is_large = (share > _LEAST_SHARE_IN_A_TREND) & (share * beside_p > _LEAST_BEND)
        if earlier:
            found = found | is_large & (explained > _STANDARD_ERRORS**2 * abs2(terms).sum(-1))
        earlier.append(trend)
    return found


def are_too_large(residuals: Residuals) -> Tensor:
    """Whether y scatters far more than the channel allows, as overdispersed counts do."""
    expected = residuals.information
    found = abs2(residuals.score).minimum(_STANDARD_ERRORS**2 * expected.abs().mean(-1, True))
    is_beyond_chance = (found - expected).sum(-1) > _STANDARD_ERRORS * (found - expected).norm(
        dim=-1
    )
    return is_beyond_chance & (found.sum(-1) > _LEAST_EXCESS * expected.abs().sum(-1))


def unexplained_variance(residuals: Residuals, tau: Tensor) -> Tensor:
    """The variance that would have to be added to the message to explain such an excess."""
    score, information = residuals
    excess = (tau * (abs2(score) - information)).sum(-1, keepdim=True)
    return (excess / (tau * information).square().sum(-1, keepdim=True)).relu()


def hide_small_entries(r: Tensor, gamma: Tensor, variance: Tensor) -> Tensor:
    """Whether, beside huge entries, those that were set to zero have tails too heavy for noise."""
    squares, is_zeroed = abs2(r) * gamma, gamma * variance < 0.5
    count = is_zeroed.sum(-1)
    second, fourth = ((squares**power * is_zeroed).sum(-1) / count for power in (1, 2))
    expected = _GAUSSIAN_KURTOSIS - r.is_complex()
    is_heavy = fourth / second**2 > expected + _KURTOSIS_ERRORS * (24 / count).sqrt()
    peak, kept = squares.amax(-1), (~is_zeroed).sum(-1)
    # Many small entries of like size blur into what looks like Gaussian noise.
    is_dominated = (kept <= _HANDFUL) & (peak > _VERY_WIDE_RANGE**2)
    may_hide = is_heavy | (count < _LEAST_FOR_A_KURTOSIS) | is_dominated
    return (count > 0) & may_hide & (peak > _WIDE_RANGE**2)
