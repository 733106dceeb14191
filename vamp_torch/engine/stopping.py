"""Stepping until each signal has converged."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoiser import Denoiser, over_groups
from ..messages import Messages
from ..support.readback import readable
from .loop import Iteration, Problem, Run, Stepper
from .repeating import Repeater, can_repeat

_SHARE_WORTH_DROPPING = 0.15  # Fewer finished signals do not repay the copying of the batch.
_REPLAYS_A_READ = 8


class _Progress(NamedTuple):
    inner: Any
    change: Tensor
    iterations: Tensor
    is_running: Tensor


class _Stopping(NamedTuple):
    progress: _Progress
    problem: Problem  # That of the signals that are still in the batch.
    repeat: Repeater
    steps_a_read: int
    may_narrow: bool
    is_done: bool = False
    # For each narrowing: the rows that stayed; and all rows' messages, change and iterations.
    wider: tuple[tuple[Tensor, tuple[Tensor, ...]], ...] = ()


class UntilConverged(Stepper):
    """A signal stays as it is once its change is within `tol`.

    If the stepper `narrows`, such signals in time leave the batch. On a GPU they stay, and the step
    is replayed. Where values cannot be read, every step runs. The result is the same in each case.
    """

    def __init__(self, inner: Stepper, tol: float, narrows: bool) -> None:
        self.inner, self.tol, self.narrows = inner, tol, narrows

    def init(self, start: Messages, problem: Problem) -> _Stopping:
        change = torch.full_like(start.gamma[..., :1], torch.inf)
        iterations = torch.zeros_like(change, dtype=torch.long)
        progress = _Progress(self.inner.init(start, problem), change, iterations, iterations == 0)
        replays = self.inner.is_steady and can_repeat(problem)
        may_narrow = self.narrows and not replays and _can_narrow(start, problem)
        repeat = Repeater(change.device, replays)
        return _Stopping(progress, problem, repeat, _REPLAYS_A_READ if replays else 1, may_narrow)

    def step(self, now: Iteration, messages: Messages, state: _Stopping) -> tuple[Messages, Any]:
        advanced = partial(self._advanced, now._replace(problem=state.problem))
        fresh, progress = state.repeat(advanced, (messages, state.progress))
        state = state._replace(progress=progress)
        is_running = readable(progress.is_running)
        if is_running is None or (now.number + 1) % state.steps_a_read:
            return fresh, state
        if not (left := int(is_running.sum())):
            return fresh, state._replace(is_done=True)
        if state.may_narrow and left <= (1 - _SHARE_WORTH_DROPPING) * len(is_running):
            return self._without_finished(fresh, state, left)
        return fresh, state

    def _advanced(self, now: Iteration, carry: tuple[Messages, _Progress]) -> Any:
        messages, (inner, change, iterations, was_running) = carry
        now = now._replace(is_running=was_running)
        fresh, inner = self.inner.step(now, messages, inner)
        moved = self.inner.change(now, messages, fresh, inner)
        moved = over_groups(torch.amax, moved, now.layer.prior.group_size)
        fresh = Messages(*(a.where(was_running, b) for a, b in zip(fresh, messages, strict=True)))
        change = moved.where(was_running, change)
        is_running = was_running & ~(change <= self.tol)
        return fresh, _Progress(inner, change, iterations + was_running, is_running)

    def _without_finished(
        self, messages: Messages, state: _Stopping, left: int
    ) -> tuple[Messages, _Stopping]:
        inner, change, iterations, is_running = state.progress
        kept = (~is_running[:, 0]).int().argsort(stable=True)[:left]
        inner, problem = self.inner.narrowed(inner, state.problem, kept)
        return Messages(*(part[kept] for part in messages)), state._replace(
            progress=_Progress(inner, change[kept], iterations[kept], is_running[kept]),
            problem=problem,
            wider=(*state.wider, (kept, (*messages, change, iterations))),
        )

    def is_done(self, state: _Stopping) -> bool:
        return state.is_done

    def finish(self, run: Run, state: _Stopping) -> Run:
        parts = [*run.messages, state.progress.change, state.progress.iterations]
        for kept, wholes in reversed(state.wider):
            parts = [
                all_.index_copy(0, kept, some) for all_, some in zip(wholes, parts, strict=True)
            ]
        *messages, change, iterations = parts
        run = self.inner.finish(run, state.progress.inner)
        return run._replace(messages=Messages(*messages), change=change, iterations=iterations)


def _can_narrow(start: Messages, problem: Problem) -> bool:
    """A user's part or hook may hold values for each signal that nothing here can see."""
    parts = [m for layer in problem.layers for m in layer.modules() if isinstance(m, Denoiser)]
    are_known = all(part.splits_by_signal and not part.is_hooked for part in parts)
    is_flat = start.r.ndim == len(problem.operator.shape) == 2
    return are_known and is_flat and readable(start.r) is start.r
