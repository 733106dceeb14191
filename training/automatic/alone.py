"""The search from y alone, where estimates of the signals stand in for examples."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.sizes import signals_in_a_chunk
from vamp_torch.support.special import abs2

from ..data.draws import generator_for
from .search import WAVELETS, Candidate, Search, least

# (components, rank). One wide component gains from many rounds, and many narrow ones from none.
_MIXTURES = (1, 32), (16, 16), (64, 32)
# Of the recordings that the wavelets decode, and of those that each round draws samples for.
_FIRST_ENTRIES, _LATER_ENTRIES, _LEAST_RECORDINGS = 1_000_000, 300_000, 200
_MOST_ROUNDS, _SAMPLING_STEPS = 24, 16
_COPIES = 6  # Of a stationary sequence, each shifted at random.
_MOST_PATTERN = 0.02  # The mean signal's share of the variance, if the signals are stationary.


class SearchFromY(Search):
    """Beside a sparse prior, it fits mixtures to the wavelets' estimates, and refines them by EM.

    EM from a white prior stalls far from the truth. Its rounds use posterior samples, since
    posterior means lose a little of the variance in each.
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
        mixtures = (vt.LowRankMixture.from_signals(self._with_shifts(x), *s) for s in _MIXTURES)
        priors = list({each.directions.shape: each for each in mixtures}.values())
        settings = self._best_way(priors[0]).settings | {"learn": ("channel", "corrections")}
        return [*found, least(self._refined(self._scored(each, settings)) for each in priors)]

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

    def _refined(self, best: Candidate) -> Candidate:
        """Rounds of EM, for as long as they predict hidden measurements better."""
        y, first, now = self._recordings(_LATER_ENTRIES), best, best
        if self.channel.is_map:
            return best
        for number in range(math.ceil(_MOST_ROUNDS * self.runs.effort)):
            how: dict[str, Any] = {"generator": generator_for(self.data.seed, "round", number)}
            x = self._over(y, lambda y: now.net.sample(y, 1, steps=_SAMPLING_STEPS, **how)[0])  # noqa: B023
            if x is None:
                break
            was_best = now is best
            now = self._scored(first.net.prior.fitted_to(self._with_shifts(x)), first.settings)
            if now.error < best.error:
                best = now
            elif not was_best or best is first:  # One setback may be the noise of the samples.
                break
        return best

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
                return torch.cat(
                    [*map(decode, y.split(signals_in_a_chunk(self.runs.operator.shape)))]
                )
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
