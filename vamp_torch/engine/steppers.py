"""The layers as they are, and with a damping that adapts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layer import GLMVAMPLayer
from ..messages import Estimate, LearnedFactors, Measurements, Messages, damp
from ..operators.base import Operator
from ..support.autograd import recomputed
from ..support.modules import is_hooked, viewed
from .change import change_in, undamped_change
from .compiling import Compiler, uncompiled
from .gradient_limit import limit_gradient
from .loop import Iteration, Problem, Run, Stepper

_OF_DAMPING = LearnedFactors._fields.index("x_damping")
# Adaptive damping backs off by this factor after so many full steps' worth of no progress. It then
# recovers so slowly that it takes a hundred good steps to undo one backing off.
_BACK_OFF, _PATIENCE, _RECOVERY = 0.6, 5, 1.005
_LEAST_DAMPING = 0.05  # Below it, a run's budget of iterations would get nowhere.
_PROGRESS = 0.9999  # The change must shrink by more than rounding could make it.


def learned_factors(raw: Tensor, raw_dampings: Sequence[Tensor | None]) -> Tensor:
    """A row of `LearnedFactors` for each layer. Two of the logs add to its damping's log-odds."""
    before, of_damping, after = raw.clamp(-10, 10).tensor_split([_OF_DAMPING, _OF_DAMPING + 2], -1)
    own = torch.stack([raw.new_zeros(()) if each is None else each for each in raw_dampings])
    dampings = 2 * (of_damping + own.clamp(-15, 15)[:, None]).sigmoid()
    factors = torch.cat([before.exp(), dampings, after.exp()], -1)
    # On a GPU, a compiled layer would first copy a row that is not aligned to 16 bytes.
    return torch.nn.functional.pad(factors, (0, -factors.shape[-1] % 4), value=1.0)


def _with_factors(data: Measurements, row: Tensor | None) -> Measurements:
    if row is None:
        return data
    # Not by `_replace`, whose result torch 2.11 cannot hand on where a graph breaks.
    return Measurements(*data[:3], LearnedFactors(*row.unbind()[: len(LearnedFactors._fields)]))


def _call(
    layer: GLMVAMPLayer, old: Messages, data: Measurements, operator: Operator, row: Tensor | None
) -> Messages:
    return layer(old, _with_factors(data, row), operator)


def _call_on_one_start(
    layer: GLMVAMPLayer, old: Messages, data: Measurements, operator: Operator, row: Tensor | None
) -> Messages:
    """The prior's answer for the first signal, or for the first of each matrix, serves them all."""
    first = (slice(1),) * (old.r.ndim + 1 - len(operator.shape))
    x1 = layer.denoise_x(Messages(old.r[first], old.gamma[first], old.p, old.tau), operator)
    x1 = Estimate(x1.mean.expand(old.r.shape), *x1[1:])
    return layer.iterate(x1, old, _with_factors(data, row), operator)


class FixedDamping(Stepper):
    """Each layer as it is. It has no state.

    Args:
        factors: What each layer has learned, from `learned_factors`.
        is_deep: The gradient must be kept from overflowing on its way back.
        is_alike: All signals start from one message on x.
        checkpoint: Recompute each layer in the backward pass.
        compiled: Gives the compiled form of a function.
    """

    is_adaptive = False

    def __init__(
        self,
        factors: Tensor | None = None,
        is_deep: bool = False,
        is_alike: bool = False,
        checkpoint: bool = False,
        compiled: Compiler = uncompiled,
    ) -> None:
        self.rows = () if factors is None else factors.unbind()
        self.is_deep, self.is_alike = is_deep, is_alike
        self.checkpoint, self.compiled = checkpoint, compiled
        self.is_steady = factors is None and compiled is uncompiled

    def step(self, now: Iteration, messages: Messages, state: Any) -> tuple[Messages, Any]:
        layer, (_, _, operator, data), rows = now.layer, now.problem, self.rows
        is_alike = self.is_alike and now.number == 0 and not is_hooked(layer)
        call = self.compiled(_call_on_one_start if is_alike else _call)
        row = rows[min(now.number, len(rows) - 1)] if rows else None
        inputs = layer, limit_gradient(messages) if self.is_deep else messages, data, operator, row
        return recomputed(call, *inputs) if self.checkpoint else call(*inputs), state

    def change(self, now: Iteration, old: Messages, fresh: Messages, state: Any) -> Tensor:
        return undamped_change(now, fresh, old)

    def finish(self, run: Run, state: Any) -> Run:
        return run  # Its change is left for whoever wants it.


class InPlaceOfLayer(Stepper):
    """One that puts the halves of a layer together in its own way, which it defines as `adapt`."""

    def adapt(self, now: Iteration, messages: Messages, state: Any) -> tuple[Messages, Any]:
        raise NotImplementedError

    def step(self, now: Iteration, messages: Messages, state: Any) -> tuple[Messages, Any]:
        states = []

        def forward(given: Messages, *_: Any) -> Messages:
            fresh, after = self.adapt(now, given, state)
            states.append(after)
            return fresh

        # Hooks on the layer see the step as a call of it.
        call = viewed(now.layer, forward=forward) if is_hooked(now.layer) else forward
        return call(messages, now.problem.data, now.problem.operator), states[0]


class _Damping(NamedTuple):
    weight: Tensor
    change: Tensor
    least_change: Tensor
    stalled: Tensor  # Steps since the change last shrank.


class AdaptiveDamping(InPlaceOfLayer):
    """Damps a signal more when its change stops shrinking, and slowly less while it shrinks."""

    is_steady = True

    def init(self, start: Messages, problem: Problem) -> _Damping:
        values = problem.layers[0].precision_rule.most_damping, torch.inf, torch.inf, 0
        return _Damping(*(torch.full_like(start.gamma[..., :1], value) for value in values))

    def adapt(self, now: Iteration, messages: Messages, state: _Damping) -> tuple[Messages, Any]:
        layer, (_, _, operator, data) = now.layer, now.problem
        fresh = layer.undamped(layer.denoise_x(messages, operator), messages, data, operator)
        change = change_in(now, fresh, messages)
        improved = change < _PROGRESS * state.least_change
        stalled = torch.where(improved, 0.0, state.stalled + 1)
        backs_off = stalled * state.weight >= _PATIENCE
        factor = torch.where(backs_off, _BACK_OFF, torch.where(improved, _RECOVERY, 1.0))
        weight = (state.weight * factor).clamp(_LEAST_DAMPING, layer.precision_rule.most_damping)
        least_change = torch.where(improved | backs_off, change, state.least_change)
        state = _Damping(weight, change, least_change, stalled * ~backs_off)
        return damp(weight, fresh, messages), state

    def narrowed(self, state: _Damping, problem: Problem, kept: Tensor) -> tuple[Any, Problem]:
        return super().narrowed(_Damping(*(each[kept] for each in state)), problem, kept)
