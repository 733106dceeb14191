"""How a run steps from one iteration's messages to the next."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages, damp
from ..operators.base import Operator
from ..results import Iterate

# Adaptive damping backs off by this factor after so many full steps' worth of no progress. It then
# recovers so slowly that it takes a hundred good steps to undo one backing off.
_BACK_OFF, _PATIENCE, _RECOVERY = 0.6, 5, 1.005
_LEAST_DAMPING = 0.05  # Below it, a run's budget of iterations would get nowhere.
_PROGRESS = 0.9999  # The change must shrink by more than rounding could make it.


class Iteration(NamedTuple):
    """What one step works with. `measure` gives the relative change from old to fresh messages."""

    number: int
    layer: GLMVAMPLayer
    data: Measurements
    operator: Operator
    measure: Callable[[Messages, Messages], Tensor]
    is_running: Tensor  # False for a signal that has converged, whose messages stay as they are.


class Stepper:
    """One that adapts defines `adapt`, which then runs in place of the layer's own iteration."""

    is_adaptive = True
    can_narrow = True
    change: Tensor

    def step(self, messages: Messages, now: Iteration) -> tuple[Messages, Tensor]:
        """The next messages, and the relative change that an undamped step would have made."""
        data = now.data._replace(own_step=lambda given: self.adapt(given, now))
        # This calls the hooks but not a compiled layer, which a stepper's state would recompile.
        return now.layer._call_impl(messages, data, now.operator), self.change  # noqa: SLF001

    def adapt(self, messages: Messages, now: Iteration) -> Messages:
        """The next messages. It also sets `change`."""
        raise NotImplementedError

    def narrow(self, kept: Tensor) -> None:
        """Keep the state of these signals alone."""

    def answer(self, last: Iterate) -> Iterate:
        """The result of the run, given the posterior of its last messages."""
        return last


def _call_alone(number: int, layer: GLMVAMPLayer, *inputs: object) -> Messages:
    return layer(*inputs)


class FixedDamping(Stepper):
    """The layer's own damping. `call` runs a layer as its network would."""

    is_adaptive = False

    def __init__(self, call: Callable[..., Messages] = _call_alone) -> None:
        self.call = call

    def step(self, messages: Messages, now: Iteration) -> tuple[Messages, Tensor]:
        fresh = self.call(now.number, now.layer, messages, now.data, now.operator)
        return fresh, now.measure(fresh, messages) / now.layer.damping.detach()


class AdaptiveDamping(Stepper):
    """Damps a signal more when its change stops shrinking, and slowly less while it shrinks."""

    def adapt(self, messages: Messages, now: Iteration) -> Messages:
        fresh = now.layer.undamped(messages, now.data, now.operator)
        self.change, most = now.measure(fresh, messages), now.layer.precision_rule.most_damping
        if now.number == 0:
            self.state = [torch.full_like(self.change, value) for value in (most, torch.inf, 0)]
        weight, least_change, stalled = self.state
        improved = self.change < _PROGRESS * least_change
        stalled = torch.where(improved, 0.0, stalled + 1)
        backs_off = stalled * weight >= _PATIENCE
        factor = torch.where(backs_off, _BACK_OFF, torch.where(improved, _RECOVERY, 1.0))
        weight = (weight * factor).clamp(_LEAST_DAMPING, most)
        least_change = torch.where(improved | backs_off, self.change, least_change)
        self.state = [weight, least_change, stalled * ~backs_off]
        return damp(weight, fresh, messages)

    def narrow(self, kept: Tensor) -> None:
        self.state = [each[kept] for each in self.state]
