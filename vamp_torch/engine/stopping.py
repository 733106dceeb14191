"""Stepping until each signal has converged."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoiser import Denoiser, over_groups
from ..messages import Messages
from ..support.readback import readable
from .loop import Iteration, Problem, Run, Stepper

_SHARE_WORTH_DROPPING = 0.15  # Fewer finished signals do not repay the copying of the batch.


class _Stopping(NamedTuple):
    inner: Any
    problem: Problem  # That of the signals that are still in the batch.
    change: Tensor
    iterations: Tensor
    is_running: Tensor
    may_narrow: bool
    is_done: bool = False
    # For each narrowing: the rows that stayed; and all rows' messages, change and iterations.
    wider: tuple[tuple[Tensor, tuple[Tensor, ...]], ...] = ()


class UntilConverged(Stepper):
    """A signal stays as it is once its change is within `tol`.

    If the stepper `narrows`, such signals in time leave the batch. Where values cannot be read,
    every step runs, and the result is the same.
    """

    def __init__(self, inner: Stepper, tol: float, narrows: bool) -> None:
        self.inner, self.tol, self.narrows = inner, tol, narrows

    def init(self, start: Messages, problem: Problem) -> _Stopping:
        change = torch.full_like(start.gamma[..., :1], torch.inf)
        iterations = torch.zeros_like(change, dtype=torch.long)
        may_narrow = self.narrows and _can_narrow(start, problem)
        inner = self.inner.init(start, problem)
        return _Stopping(inner, problem, change, iterations, iterations == 0, may_narrow)

    def step(self, now: Iteration, messages: Messages, state: _Stopping) -> tuple[Messages, Any]:
        was_running = state.is_running
        now = now._replace(problem=state.problem, is_running=was_running)
        fresh, inner = self.inner.step(now, messages, state.inner)
        moved = self.inner.change(now, messages, fresh, inner)
        moved = over_groups(torch.amax, moved, now.layer.prior.group_size)
        fresh = Messages(*(a.where(was_running, b) for a, b in zip(fresh, messages, strict=True)))
        change = moved.where(was_running, state.change)
        state = state._replace(
            inner=inner,
            change=change,
            iterations=state.iterations + was_running,
            is_running=was_running & ~(change <= self.tol),
        )
        if (is_running := readable(state.is_running)) is None:
            return fresh, state
        if not (left := int(is_running.sum())):
            return fresh, state._replace(is_done=True)
        if state.may_narrow and left <= (1 - _SHARE_WORTH_DROPPING) * len(is_running):
            return self._without_finished(fresh, state, left)
        return fresh, state

    def _without_finished(
        self, messages: Messages, state: _Stopping, left: int
    ) -> tuple[Messages, _Stopping]:
        kept = (~state.is_running[:, 0]).int().argsort(stable=True)[:left]
        inner, problem = self.inner.narrowed(state.inner, state.problem, kept)
        return Messages(*(part[kept] for part in messages)), state._replace(
            inner=inner,
            problem=problem,
            change=state.change[kept],
            iterations=state.iterations[kept],
            is_running=state.is_running[kept],
            wider=(*state.wider, (kept, (*messages, state.change, state.iterations))),
        )

    def is_done(self, state: _Stopping) -> bool:
        return state.is_done

    def finish(self, run: Run, state: _Stopping) -> Run:
        parts = [*run.messages, state.change, state.iterations]
        for kept, wholes in reversed(state.wider):
            parts = [
                all_.index_copy(0, kept, some) for all_, some in zip(wholes, parts, strict=True)
            ]
        *messages, change, iterations = parts
        run = self.inner.finish(run, state.inner)
        return run._replace(messages=Messages(*messages), change=change, iterations=iterations)


def _can_narrow(start: Messages, problem: Problem) -> bool:
    """A user's part or hook may hold values for each signal that nothing here can see."""
    parts = [m for layer in problem.layers for m in layer.modules() if isinstance(m, Denoiser)]
    are_known = all(part.splits_by_signal and not part.is_hooked for part in parts)
    is_flat = start.r.ndim == len(problem.operator.shape) == 2
    return are_known and is_flat and readable(start.r) is start.r
