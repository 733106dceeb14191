"""Stepping with a prior that has several turns, such as the flips of a photograph."""

from dataclasses import replace

import torch
from torch import Tensor

from ..messages import Messages
from ..results import Iterate
from ..support.modules import viewed
from ..support.special import abs2
from .steppers import FixedDamping, Iteration

_FORGETTING = 3  # The k-th estimate counts as about k to this power, so the early ones fade.


class Turning(FixedDamping):
    """Each iteration denoises with the next turn, and the answer is the mean of the estimates.

    A network's own errors differ from turn to turn, and so cancel, at no cost in passes. The
    messages never come to rest, so the change is that of the mean.
    """

    can_narrow = False

    def step(self, messages: Messages, now: Iteration) -> tuple[Messages, Tensor]:
        layer, turns = viewed(now.layer), now.layer.prior.turned()
        layer.prior = turns[now.number % len(turns)]
        with layer.prior.register_forward_hook(lambda _, __, output: self._add(now, *output)):
            return layer(messages, now.data, now.operator), self.change

    def _add(self, now: Iteration, mean: Tensor, variance: Tensor) -> None:
        if now.number <= 1:  # The first iteration denoises the start, which says nothing of y.
            self.mean, self.variance = mean, variance
            self.change = torch.full_like(mean[..., :1].real, torch.inf)
            return
        weight = now.is_running.to(variance) * ((_FORGETTING + 1) / (_FORGETTING + now.number))
        apart = abs2(mean - self.mean)  # The spread among the turns is an error too.
        self.mean = self.mean.lerp(mean, weight.to(mean))
        self.variance = self.variance.lerp(variance.addcmul(apart, 1 - weight), weight)
        contrast = self.mean.var(-1, correction=0, keepdim=True) + self.variance.mean(-1, True)
        self.change = weight * (apart.mean(-1, True) / contrast).sqrt()

    def answer(self, last: Iterate) -> Iterate:
        return replace(last, mean=self.mean, variance=self.variance)
