"""The search of `fit`: networks are scored on held-out signals, and the promising ones trained."""

import copy
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import torch

import vamp_torch as vt

from ..data.arrays import SignalArrays
from . import starts
from .runs import Runs

# Ways to iterate, the usual one first. The step in amplitude can mislead under signs with no
# dither, and a structured matrix needs more damping, or ADMM.
_SETTINGS: tuple[dict[str, Any], ...] = (
    {"damping": 0.85, "rescale": True},
    {"damping": 0.85, "rescale": False},
    {"damping": 0.5, "rescale": True, "iterations": 20},
    {"damping": 1.0, "rescale": True, "iterations": 20, "update": "admm"},
)
_NETWORK: dict[str, Any] = {
    "iterations": 10,
    "init": "prior",
    "tied": True,
    "learn": ("prior", "channel", "corrections"),
}
WAVELETS: dict[str, Any] = {
    "iterations": 25,
    "damping": 1.0,
    "update": "admm",
    "rescale": True,
    "learn": (),
}
# In dB: the least that a slower way must gain; and what training must gain over a closed form,
# whose answers carry over better to signals that differ a little from the examples.
_CLEAR_GAIN = 0.1
# Among networks within so many dB of the best, the error under drift counts with this weight.
_CLOSE, _DRIFT_WEIGHT = 0.5, 0.15
_WIDER = 0.6, 1.3  # Of the range of noise levels that another network's denoiser has met.


@dataclass(frozen=True)
class Candidate:
    """A network, how it iterates, and its validation error: in dB, or with no x in nats."""

    net: vt.GLMVAMP
    settings: dict[str, Any]
    error: float
    errors: torch.Tensor  # Each signal's own.
    is_trained: bool = False
    is_closed_form: bool = False  # Its prior was fitted so, and no gradient step has moved it.

    @property
    def typical(self) -> float:
        return float(self.errors.mean().nan_to_num(math.inf))

    def noise_beside(self, other: "Candidate") -> float:
        """Two standard errors of the difference in `typical`: a gain that chance could give."""
        differences = self.errors - other.errors
        if len(differences) < 2 or not differences.isfinite().all():
            return 0.0
        return 2 * float(differences.std()) / len(differences) ** 0.5


def least(candidates: Any) -> Candidate:
    return min(candidates, key=lambda each: each.error)


