"""Draws from p(x | y) by stochastic localisation, which needs only the posterior mean.

A side observation u = t x + N(0, t) of the unknown x is made ever more precise. Each addition to it
is drawn from what y and u so far say of x. In the end u / t is x itself: a draw from the posterior.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoiser import Denoiser
from ..layer import GLMVAMPLayer
from ..messages import Estimate, Measurements, Messages, bounded
from ..operators.base import Operator
from ..priors.base import Prior
from ..results import ConvergenceWarning
from ..rules.amplitude import Slopes, slopes_of_observation
from ..rules.regimes import regime_of
from ..support.random import draw_like
from ..support.readback import fails
from ..support.sizes import signals_in_a_chunk
from ..support.special import abs2
from .divergence import DIVERGED, check_result
from .inference import Problem

# t over the posterior's mean precision: at the start, after most of the steps, and at the end. A
# sum of many entries can be far less sure than any one, and is settled early. The last, long steps
# are for the directions that y measures well.
_LEVELS, _SHARE_OF_SHORT_STEPS = (2e-3, 30.0, 1e3), 0.85
# A learned denoiser's bias adds up from step to step, and is worst at low noise. So it ends sooner.
_LEVELS_IF_LEARNED, _MOST_DEVIATIONS = (2e-3, 0.7, 1.5), 4.0
_LAGGING_LEVEL = 10.0  # Beyond it the estimate follows u at once, so its lag needs no making up.
_LEAST_SPREAD = 0.03  # Of an entry or a block, over the mean of all.
_MOST_DISAGREEMENT = 100.0  # Between the estimate and u / t, over the variance of the latter.


class _Start(NamedTuple):
    """The network's own answer."""

    mean: Tensor
    variance: Tensor
    messages: Messages

    def within_reach(self, mean: Tensor) -> Tensor:
        """A true posterior mean seldom moves far, but a network's can feed on its own bias."""
        moved = mean - self.mean
        excess = abs2(moved) / bounded(_MOST_DEVIATIONS**2 * self.variance)
        return self.mean + moved * excess.clamp_min(1).rsqrt()


class _ObservingLayer(GLMVAMPLayer):
    """Its prior also knows that x ≈ N(centre, 1 / t). It keeps its last estimate of x as `mean`."""

    centre: Tensor
    t: Tensor  # In the units of γ.
    mean: Tensor

    def __init__(self, own: GLMVAMPLayer, prior: Prior) -> None:
        damping = min(float(own.damping), own.precision_rule.most_damping)
        options: dict[str, Any] = {k: getattr(own, k) for k in ("precisions", "update", "rescale")}
        super().__init__(prior, own.channel, damping, **options)

    def joined(self, r: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        return r + (self.centre - r) * (self.t / (gamma + self.t)), gamma + self.t

    def denoise_x(self, r: Tensor, gamma: Tensor, operator: Operator) -> Estimate:
        both, precision = self.joined(r, gamma)
        self.mean, step, odds, rounding, _ = self._own = super().denoise_x(
            both, precision, operator
        )
        # Only the share γ / (γ + t) of a change in r reaches the denoiser.
        return Estimate(self.mean, step + (both - r), (odds * precision + self.t) / gamma, rounding)

    def _slopes_on_x(self, x1: Estimate, gamma: Tensor, operator: Operator) -> list[Slopes]:
        t, precision = (self.precision_rule.of_x(g, operator) for g in (self.t, gamma + self.t))
        variance = 1 / (precision * (1 + self._own.odds))
        of_prior = super()._slopes_on_x(self._own, gamma + self.t, operator)
        return [*of_prior, slopes_of_observation(self.mean, variance, self.centre, t)]


def require_posterior_means(*parts: Denoiser) -> None:
    for part in parts:
        if part.is_map:
            raise ValueError(
                f"{type(part).__name__} gives the posterior's mode (MAP), but sampling needs its "
                'mean. Use a prior such as Laplace in the place of L1, and mode="mmse".'
            )


def draw(
    problem: Problem, last: Messages, count: int, steps: int, generator: torch.Generator | None
) -> Tensor:
    """Samples of shape (count, ..., N), from the last messages of a network."""
    (*_, own), prior, operator, _ = problem
    mean, variance = prior.posterior(last.r, own.precision_rule.of_x(last.gamma, operator))
    start = _Start(mean, variance.expand(mean.shape), last)
    samples = mean.new_empty(count, *mean.shape)
    size = max(1, signals_in_a_chunk(operator.shape) // max(1, mean[..., 0].numel()))
    for chunk in samples.split(size):
        chunk[:] = _localised(problem, start, len(chunk), steps, generator)
    return samples


def _levels(steps: int, has_exact_variances: bool) -> Iterator[float]:
    """t over the posterior's mean precision, at each step."""
    first, middle, last = _LEVELS if has_exact_variances else _LEVELS_IF_LEARNED
    for step in range(1, steps + 1):
        done, knee = step / steps, _SHARE_OF_SHORT_STEPS
        if done < knee:
            yield first * (middle / first) ** (done / knee)
        else:
            yield middle * (last / middle) ** ((done - knee) / (1 - knee))


def _localised(
    problem: Problem, start: _Start, count: int, steps: int, generator: torch.Generator | None
) -> Tensor:
    (*_, own), prior, operator, (y, mask, *_) = problem
    layer, rule = _ObservingLayer(own, prior), own.precision_rule
    y, mean, *parts = (each.expand(count, *each.shape) for each in (y, start.mean, *start.messages))
    messages, spread = Messages(*parts), rule.pooled(start.variance, operator)
    spread = bounded(spread.maximum(_LEAST_SPREAD * spread.mean(-1, True)))
    layer.centre, layer.t = mean, torch.zeros_like(spread)
    for level in _levels(steps, regime_of(prior, own.channel).has_exact_variances):
        t, before = level / spread, mean
        noise = draw_like(torch.randn, mean, generator) * rule.of_x(t - layer.t, operator).rsqrt()
        share, layer.t = 1 - layer.t / t, t
        layer.centre = layer.centre + share * (mean + noise - layer.centre)
        messages = layer(messages, Measurements(y, mask), operator)
        mean = start.within_reach(layer.mean) if prior.learns_variance else layer.mean
        # That addition belongs about the new mean. Half of this is the trapezoid rule, and half is
        # for the lag of the messages. Without it, the samples have a sixth too little variance.
        layer.centre = layer.centre + share / (1 + level / _LAGGING_LEVEL) * (mean - before)
    r, gamma = layer.joined(messages.r, messages.gamma)
    samples = _with_variance_left(prior, r, rule.of_x(gamma, operator), generator)
    samples = start.within_reach(samples) if prior.learns_variance else samples
    check_result(samples)
    if fails((abs2(samples - layer.centre) * rule.of_x(t, operator)).mean(-1) < _MOST_DISAGREEMENT):
        warnings.warn(DIVERGED, ConvergenceWarning, stacklevel=5)
    return samples


def _with_variance_left(
    prior: Prior, r: Tensor, precision: Tensor, generator: torch.Generator | None
) -> Tensor:
    """A draw of each entry by itself, with its mean and variance, and its chance of being 0."""
    (mean, variance), noise = prior.posterior(r, precision), draw_like(torch.randn, r, generator)
    if not prior.provides("activity"):
        return mean + variance.sqrt() * noise
    chance = prior.activity(r, precision)
    slab = mean / chance
    deviation = (variance / chance - (1 - chance) * abs2(slab)).relu().sqrt()
    return torch.where(
        draw_like(torch.rand, chance, generator) < chance, slab + deviation * noise, 0
    )
