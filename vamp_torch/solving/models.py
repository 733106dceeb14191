"""Priors and channels by name, started at the scale of each signal's own data."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from ..channels.awgn import AWGN, OutlierNoise
from ..channels.base import Channel
from ..channels.logistic import Logistic
from ..channels.magnitude import Magnitude
from ..channels.poisson import Poisson
from ..channels.probit import Probit
from ..channels.quantized import Quantized
from ..denoiser import over_groups
from ..layer import require_model
from ..messages import Measurements
from ..operators.base import Operator
from ..operators.blocks import Blocks
from ..priors.base import Prior
from ..priors.bernoulli_gaussian import BernoulliGaussian
from ..priors.exponential import BernoulliExponential, Laplace
from ..priors.gaussian import Gaussian
from ..priors.l1 import L1
from ..priors.mixture import Discrete, GaussianMixture
from ..priors.photo import photo_prior
from ..priors.wavelets import WaveletShrinkage
from ..rules.regimes import CONVEX, UNIT_FREE, Regime, regime_of
from ..support.checks import require_choice
from ..support.modules import substitute, viewed
from ..support.options import Message, Option
from ..tuning.sizing import LEAST_ENERGY, at_energy, energy_of_z, flat_fit, resized
from ..tuning.tunable import can_be_resized, tells_size_weakly, tuned_labels
from .chance import Chance, fit_chance

PRIORS: dict[str, Callable[..., Prior]] = {
    "bernoulli-gaussian": BernoulliGaussian,
    "gaussian": Gaussian,
    "mixture": GaussianMixture,
    "discrete": Discrete,
    "laplace": Laplace,
    "non-negative": BernoulliExponential,
    "l1": L1,
    "wavelets": WaveletShrinkage,
    "photo": photo_prior,
}
CHANNELS: dict[str, type[Channel]] = {
    "probit": Probit,
    "awgn": AWGN,
    "logistic": Logistic,
    "quantized": Quantized,
    "outliers": OutlierNoise,
    "poisson": Poisson,
    "magnitude": Magnitude,
}
# What stands for an argument that is not given. In a prior the unit is the root mean square of a
# non-zero entry of x, and in a channel that of z.
_OF_PRIOR = {"rate": 0.1, "var": 1.0, "scale": 0.5**0.5}
_OF_CHANNEL = {"noise_var": 0.01, "outlier_var": 10.0, "outlier_prob": 0.05}
# A tuned variance that was given starts within these multiples of the above. Tuning would take an
# iteration for each factor of e, and from far above it can settle on "all is noise".
_START_RANGE = 1e-4, 10.0
_CLEAR_GAIN = 2.0  # In nats. For less, a weak signal's start would sink to a size of nothing.
_DENSE_RATE = 0.999  # As good as 1, which a rate cannot be.
_LEAST_ENTRIES_FOR_A_MEAN = 100  # From fewer, a tuned mean mostly fits chance.


class Model:
    """A prior and a channel, each an instance or a name with some of its arguments."""

    tuned: list[str]  # Such as "prior.rate".
    level: Tensor | None = None  # Where the intercept of each signal starts.
    dense_label: str | None = None  # The share of active entries, if it is held next to 1.

    def __init__(
        self,
        prior: Prior | str,
        channel: Channel | str,
        prior_options: Mapping[str, Any] | None,
        channel_options: Mapping[str, Any] | None,
    ) -> None:
        self.prior_name = prior if isinstance(prior, str) else None
        self.prior, self._not_given_in_prior = _built(
            "prior", prior, prior_options, PRIORS, _OF_PRIOR
        )
        self.channel, self._not_given_in_channel = _built(
            "channel", channel, channel_options, CHANNELS, _OF_CHANNEL
        )
        require_model(self.prior, self.channel)

    @property
    def is_map(self) -> bool:
        return self.prior.is_map or self.channel.is_map

    @property
    def regime(self) -> Regime:
        return regime_of(self.prior, self.channel)

    @property
    def is_convex_map(self) -> bool:
        return self.regime is CONVEX

    @property
    def weighs_entries(self) -> bool:
        """Whether each entry of x may get its own precision. ADMM with no units has one for all."""
        return self.prior.takes_entry_precisions and self.regime is not UNIT_FREE

    @property
    def scale_is_tuned(self) -> bool:
        """Whether the data set the size of x, and the prior says nothing of any one entry."""
        is_alike = set(self.prior.tunable()) == set(self.prior.constraints())
        return is_alike and f"prior.{self.prior.scale_parameter}" in self.tuned

    @property
    def tuned_share(self) -> str | None:
        """The name of the prior's share of active entries: its one tuned probability."""
        shares = [k for k, each in self.prior.constraints().items() if each.domain == "probability"]
        return shares[0] if len(shares) == 1 and f"prior.{shares[0]}" in self.tuned else None

    @property
    def wants_amplitude_step(self) -> bool:
        """It shortens a run and keeps its fixed points, unless tuning takes that step already."""
        is_exact = self.weighs_entries and not self.is_map
        return (
            is_exact
            and tells_size_weakly(self.channel)
            and not can_be_resized(self.prior, self.tuned)
        )

    @property
    def searches_noise(self) -> bool:
        """Whether all that is open is the level of additive noise, under a prior with no units."""
        is_noise_open = self.channel.is_additive and self.tuned == ["channel.noise_var"]
        return is_noise_open and self.prior.provides("about")

    def admits_intercept_in_x(self) -> bool:
        """Whether one entry of x may leave the prior, and take any value of either sign."""
        if not self.scale_is_tuned or self.channel.loses_phase or self.prior.group_size > 1:
            return False
        signals = self.prior.batch_shapes().values()
        like = next(self.prior.parameters()).new_zeros(*torch.broadcast_shapes(*signals), 1)
        mean, variance = self.prior.moments(like)
        # Under a precise message far below zero, only a non-negative prior stays above it.
        below = -mean.abs() - 3 * variance.sqrt()
        return bool((self.prior.posterior(below, 1e6 / variance)[0] < 0).all())

    def choose_tuned(self, tune: bool | str | Iterable[str], columns: int) -> None:
        keeps_given_noise = not (self.regime.has_exact_variances or self._not_given_in_channel)
        if tune is True and (self.is_map or keeps_given_noise):
            tune = False
        self.tuned = tuned_labels(self.prior, self.channel, tune)
        if tune is True and self.prior_name and columns < _LEAST_ENTRIES_FOR_A_MEAN:
            self.tuned = [label for label in self.tuned if label != "prior.mean"]

    def for_signals(self, batch: tuple[int, ...], index: Tensor) -> Self:
        model = self._with(*(part.for_signals(batch, index) for part in (self.prior, self.channel)))
        model.level = None if self.level is None else self.level[index]
        return model

    def _with(self, prior: Any, channel: Any) -> Self:
        model = copy.copy(self)
        model.prior, model.channel = prior, channel
        return model

    def to(self, device: torch.device, dtype: torch.dtype) -> None:
        for part in (self.prior, self.channel):
            part.to(device, dtype)

    def scaled(self, operator: Operator, data: Measurements) -> Self:
        """The model at the scale of each signal's data, in all that is tuned or was not given."""
        prior, channel = self.prior, self.channel
        zeros = data.y.new_zeros(len(data.y), operator.shape[-1])
        level = torch.zeros_like(data.y[:, :1])
        if channel.fixes_scale:
            # A y of zeros has its greatest evidence at the least scale that can be held.
            energy = channel.typical_energy(data.y, data.mask).nan_to_num(1.0)
            energy = energy.clamp_min(LEAST_ENERGY[energy.dtype])
        elif self._not_given_in_channel or prior.has_moments(zeros):
            prior.require_moments(
                zeros, "a channel by name, whose noise starts at the prior's scale"
            )
            energy = energy_of_z(prior, operator, zeros)
        else:
            return self._with(prior, channel)
        if not channel.is_additive and channel.provides("log_partition") and not channel.is_map:
            # Such a y tells the size of z only through the channel, as a clipped one does.
            rough = self._channel_at(energy)
            of_converter = energy
            level, energy = chance = fit_chance(rough, operator, data, Chance(level, energy), False)
            if channel.fixes_scale:
                level, energy = fit_chance(rough, operator, data, chance, least_gain=_CLEAR_GAIN)
            if isinstance(operator, Blocks) and prior.provides("at_size"):
                # Under a dither that follows the flat level, a bright image looks far larger than
                # it is. A start that is too large fades slowly, and one that is too small at once.
                energy = energy.minimum(of_converter)
        sized = list(self._not_given_in_prior)
        if can_be_resized(prior, self.tuned) and prior.has_moments(zeros):
            sized = [name for name in prior.constraints() if f"prior.{name}" in self.tuned]
        if channel.is_additive and prior.provides("about"):
            flat, energy, variance = flat_fit(channel, operator, data)
            prior = prior.about(flat, variance)
        elif channel.fixes_scale:
            prior = at_energy(prior, operator, zeros, energy, sized)
        model = self._with(prior, self._channel_at(energy))
        model.level = level
        return model

    def _channel_at(self, energy: Tensor) -> Channel:
        """The channel for z of this energy. A noise level that is tuned may not start far off."""
        channel = viewed(self.channel)
        for name, constraint in channel.constraints().items():
            if name in _OF_CHANNEL and constraint.power == 2:
                usual = (_OF_CHANNEL[name] * energy).log()
                if name in self._not_given_in_channel:
                    substitute(channel, f"raw_{name}", usual)
                elif f"channel.{name}" in self.tuned:
                    bounds = (usual + math.log(factor) for factor in _START_RANGE)
                    substitute(channel, f"raw_{name}", channel.raw(name).clamp(*bounds))
        return channel

    def made_dense(self) -> Self:
        """This model with the same energy in x, but with its rate held next to 1."""
        prior, name = viewed(self.prior), self.tuned_share or ""
        share = getattr(prior, name)
        log_factor = (share / _DENSE_RATE).log().reshape(-1, 1) / 2
        substitute(prior, f"raw_{name}", torch.full_like(share, _DENSE_RATE).logit())
        model = self._with(resized(prior, list(prior.constraints()), log_factor), self.channel)
        model.dense_label = f"prior.{name}"
        model.tuned = [label for label in self.tuned if label != model.dense_label]
        return model

    def widened(self, found: dict[str, Tensor], factor: float) -> Self:
        """This model with its prior's scale held at a multiple of that which tuning has found."""
        name, prior = self.prior.scale_parameter or "", self.prior
        log_ratio = (found[f"prior.{name}"][:, None] / getattr(prior, name)).log()
        log_factor = log_ratio / prior.constraints()[name].power + math.log(factor)
        model = self._with(resized(prior, [name], log_factor), self.channel)
        scales = f"prior.{name}", f"channel.{self.channel.scale_parameter}"  # Either would undo it.
        model.tuned = [label for label in self.tuned if label not in scales]
        return model

    def at_scale_of_outliers(self, found: dict[str, Tensor]) -> Self:
        """This model, for a z with the energy that tuning has put down to outliers."""
        energy = (found["channel.outlier_prob"] * found["channel.outlier_var"])[:, None]
        log_factor = (energy * _OF_CHANNEL["outlier_var"] / self.channel.outlier_var).log() / 2
        log_factor = over_groups(torch.mean, log_factor, self.prior.group_size)
        names = [name for name in self.prior.constraints() if f"prior.{name}" in self.tuned]
        return self._with(resized(self.prior, names, log_factor), self._channel_at(energy))

    def held(self, like: Tensor) -> dict[str, Tensor]:
        """What was to be tuned and is held instead, for each signal."""
        return {self.dense_label: torch.full_like(like, _DENSE_RATE)} if self.dense_label else {}

    def with_noise(self, noise_var: Tensor) -> Self:
        channel = viewed(self.channel)
        substitute(channel, "raw_noise_var", noise_var.log())
        return self._with(self.prior, channel)

    def unmasked(self) -> Self:
        channel = viewed(self.channel)
        channel.mask = None
        return self._with(self.prior, channel)

    def untuned(self, *parts: Any) -> Self:
        """This model with nothing tuned. A prior and a channel may replace its own."""
        model = self._with(*(parts or (self.prior, self.channel)))
        model.tuned = []
        return model


def _built(
    role: str,
    given: Any,
    options: Mapping[str, Any] | None,
    kinds: Mapping[str, Any],
    defaults: dict[str, float],
) -> tuple[Any, dict[str, float]]:
    """The part, and those of its arguments that were not given."""
    if not isinstance(given, str):
        if options:
            raise ValueError(f"{role}_options go with a name, but {role} is an instance.")
        is_module = isinstance(given, torch.nn.Module)
        return copy.deepcopy(given).requires_grad_(False).eval() if is_module else given, {}
    kind, options = kinds[require_choice(role, given, tuple(kinds))], dict(options or {})
    parameters = inspect.signature(kind).parameters
    if unknown := options.keys() - parameters.keys():
        raise ValueError(
            f"{given} has no {min(unknown)}: its arguments are {', '.join(parameters)}."
        )
    left = {k: value for k, value in defaults.items() if k in parameters and k not in options}
    arguments = left | options
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            passed = f"its {name}: pass {role}_options={{{name!r}: ...}}"
            raise ValueError(Message(f"{given} needs ", Option(name, None, kind, passed), "."))
    return kind(**arguments).requires_grad_(False), left