class Search:
    """`given` holds the options of the network that the user has fixed."""

    within_reach = 2.0  # In dB. Training through the layers seldom makes up more than this.

    def __init__(
        self, runs: Runs, channel: vt.Channel, given: dict[str, Any], shape: tuple[int, ...] | None
    ) -> None:
        self.runs, self.data, self.channel, self.given = runs, runs.data, channel, given
        self.shape = shape
        assert isinstance(self.data.signals, SignalArrays)
        x = self.data.signals.of("train")[0]
        self.x = None if x is None else starts.thinned(x)
        self.examples = None
        if self.x is not None:
            has_blocks = isinstance(runs.operator, vt.Blocks)
            self.examples = starts.Examples(self.x, shape, runs.effort, self.data.seed, has_blocks)
        self.best_so_far: Candidate | None = None
        self.margin = 0.0 if x is None else _CLEAR_GAIN

    def candidates(self, start: vt.Prior | vt.GLMVAMP | None) -> list[Candidate]:
        """The best network for each kind of prior; or, after an interrupt, the best so far."""
        try:
            found = self._from(start) if isinstance(start, vt.GLMVAMP) else self._untrained(start)
            found += self._wavelet_candidates() if start is None else []
            reach = min(each.typical for each in found) + self.within_reach
            return [self._trained(each) if each.typical <= reach else each for each in found]
        except KeyboardInterrupt:
            if self.best_so_far is None:
                raise
            self.runs.trainers.is_interrupted = True
            return [self.best_so_far]

    def best_of(self, candidates: list[Candidate]) -> Candidate:
        """The least error decides, unless a recording's drift would soon undo a small lead."""
        best = least(candidates)
        close = [each for each in candidates if each.error < best.error + _CLOSE]
        if len(close) < 2 or self.x is None or len(self.shape or ()) != 1:
            return best
        later = self.runs.under_drift([each.net for each in close], self.channel)
        errors = (each.error + _DRIFT_WEIGHT * e for each, e in zip(close, later, strict=True))
        return min(zip(errors, close, strict=True), key=lambda pair: pair[0])[1]

    @cached_property
    def wavelets(self) -> Candidate | None:
        """The best network that needs no examples. No option of the user's changes it."""
        if self.shape is None or self.runs.operator.has_entry_precisions:
            return None
        net = self._untrained_wavelets()
        return Candidate(net, WAVELETS, *self.runs.errors_of(net))

    def _untrained_wavelets(self) -> vt.GLMVAMP:
        assert self.x is not None and self.shape is not None
        prior = vt.WaveletShrinkage(self.shape).at_size(self.x.abs().square().mean().reshape(1))
        return self._network(prior, WAVELETS, {})

    def _wavelet_candidates(self) -> list[Candidate]:
        if self.wavelets is None or self.given.get("precisions", "shared") != "shared":
            return []
        if not self.given:
            return [self._noted(self.wavelets)]
        return [self._scored(self.wavelets.net.prior, WAVELETS)]

    def _noted(self, candidate: Candidate) -> Candidate:
        self.best_so_far = least([self.best_so_far or candidate, candidate])
        return candidate

    def _untrained(self, prior: vt.Prior | None) -> list[Candidate]:
        if self.examples is None or (prior is not None and prior.is_pretrained):
            given = prior or self.data.starting_model(self.channel)[0]
            return [least(map(self._best_way, self._in_any_units(given)))]
        if prior is None:
            return self._of_each_kind(self.examples)
        if prior.provides("fitted_to"):
            return [self._in_closed_form([prior.fitted_to(self.examples.x)])]
        guides = self._of_each_kind(self.examples._replace(shape=None))
        return [self._pretrained(prior, least(guides))]

    def _in_any_units(self, prior: vt.Prior) -> list[vt.Prior]:
        """The prior in its own units, if it has any, and in those of these signals."""
        if not prior.provides("set_units"):
            return [prior]
        x = starts.drawn_from_y(self.data, self.channel) if self.x is None else self.x
        converted = copy.deepcopy(prior)
        converted.set_units(x)
        return [converted] if prior.needs_units else [prior, converted]

    def _from(self, given: vt.GLMVAMP) -> list[Candidate]:
        """The best of a trained network as it is, and with its prior fitted to these examples."""

        def scored(prior: vt.Prior) -> Candidate:
            net = copy.deepcopy(given, {id(given.prior): copy.deepcopy(prior)})
            return self._noted(Candidate(net, {}, *self.runs.errors_of(net)))

        if not given.tied:  # Each layer's prior has learned its own part.
            return [scored(given.prior)]
        best = least(map(scored, self._in_any_units(given.prior)))
        prior, learns = best.net.prior, any(p.requires_grad for p in given.prior.parameters())
        if self.x is not None and prior.provides("fitted_to"):
            fitted = prior.fitted_to(self.x).to(given.operator.anchor).requires_grad_(learns)
            return [least([best, scored(fitted)])]
        if self.x is not None and prior.provides("denoising_loss") and learns:
            return [least([best, scored(self.runs.pretrain(copy.deepcopy(best.net)).prior)])]
        return [best]

    def _of_each_kind(self, examples: starts.Examples) -> list[Candidate]:
        found: list[Candidate] = []
        for priors in filter(None, (kind(examples) for kind in starts.KINDS)):
            if priors[0].provides("fitted_to"):
                found.append(self._in_closed_form(priors))
            else:
                found.append(least(self._ready(prior, found) for prior in priors))
        return found

    def _ready(self, prior: vt.Prior, earlier: list[Candidate]) -> Candidate:
        if prior.is_pretrained:
            return self._best_way(prior)
        return self._pretrained(prior, least(earlier))

    def _network(
        self, prior: vt.Prior, settings: dict[str, Any], given: dict[str, Any] | None = None
    ) -> vt.GLMVAMP:
        if self.channel.loses_phase:
            settings = settings | {"init": "spectral", "damping": min(settings["damping"], 0.8)}
        if isinstance(self.runs.operator, vt.Blocks) and all(
            part.takes_entry_precisions for part in (prior, self.channel)
        ):
            settings = settings | {"precisions": "block"}
        options = _NETWORK | settings | (self.given if given is None else given)
        return vt.GLMVAMP(self.runs.operator, prior, self.channel, **options)

    def _scored(self, prior: vt.Prior, settings: dict[str, Any]) -> Candidate:
        net = self._network(prior, settings)
        return self._noted(Candidate(net, settings, *self.runs.errors_of(net)))

    def _best_way(self, prior: vt.Prior) -> Candidate:
        if prior.provides("at_size") and self.x is not None:
            prior = prior.at_size(self.x.abs().square().mean().reshape(1))
        tried = [self._scored(prior, settings) for settings in _SETTINGS]

        def key(each: Candidate) -> float:
            # The mean error rests on the few worst signals, and alone would often choose by chance
            # a way that is slower for all the others. Under a learned variance those few say
            # nothing, since training through the layers mends them.
            return each.typical if prior.learns_variance else (each.error + each.typical) / 2

        best = min(tried, key=key)
        quick = min((each for each in tried if "iterations" not in each.settings), key=key)
        margin = max(self.margin, best.noise_beside(quick))
        return best if key(best) < key(quick) - margin else quick

    def _in_closed_form(self, priors: list[vt.Prior]) -> Candidate:
        """The best of these. Their parameters do not train, since a mixture gained nothing so."""
        settings = self._best_way(priors[0]).settings
        frozen = settings | {"learn": ("channel", "corrections")}
        best = least(self._scored(prior, frozen) for prior in priors)
        is_closed_form = best.net.tied and "learn" not in self.given
        return replace(best, settings=settings, is_closed_form=is_closed_form)

    def refitted(self, best: Candidate) -> vt.GLMVAMP:
        """The same network, with a closed-form prior fitted to the held-out signals too."""
        if not best.is_closed_form:
            return best.net
        net, x = copy.deepcopy(best.net), starts.thinned(cast(Any, self.data.signals).of(None)[0])
        prior = best.net.prior.fitted_to(x)
        net.layers[0].prior = prior.to(net.operator.anchor).requires_grad_(False)
        return net if self.runs.errors_of(net)[0] <= best.error else best.net

    def _pretrained(self, prior: vt.Prior, guide: Candidate) -> Candidate:
        """The prior trained as a denoiser, at the noise levels that the guide's layers meet."""
        prior = copy.deepcopy(prior)
        if prior.provides("set_units"):
            prior.set_units(self.x)
        if prior.provides("expect_noise"):
            prior.expect_noise(*self._noise_levels(guide.net))
        return self._best_way(self.runs.pretrain(self._network(prior, guide.settings)).prior)

    @torch.no_grad()
    def _noise_levels(self, net: vt.GLMVAMP) -> tuple[float, float]:
        """The range of noise that this network's layers meet, with room for a better one."""
        y = self.data.fixed_batches("validation")[0].y
        with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
            trace = net.infer(y, trace=True).trace or ()
        sigmas = torch.stack(
            [each.messages.gamma.reciprocal().mean(-1).sqrt() for each in trace[1:]]
        )
        least, most = sigmas.amin(0).quantile(0.1), sigmas.amax(0).quantile(0.9)
        return _WIDER[0] * float(least), _WIDER[1] * float(most)

    def _trained(self, start: Candidate) -> Candidate:
        if not any(parameter.requires_grad for parameter in start.net.parameters()):
            return start
        net = self.runs.train(copy.deepcopy(start.net))
        error, errors = self.runs.errors_of(net)
        trained = self._noted(replace(start, net=net, error=error, errors=errors, is_trained=True))
        return (
            trained if trained.error < start.error - self.margin * start.is_closed_form else start
        )
