"""Stepping with a prior that has several turns, such as the flips of a photograph."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Messages
from ..support.modules import viewed
from ..support.special import abs2
from .loop import Iteration, Run, Stepper

_FORGETTING = 3  # The k-th estimate counts as about k to this power, so the early ones fade.


class _Average(NamedTuple):
    mean: Tensor
    variance: Tensor
    change: Tensor


class Turning(Stepper):
    """Each iteration denoises with the next turn, and the answer is the mean of the estimates.

    A network's own errors differ from turn to turn, and so cancel, at no cost in passes. The
    messages never come to rest, so the change is that of the mean.
    """

    is_adaptive = can_narrow = False

    def step(self, now: Iteration, messages: Messages, state: Any) -> tuple[Messages, _Average]:
        layer, (_, _, operator, data), turns = now.layer, now.problem, now.layer.prior.turned()
        prior = turns[now.number % len(turns)]
        moments = prior.posterior(messages.r, layer.precision_rule.of_x(messages.gamma, operator))
        answered = viewed(prior, posterior=lambda *_, **__: moments)  # So it is not called twice.
        fresh = viewed(layer, prior=answered)(messages, data, operator)
        return fresh, _added(now, state, *moments)

    def finish(self, run: Run, state: _Average) -> Run:
        return run._replace(change=state.change, moments=(state.mean, state.variance))


def _added(now: Iteration, average: _Average, mean: Tensor, variance: Tensor) -> _Average:
    if now.number <= 1:  # The first iteration denoises the start, which says nothing of y.
        return _Average(mean, variance, torch.full_like(mean[..., :1].real, torch.inf))
    share = (_FORGETTING + 1) / (_FORGETTING + now.number)
    weight = torch.full_like(average.change, share) * now.is_running
    apart = abs2(mean - average.mean)  # The spread among the turns is an error too.
    mean = average.mean.lerp(mean, weight.to(mean))
    variance = average.variance.lerp(variance.addcmul(apart, 1 - weight), weight)
    contrast = mean.var(-1, correction=0, keepdim=True) + variance.mean(-1, True)
    return _Average(mean, variance, weight * (apart.mean(-1, True) / contrast).sqrt())
