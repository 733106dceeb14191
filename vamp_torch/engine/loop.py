"""The one loop that advances the messages, and what it asks of a stepper."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages
from ..operators.base import Operator
from ..priors.base import Prior
from ..results import Iterate


class Problem(NamedTuple):
    """Layers, of which the last repeats as often as is needed, and what they run on."""

    layers: Sequence[GLMVAMPLayer]
    prior: Prior  # That of the last denoising.
    operator: Operator
    data: Measurements

    def layer(self, number: int) -> GLMVAMPLayer:
        return self.layers[min(number, len(self.layers) - 1)]


class Iteration(NamedTuple):
    """What one step works with."""

    number: int
    problem: Problem
    is_running: Tensor | bool = True  # False for a signal whose messages now stay as they are.
    is_scale_free: bool = False  # Nothing fixes the size of x, so its drift is no change.

    @property
    def layer(self) -> GLMVAMPLayer:
        return self.problem.layer(self.number)


class Run(NamedTuple):
    """How a run ended. The fields that have defaults are for its steppers to fill."""

    problem: Problem  # With the one layer that took the last step.
    count: int  # type: ignore[assignment]  # Of the steps.
    old: Messages
    messages: Messages
    change: Tensor | None = None  # (..., 1)
    iterations: Tensor | None = None  # (..., 1), if signals have stopped apart.
    trace: tuple[Iterate, ...] | None = None
    parameters: dict[str, Tensor] | None = None
    moments: tuple[Tensor, Tensor] | None = None  # Of x, if not those of the last messages.


class Stepper:
    """A way to get from one iteration's messages to the next.

    It holds settings alone. What changes during a run is in its state, which by default is a named
    tuple with the field `change`.
    """

    is_adaptive = True
    can_narrow = True
    is_steady = False  # All steps make the same operations, on a state of tensors.

    def init(self, start: Messages, problem: Problem) -> Any:
        """The first state."""
        return None

    def step(self, now: Iteration, messages: Messages, state: Any) -> tuple[Messages, Any]:
        """The next messages, and the next state."""
        raise NotImplementedError

    def change(self, now: Iteration, old: Messages, fresh: Messages, state: Any) -> Tensor:
        """After a step: the relative change that it would have made, had it been undamped."""
        return state.change

    def is_done(self, state: Any) -> bool:
        return False

    def narrowed(self, state: Any, problem: Problem, kept: Tensor) -> tuple[Any, Problem]:
        """The state and the problem of these signals alone."""
        layers = [layer.for_signals(len(problem.data.y), kept) for layer in problem.layers]
        return state, problem._replace(layers=layers, data=problem.data.for_signals(kept))

    def finish(self, run: Run, state: Any) -> Run:
        return run._replace(change=state.change)


def unroll(stepper: Stepper, problem: Problem, start: Messages, count: int) -> Run:
    """Take `count` steps. Only a tolerance reads a value back, so any other run can be captured."""
    messages, state = start, stepper.init(start, problem)
    for number in range(count):
        old = messages
        messages, state = stepper.step(Iteration(number, problem), old, state)
        if stepper.is_done(state):
            break
    ended = problem._replace(layers=[problem.layer(number)])
    return stepper.finish(Run(ended, number + 1, old, messages), state)
