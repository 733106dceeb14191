"""Iterating a step until each signal has converged."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Messages
from ..support.readback import holds

# From the iteration's number, its messages and which signals still run, to the next messages and
# each signal's relative change.
Step = Callable[[int, Messages, Tensor], tuple[Messages, Tensor]]
# Told which rows of the batch the coming steps will be given.
Narrow = Callable[[Tensor], None]

_SHARE_WORTH_DROPPING = 0.15  # Fewer finished signals do not repay the copying of the batch.


class Outcome(NamedTuple):
    """Where each signal stopped. `change` and `iterations` have shape (..., 1)."""

    messages: Messages
    change: Tensor
    iterations: Tensor


def iterate(
    step: Step, start: Messages, count: int, tol: float | None, narrow: Narrow | None = None
) -> Outcome:
    """Take up to `count` steps. With a `tol`, a signal stays as it is once its change is within it.

    With `narrow`, such signals also leave the batch, which must have one axis. Where values cannot
    be read, every step runs, and the result is the same.
    """
    messages, change = start, torch.full_like(start.gamma[..., :1], torch.inf)
    running = torch.ones_like(change, dtype=torch.bool)
    iterations = torch.zeros_like(change, dtype=torch.long)
    wider: list[tuple[Tensor, Outcome]] = []
    for index in range(count):
        fresh, moved = step(index, messages, running)
        iterations = iterations + running
        if tol is None:
            messages, change = fresh, moved
            continue
        messages = Messages(*(a.where(running, b) for a, b in zip(fresh, messages, strict=True)))
        del fresh  # That of a large image would otherwise be held through the next step.
        change = torch.where(running, moved, change)
        running = running & ~(change <= tol)
        if holds(~running):
            break
        if narrow is not None and int(running.sum()) <= (1 - _SHARE_WORTH_DROPPING) * len(running):
            kept = running[:, 0].nonzero()[:, 0]
            wider.append((kept, Outcome(messages, change, iterations)))
            narrow(kept)
            messages = Messages(*(part[kept] for part in messages))
            change, iterations, running = change[kept], iterations[kept], running[kept]
    for kept, outcome in reversed(wider):
        pairs = zip((*outcome.messages, *outcome[1:]), (*messages, change, iterations), strict=True)
        *parts, change, iterations = (whole.index_copy(0, kept, part) for whole, part in pairs)
        messages = Messages(*parts)
    return Outcome(messages, change, iterations)
