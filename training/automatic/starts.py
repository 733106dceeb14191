"""The kinds of prior that `fit` tries, as they start from the examples."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.special import abs2

from ..data import MeasurementData
from ..data.draws import generator_for
from ..data.holdout import without_surplus_copies
from ..data.tiles import has_channels_last

# (components, rank). Few wide components suit nearly Gaussian signals, and many narrow ones suit
# signals with recurring shapes. None costs much more than another.
_MIXTURES = (16, 16), (16, 4), (1, 16), (1, 256), (4, 96), (16, 64), (64, 32)
_MOST_ENTRIES, _LEAST_SIGNALS = 2**22, 4000  # Of the examples that a closed form reads.
_EM_ROUNDS = 20
_DRAWN = 256  # Recordings that a prior takes its units from.
_HIDDEN = 16  # Channels of the neural prior. More effort affords more, as its fourth root.


class Examples(NamedTuple):
    """What a kind of prior is built from. x has the operator's dtype."""

    x: Tensor
    shape: tuple[int, ...] | None
    effort: float
    seed: int
    has_blocks: bool = False  # The operator is `Blocks`, which gives a map of precisions.


def thinned(x: Tensor) -> Tensor:
    """Enough of the signals for a closed form, spread evenly."""
    x = without_surplus_copies(x)
    count = min(len(x), max(_LEAST_SIGNALS, _MOST_ENTRIES // x.shape[-1]))
    return x[torch.arange(count) * len(x) // count]


def sparse(examples: Examples) -> list[vt.Prior]:
    """The spike and slab that fits the entries, by EM. Those below -40 dB count as zeros."""
    entries = examples.x.flatten()[:: 2 * (examples.x.numel() // 2**18) + 1]
    energy = abs2(entries).mean()
    precision, prior = 1e4 / energy.reshape(1), vt.BernoulliGaussian(0.1, var=10 * energy)
    with torch.no_grad():
        for _ in range(_EM_ROUNDS):
            active = prior.activity(entries, precision)
            mean = (active * entries.real).sum() / active.sum()
            prior.rate, prior.mean = active.mean().clamp(1e-4, 0.999), mean
            prior.var = (active * abs2(entries - mean)).sum() / active.sum() + 1 / precision[0]
    return [prior]


def mixtures(examples: Examples) -> list[vt.Prior]:
    """One of each size that these signals allow."""
    by_size: dict[torch.Size, vt.Prior] = {}
    most_rank = min(examples.x.shape[-1] - 1, (len(examples.x) - 1) // 2)
    for components, rank in dict.fromkeys((k, min(r, most_rank)) for k, r in _MIXTURES):
        prior = vt.LowRankMixture.from_signals(examples.x, components, rank)
        by_size.setdefault(prior.directions.shape, prior)
    return list(by_size.values())


def neural(examples: Examples) -> list[vt.Prior]:
    if examples.shape is None:
        return []
    options: dict[str, Any] = {
        "hidden": 8 * max(1, round(_HIDDEN * examples.effort**0.25 / 8)),
        "generator": generator_for(examples.seed, "weights"),
    }
    if examples.has_blocks:
        return [vt.StationaryPrior(examples.shape, **options)]
    options |= {"channels_last": has_channels_last(examples.shape)}
    return [vt.NeuralPrior(examples.shape, complex_signals=examples.x.is_complex(), **options)]


# Each gives the priors to choose among, if any suit. Those that pretrain come after one that does
# not, since they learn their noise levels from the best network so far.
KINDS: tuple[Callable[[Examples], list[vt.Prior]], ...] = sparse, mixtures, neural


def drawn_from_y(data: MeasurementData, channel: vt.Channel) -> Tensor:
    """Signals that could have given the recordings, under a white prior of the right size."""
    y, rough = data.batch("train", 0, _DRAWN).y, data.starting_model(channel)[0]
    energy = rough.moments(y[0, :1])[1].detach()
    start = {"init": "spectral" if channel.loses_phase else "prior", "damping": 0.8}
    net = vt.GLMVAMP(data.operator, vt.Gaussian(var=energy), channel, 10, **start)  # type: ignore[arg-type]
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        if channel.is_map:
            return net(y).detach()
        return net.sample(y, 1, steps=16, generator=generator_for(data.seed, "units"))[0]


def carried_over(net: vt.GLMVAMP, operator: vt.Operator, channel: vt.Channel | None) -> vt.GLMVAMP:
    """A copy of a trained network for this matrix and, if one is given, this channel."""
    net = copy.deepcopy(net).to(operator.anchor)
    net.operator = operator  # Whether x is real is for the new examples to say.
    net = net.with_operator(operator)
    if channel is not None:
        for layer in set(net.layers):
            own = copy.deepcopy(channel).to(operator.anchor)
            layer.channel = own.requires_grad_("channel" in net.learn)
    if not any(parameter.requires_grad for parameter in net.prior.parameters()):
        for name, parameter in net.named_parameters():  # It may have been frozen for inference.
            parameter.requires_grad_(any(part in name for part in net.learn))
    return net
