"""Draws from p(x | y) by stochastic localisation, which needs only the posterior mean.

A side observation u = t x + N(0, t) of the unknown x is made ever more precise. Each addition to it
is drawn from what y and u so far say of x. In the end u / t is x itself: a draw from the posterior.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoiser import Denoiser
from ..layer import GLMVAMPLayer
from ..messages import Estimate, Measurements, Messages, bounded, damp
from ..operators.base import Operator
from ..priors.base import Prior
from ..rules.amplitude import slopes_of_observation
from ..rules.regimes import regime_of
from ..support.modules import for_one_pass
from ..support.random import draw_like
from ..support.sizes import signals_in_a_chunk
from ..support.special import abs2
from .loop import Iteration, Problem, Run, Stepper, unroll
from .repeating import Repeater, can_repeat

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
    spread: Tensor  # The same, in the units of 1 / γ.

    def within_reach(self, mean: Tensor) -> Tensor:
        """A true posterior mean seldom moves far, but a network's can feed on its own bias."""
        moved = mean - self.mean
        excess = abs2(moved) / bounded(_MOST_DEVIATIONS**2 * self.variance)
        return self.mean + moved * excess.clamp_min(1).rsqrt()


class _Observation(NamedTuple):
    """x ≈ N(centre, 1 / t), where t is in the units of γ; and the last estimate of x."""

    centre: Tensor
    t: Tensor
    mean: Tensor

    def joined(self, messages: Messages) -> Messages:
        r, gamma = messages.r, messages.gamma + self.t
        return messages._replace(r=r + (self.centre - r) * (self.t / gamma), gamma=gamma)

    def denoise_x(self, layer: GLMVAMPLayer, messages: Messages, operator: Operator) -> Estimate:
        """The answer of a prior that also knows of this observation."""
        both = self.joined(messages)
        own = layer.denoise_x(both, operator)
        # Only the share γ / (γ + t) of a change in r reaches the denoiser.
        odds = (own.odds * both.gamma + self.t) / messages.gamma
        x1 = own._replace(step=own.step + (both.r - messages.r), odds=odds)
        if not layer.rescale:
            return x1
        t, precision = (layer.precision_rule.of_x(each, operator) for each in (self.t, both.gamma))
        slopes = slopes_of_observation(own.mean, 1 / (precision * (1 + own.odds)), self.centre, t)
        return x1._replace(slopes=[*own.slopes, slopes])


class _Localising(Stepper):
    """Each step adds to the observation, and then runs the layer once."""

    def __init__(
        self, start: _Start, levels: Tensor, damping: Tensor, generator: torch.Generator | None
    ) -> None:
        self.start, self.levels, self.damping, self.generator = start, levels, damping, generator

    def init(self, start: Messages, problem: Problem) -> tuple[_Observation, Repeater]:
        mean = self.start.mean.expand(start.r.shape)
        first = _Observation(mean, torch.zeros_like(self.start.spread), mean)
        return first, Repeater(mean.device, can_repeat(problem))

    def step(self, now: Iteration, messages: Messages, state: Any) -> tuple[Messages, Any]:
        observation, repeat = state
        given = self.levels[now.number], draw_like(torch.randn, observation.mean, self.generator)
        messages, observation = repeat(
            partial(self._advanced, now), (messages, observation), *given
        )
        return messages, (observation, repeat)

    def _advanced(self, now: Iteration, carry: Any, level: Tensor, noise: Tensor) -> Any:
        layer, (_, prior, operator, data), (messages, state) = now.layer, now.problem, carry
        t, before = level / self.start.spread, state.mean
        deviation = layer.precision_rule.of_x(t - state.t, operator).rsqrt()
        noise, share = noise * deviation, 1 - state.t / t
        state = _Observation(state.centre + share * (before + noise - state.centre), t, before)
        x1 = state.denoise_x(layer, messages, operator)
        fresh = damp(self.damping, layer.undamped(x1, messages, data, operator), messages)
        mean = self.start.within_reach(x1.mean) if prior.learns_variance else x1.mean
        # That addition belongs about the new mean. Half of this is the trapezoid rule, and half is
        # for the lag of the messages. Without it, the samples have a sixth too little variance.
        centre = state.centre + share / (1 + level / _LAGGING_LEVEL) * (mean - before)
        return fresh, _Observation(centre, t, mean)

    def finish(self, run: Run, state: Any) -> Run:
        """Its moments are those of the observation alone."""
        ((layer,), _, operator, _), (last, _) = run.problem, state
        variance = layer.precision_rule.of_x(last.t, operator).reciprocal()
        return run._replace(messages=last.joined(run.messages), moments=(last.centre, variance))


def require_posterior_means(*parts: Denoiser) -> None:
    for part in parts:
        if part.is_map:
            raise ValueError(
                f"{type(part).__name__} gives the posterior's mode (MAP), but sampling needs its "
                'mean. Use a prior such as Laplace in the place of L1, and mode="mmse".'
            )


def draw(
    ended: Run, count: int, steps: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Samples of shape (count, ..., N), from the end of a network's run; and which diverged."""
    ((own,), prior, operator, (y, mask, *_)), last = ended.problem, ended.messages
    rule = own.precision_rule
    mean, variance = prior.posterior(last.r, rule.of_x(last.gamma, operator))
    spread = rule.pooled(variance := variance.expand(mean.shape), operator)
    start = _Start(mean, variance, bounded(spread.maximum(_LEAST_SPREAD * spread.mean(-1, True))))
    levels = spread.new_tensor([*_levels(steps, regime_of(prior, own.channel).has_exact_variances)])
    damping = own.damping_beside(last.gamma).clamp_max(rule.most_damping)
    stepper = _Localising(start, levels, damping, generator)
    options: dict[str, Any] = {k: getattr(own, k) for k in ("precisions", "update", "rescale")}
    layer = for_one_pass(GLMVAMPLayer(prior, own.channel, **options))
    samples, diverged = mean.new_empty(count, *mean.shape), []
    size = max(1, signals_in_a_chunk(operator.shape, mean.device) // max(1, mean[..., 0].numel()))
    for chunk in samples.split(size):
        repeated, *messages = (each.expand(len(chunk), *each.shape) for each in (y, *last))
        problem = Problem([layer], prior, operator, Measurements(repeated, mask))
        run = unroll(stepper, problem, Messages(*messages), steps)
        precision = rule.of_x(run.messages.gamma, operator)
        drawn = _with_variance_left(prior, run.messages.r, precision, generator)
        chunk[:] = start.within_reach(drawn) if prior.learns_variance else drawn
        assert run.moments is not None
        centre, noise_var = run.moments
        diverged.append(~((abs2(chunk - centre) / noise_var).mean(-1) < _MOST_DISAGREEMENT))
    return samples, torch.cat(diverged)


def _levels(steps: int, has_exact_variances: bool) -> Iterator[float]:
    """t over the posterior's mean precision, at each step."""
    first, middle, last = _LEVELS if has_exact_variances else _LEVELS_IF_LEARNED
    for step in range(1, steps + 1):
        done, knee = step / steps, _SHARE_OF_SHORT_STEPS
        if done < knee:
            yield first * (middle / first) ** (done / knee)
        else:
            yield middle * (last / middle) ** ((done - knee) / (1 - knee))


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
