"""The MAP estimate under a log-concave likelihood."""

from collections.abc import Callable

import torch
from torch import Tensor

from .entrywise import Update

# The slope and the negative curvature of the log-likelihood at z.
Score = Callable[[Tensor], tuple[Tensor, Tensor]]


def find_mode(score: Score, p: Tensor, precision: Tensor, start: Tensor, steps: int = 30) -> Tensor:
    """Newton's method on the posterior's slope, with no gradient and no read-back.

    The slope must be convex or concave between the start and the mode. The iterates then approach
    the mode from one side, after one overshoot at most.
    """
    z = start
    with torch.no_grad():
        for _ in range(steps):
            slope, curvature = score(z)
            z = (precision * p + curvature * z + slope) / (precision + curvature)
    return z.detach()


def map_update(score: Score, p: Tensor, precision: Tensor, start: Tensor | None = None) -> Update:
    mode = find_mode(score, p, precision, p if start is None else start)
    # One more step, from the mode itself, carries the implicit gradient.
    slope, curvature = score(mode)
    mode = (precision * p + curvature * mode + slope) / (precision + curvature)
    slope, curvature = score(mode)
    variance = (precision + curvature).reciprocal()
    step = torch.where(curvature < precision, slope / precision, mode - p)
    return Update(mode, variance, step, curvature * variance)
