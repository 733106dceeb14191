"""The search from y alone, where estimates of the signals stand in for examples."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.sizes import signals_in_a_chunk
from vamp_torch.support.special import abs2

from ..data.draws import generator_for
from .search import WAVELETS, Candidate, Search, least

_SINGLE, _MIXTURES = (1, 32), ((8, 32), (64, 32))  # As (components, rank).
# Of the recordings that the wavelets decode, and of those that each round draws samples for.
_FIRST_ENTRIES, _LATER_ENTRIES, _LEAST_RECORDINGS = 1_000_000, 300_000, 200
_ROUNDS, _SAMPLING_STEPS = 24, 16
_COPIES = 6  # Of a stationary sequence, each shifted at random.
_MOST_PATTERN = 0.02  # The mean signal's share of the variance, if the signals are stationary.


class SearchFromY(Search):
    """Beside a sparse prior, it fits mixtures to the wavelets' estimates.

    Where one Gaussian does better than the wavelets, rounds of EM first wear down the bias of those
    estimates; many components would only learn it. The rounds use posterior samples, since means
    lose some variance in each. From a white prior, EM stalls far from the truth.
    """

    within_reach = 0.23  # In nats. Under Gaussian noise it is 2 dB, as with x.

    def _untrained(self, prior: vt.Prior | None) -> list[Candidate]:
        found = super()._untrained(prior)
        if prior is not None or self.runs.operator.has_entry_precisions:
            return found
        if self.given.get("precisions", "shared") != "shared":
            return found
        x = self._over(self._recordings(_FIRST_ENTRIES), self._first_decoder)
        if x is None or not x.var(0).any():
            return found
        single = self._best_way(self._mixture(x, *_SINGLE))
        settings = single.settings | {"learn": ("channel",)}
        tried = [self._scored(single.net.prior, settings)]
        if single.error < self.runs.errors_of(self._first_decoder)[0] and not self.channel.is_map:
            refined, x = self._refined(tried[0], x)
            tried.append(refined)
        tried += [self._scored(self._mixture(x, *size), settings) for size in _MIXTURES]
        return [*found, least(tried)]

    @cached_property
    def _first_decoder(self) -> vt.GLMVAMP:
        """Wavelets, which start at the size of their own first estimates."""
        rough, y = self.data.starting_model(self.channel)[0], self._recordings(0)[:32]
        prior = vt.WaveletShrinkage(self.shape or self.runs.operator.shape[-1:])
        net = self._network(prior.at_size(rough.moments(y[0, :1].real)[1].detach()), WAVELETS, {})
        x = self._over(y, net) if self.channel.fixes_scale else None
        if x is None or not x.any():
            return net
        return self._network(prior.at_size(abs2(x).mean().reshape(1)), WAVELETS, {})

    def _untrained_wavelets(self) -> vt.GLMVAMP:
        return self._first_decoder

    def _refined(self, start: Candidate, x: Tensor) -> tuple[Candidate, Tensor]:
        """A Gaussian after rounds of EM, and its last samples. Validation cannot see one round."""
        y, net = self._recordings(_LATER_ENTRIES), start.net
        for number in range(math.ceil(_ROUNDS * self.runs.effort)):
            generator = generator_for(self.data.seed, "round", number)
            draw = partial(net.sample, count=1, steps=_SAMPLING_STEPS, generator=generator)
            if (drawn := self._over(y, draw)) is None:
                break
            x, net = drawn, self._network(self._mixture(drawn, *_SINGLE), start.settings)
        return self._scored(net.prior, start.settings), x

    def _mixture(self, x: Tensor, components: int, rank: int) -> vt.Prior:
        return vt.LowRankMixture.from_signals(self._with_shifts(x), components, rank)

    def _recordings(self, entries: int) -> Tensor:
        y = cast(Any, self.data.signals).of("train")[1]
        wanted = entries * min(self.runs.effort, 1) // self.runs.operator.shape[-1]
        count = min(len(y), max(int(wanted), _LEAST_RECORDINGS))
        return y[torch.arange(count) * len(y) // count]

    @torch.no_grad()
    def _over(self, y: Tensor, decode: Callable[[Tensor], Tensor]) -> Tensor | None:
        """The decoder's signals for these recordings, or None if it fails."""
        with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
            try:
                chunks = y.split(
                    signals_in_a_chunk(self.runs.operator.shape, self.runs.operator.device)
                )
                return torch.cat([decode(each).reshape(len(each), -1) for each in chunks])
            except FloatingPointError:
                return None

    def _with_shifts(self, x: Tensor) -> Tensor:
        """A fixed sensor errs at fixed places. Shifts keep a mixture from learning those errors."""
        size, pattern = x.shape[-1], x.mean(0).var() / x.var() - 2 / len(x)
        if len(self.shape or ()) != 1 or size < 8 or pattern > _MOST_PATTERN:
            return x
        reach, generator = size // 4, generator_for(self.data.seed, "shifts")
        mirrored = torch.cat([x[:, 1 : reach + 1].flip(-1), x, x[:, -reach - 1 : -1].flip(-1)], -1)
        starts = torch.randint(2 * reach + 1, (_COPIES, len(x)), generator=generator)
        return mirrored.unfold(-1, size, 1)[torch.arange(len(x)), starts].flatten(0, 1)
