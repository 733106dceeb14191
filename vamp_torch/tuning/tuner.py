"""Self-tuning: each signal's parameters, by maximising the evidence of its messages.

The evidence is the sum of a part's `log_partition` over the entries. EM-VAMP raises it by EM steps,
which are very short when a noise variance is far off. This takes one bounded Newton step for each
parameter in each iteration.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages
from ..operators.base import Operator
from ..rules.amplitude import slopes_in_scale, stretched
from ..support.modules import substitute, viewed
from .silence import empty_rows, silent_directions, with_zeros_observed
from .sizing import log_growth
from .slopes import Residuals, Slopes, slopes_in
from .steps import LONGEST_STEP, Feedback, curvature_of_noise, newton_step
from .tunable import Tuned, can_be_resized, can_stretch, only_shifts_z, redundant_scale, select

_FAR_OFF = 0.9 * LONGEST_STEP  # A step so long says that the parameter is still far off.
_CHANGE_OF_A_STEP = 0.01  # A parameter that is 10% off moves the estimate by about 0.1%.
_CHANGE_OF_A_STRETCH = 0.1  # The size of x is then found to 1%.
_FIRST_FLIP_PROB = 1e-3  # One bit in a thousand: seldom as much as one, yet quickly raised.
# Guarded, a rate is tuned as if so many more entries had been seen to be non-zero, and to be zero.
# The second is a share of N, up to a limit: a handful of entries is not expected to be sparse.
_SEEN_NON_ZERO, _SHARE_SEEN_ZERO, _MOST_SEEN_ZERO = 0.5, 0.1, 3.0
# And where y tells the size of x only weakly, log(size) has this variance about its start. Without
# that, the coefficients of nearly separable classes grow many times too large.
_SIZE_VARIANCE = 0.7
# A prior this many times too wide starts at the size of y instead, with this share of noise.
_FAR_ABOVE, _FIRST_NOISE_SHARE = 30.0, 0.01
_NOISE = Tuned("channel", "noise_var")


class Tuner:
    """A private copy of a layer, whose parameters have one value for each signal.

    Args:
        is_guarded: Put weak priors on the rate and the scale of x, since on few entries or
            measurements the evidence alone overfits. The start must be at the data's scale.

    Attributes:
        data: The measurements to run on.
        has_formulas: No slope needs autograd, so `update` reads nothing back. Since it changes
            its values in place, it can be replayed.
    """

    def __init__(
        self,
        layer: GLMVAMPLayer,
        tune: bool | str | Iterable[str],
        operator: Operator,
        data: Measurements,
        is_guarded: bool = False,
    ) -> None:
        self.layer = self._running_layer = layer = viewed(layer)  # It shares the hooks.
        layer.prior, layer.channel = viewed(layer.prior), viewed(layer.channel)
        self.data, self.is_guarded = data, is_guarded
        self._zeros = zeros = torch.zeros_like(data.y[..., :1].real)
        self.tuned = select(layer.prior, layer.channel, tune)
        for item in self.tuned:
            self._give_each_signal_its_own(item, operator)
        self.has_formulas = all(item.part(layer).provides("evidence_slopes") for item in self.tuned)
        self._spread = Tuned("prior", layer.prior.scale_parameter or "")
        self._can_stretch = can_stretch(layer, self.tuned)
        self._seen_zero = min(_SHARE_SEEN_ZERO * operator.shape[-1], _MOST_SEEN_ZERO)
        self._tunes_prior = any(item.role == "prior" for item in self.tuned)
        self._free = self._free_values(operator)
        self._running_rows: Tensor | None = None
        # For each signal: what is added to the slope of the noise, and the log of x's growth.
        self._silence, self._growth = zeros, zeros.clone()
        if _NOISE in self.tuned and (layer.channel.is_additive or layer.channel.loses_phase):
            self._discount_silence(operator)
        if layer.channel.is_additive and _NOISE in self.tuned and not is_guarded:
            self._come_down_to_the_data(operator)

    def _come_down_to_the_data(self, operator: Operator) -> None:
        """From far above y, the noise would arrive before the prior, and explain all of it."""
        (prior, channel), y = (self.layer.prior, self.layer.channel), self.data.y
        zeros = operator.zeros_for(y)
        if not (
            can_be_resized(prior, [each.label for each in self.tuned]) and prior.has_moments(zeros)
        ):
            return
        energy = channel.typical_energy(y, self.data.mask)
        growth = log_growth(prior, operator, zeros, energy)
        is_far = (growth < -math.log(_FAR_ABOVE)) & growth.isfinite()
        self._stretch_prior(growth.where(is_far, 0))
        noise = _NOISE.raw(self.layer)
        noise.copy_(noise.minimum((_FIRST_NOISE_SHARE * energy).log()).where(is_far, noise))

    def _give_each_signal_its_own(self, item: Tuned, operator: Operator) -> None:
        part, domain = item.part(self.layer), item.constraint(self.layer).domain
        if domain == "real":
            zeros = operator.zeros_for(self.data.y)
            self.layer.prior.require_moments(zeros, "self-tuning a mean")
        if domain == "below half" and part.is_switched_off(item.name):
            setattr(part, item.name, _FIRST_FLIP_PROB)
        raw = item.raw(self.layer).detach()
        components = raw.shape[-1:] if part.has_components else ()
        substitute(part, f"raw_{item.name}", raw.expand(*self._zeros.shape, *components).clone())

    def _free_values(self, operator: Operator) -> list[tuple[Tuned, int | None]]:
        """Each value to move, the prior's scale first, as a parameter and a mixture's component."""
        held, free = redundant_scale(self.layer, self.tuned), []
        for item in sorted(self.tuned, key=lambda item: item != self._spread):
            if operator.has_intercept and only_shifts_z(self.layer, item, self.data):
                continue
            places: list[int | None] = [None]
            if item.part(self.layer).has_components:
                places = list(range(item.raw(self.layer).shape[-1]))
            free += [(item, place) for place in (places[:-1] if item == held else places)]
        return free

    def _discount_silence(self, operator: Operator) -> None:
        """Each silent direction adds -log(noise_var) / 2 to the evidence, which is taken back."""
        empty = empty_rows(operator, self.data)
        self.data, self.layer.channel.mask = with_zeros_observed(self.data, empty), None
        half = 1.0 if self.data.y.is_complex() else 0.5
        self._silence = half * silent_directions(operator, self.data.y, empty).to(self._zeros)

    def update(
        self, messages: Messages, data: Measurements, operator: Operator, running: Tensor | bool
    ) -> tuple[Messages, Tensor]:
        """Step each parameter. Gives the messages, rescaled if the prior was, and the change."""
        layer = self._running_layer
        tau = layer.precision_rule.of_z(messages.tau, operator)
        inputs = {
            "prior": (messages.r, layer.precision_rule.of_x(messages.gamma, operator)),
            "channel": (messages.p, tau, data.y),
        }
        change, is_scaled = torch.zeros_like(messages.gamma[..., :1]), running
        feedback = Feedback.of(layer.prior, *inputs["prior"]) if self._tunes_prior else None
        for item, place in self._free:
            raw, constraint = item.raw(layer), item.constraint(layer)
            direction, domain = self._direction(item, place, messages.r), constraint.domain
            slopes = slopes_in(item.part(layer), item.name, direction, inputs[item.role], data.mask)
            response: Tensor | float = 0.0
            if feedback is not None and item.role == "prior":
                response = feedback.curvature(constraint, slopes)
            elif item == _NOISE and layer.channel.is_additive:
                response = curvature_of_noise(item.value(layer), messages.p, tau)
            step = newton_step(self._with_priors(item, slopes), response, domain == "non-negative")
            if item == _NOISE and layer.channel.loses_phase:
                # Phase retrieval wanders before it finds the phases. A noise level that rose
                # meanwhile would explain all of y, and end the search.
                is_searching = (item.value(layer) * tau).mean(-1, keepdim=True) < 1
                step = step.where(~is_searching, step.clamp_max(0))
            # While the prior's scale is still far off, it alone should explain that. Otherwise a
            # rate would fall to zero, or a mean drift away, and not come back.
            step = step * (running if domain in ("positive", "non-negative") else is_scaled)
            if item == self._spread:
                is_scaled = is_scaled & (step.abs() < _FAR_OFF)
                self._growth += step / (constraint.power or 1) * (place is None)
            before = item.value(layer).clone()
            raw += (step if place is None else step.unsqueeze(-1)) * direction
            # A parameter that has reached the end of its range has converged.
            has_moved = item.value(layer) != before
            has_moved = has_moved if place is None else has_moved.any(-1)
            change = torch.maximum(change, step.abs() * has_moved * _CHANGE_OF_A_STEP)
        if not self._can_stretch:
            return messages, change
        # Where y says little of the size of z, steps in the prior's scale alone are very slow,
        # since each must wait for the messages to follow. So all are stretched together.
        score, information = Residuals.of(layer.channel, messages.p, tau, data.y, data.mask)
        moved = score / tau.sqrt()
        slope, curvature, _ = slopes_in_scale(
            messages.p, tau, messages.p + moved, moved, information
        )
        parts = 2 if messages.p.is_complex() else 1
        first, second = parts * slope, -parts * curvature
        # A flat prior on the intercept is the same at any scale, which the 1 makes up for.
        step = newton_step(self._with_size_prior(Slopes(first + operator.has_intercept, second)))
        step = step * is_scaled
        self._growth += step
        change = torch.maximum(change, step.abs() * _CHANGE_OF_A_STRETCH)
        self._stretch_prior(step)
        return stretched(messages, step), change

    def _direction(self, item: Tuned, place: int | None, r: Tensor) -> Tensor:
        """A unit step in the raw parameter. For a mean, the unit is the prior's deviation."""
        layer, unit = self._running_layer, torch.ones_like(self._growth)
        if item.constraint(layer).domain == "real":
            unit = layer.prior.moments(r)[1].mean(-1, keepdim=True).sqrt()
        if place is None:
            return unit
        components = torch.arange(item.raw(layer).shape[-1], device=unit.device)
        return unit.unsqueeze(-1) * (components == place)

    def _with_priors(self, item: Tuned, slopes: Slopes) -> Slopes:
        (first, second), constraint = slopes, item.constraint(self.layer)
        if item == _NOISE:
            return Slopes(first + self._silence, second)
        if item == self._spread and self._can_stretch:
            return self._with_size_prior(slopes, constraint.power)
        if self.is_guarded and (item.role, constraint.domain) == ("prior", "probability"):
            rate, total = item.raw(self._running_layer).sigmoid(), _SEEN_NON_ZERO + self._seen_zero
            first = first + _SEEN_NON_ZERO - total * rate
            second = -second.abs() - total * rate * (1 - rate)
        return Slopes(first, second)

    def _with_size_prior(self, slopes: Slopes, power: int = 1) -> Slopes:
        if not self.is_guarded:
            return slopes
        first = slopes.first - self._growth / (_SIZE_VARIANCE * power)
        return Slopes(first, -slopes.second.abs() - 1 / (_SIZE_VARIANCE * power**2))

    def _stretch_prior(self, log_factor: Tensor) -> None:
        prior = self._running_layer.prior
        for item in (item for item in self.tuned if item.role == "prior"):
            item.raw(self._running_layer).copy_(prior.stretched(item.name, log_factor))

    def narrow(self, kept: Tensor) -> GLMVAMPLayer:
        """Go on with these of the running signals alone, and return their layer."""
        self.finish()
        rows = kept if self._running_rows is None else self._running_rows[kept]
        count = len(self.tuned[0].raw(self.layer))
        self._running_rows, self._running_layer = rows, self.layer.for_signals(count, rows)
        self._silence, self._growth = self._silence[kept], self._growth[kept]
        return self._running_layer

    def finish(self) -> None:
        """Bring the running signals' values into `layer`."""
        for item in () if self._running_rows is None else self.tuned:
            item.raw(self.layer)[self._running_rows] = item.raw(self._running_layer)

    def estimates(self) -> dict[str, Tensor]:
        parts = [(item, item.part(self.layer)) for item in self.tuned]
        return {
            item.label: getattr(part, item.name).squeeze(-2 if part.has_components else -1)
            for item, part in parts
        }


def with_sharpening(change: Tensor, fresh: Messages, old: Messages) -> Tensor:
    """How far tuning is from its end. It cannot end while r is still growing more precise.

    Beside one huge entry r itself looks settled long before the small entries are found.
    """
    sharpening = (fresh.gamma / old.gamma).log().mean(-1, keepdim=True).abs()
    return torch.maximum(change, sharpening * _CHANGE_OF_A_STEP)
