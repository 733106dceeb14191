"""Which parameters self-tuning may move, and which it must hold."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..channels.base import Channel
from ..denoiser import Denoiser
from ..layer import GLMVAMPLayer
from ..messages import Measurements
from ..operators.probing import chirp
from ..priors.base import Prior
from ..support.parameters import Constraint
from ..support.readback import any_nonzero, holds
from .slopes import Residuals, slopes_in

_SAME_RATIO = 1e-3  # Above the rounding of float32, and far below any chance agreement.


class Tuned(NamedTuple):
    role: str
    name: str

    @property
    def label(self) -> str:
        return f"{self.role}.{self.name}"

    def part(self, layer: GLMVAMPLayer) -> Denoiser:
        return layer.prior if self.role == "prior" else layer.channel

    def constraint(self, layer: GLMVAMPLayer) -> Constraint:
        return self.part(layer).constraints()[self.name]

    def value(self, layer: GLMVAMPLayer) -> Tensor:
        return getattr(self.part(layer), self.name)

    def raw(self, layer: GLMVAMPLayer) -> Tensor:
        return getattr(self.part(layer), f"raw_{self.name}")


def redundant_scale(layer: GLMVAMPLayer, tuned: list[Tuned]) -> Tuned | None:
    """The parameter to hold, if y fixes only its product or ratio with another."""
    of_prior = Tuned("prior", layer.prior.scale_parameter or "")
    of_channel = Tuned("channel", layer.channel.scale_parameter or "")
    if not layer.channel.fixes_scale:
        return of_prior if any(item.role == "channel" for item in tuned) else None
    return of_channel if of_prior in tuned else None


def can_be_resized(prior: Prior, tuned: list[str]) -> bool:
    """Whether each of the prior's parameters that is in the units of x is tuned, or is 0."""
    sized = [name for name, constraint in prior.constraints().items() if constraint.power]
    fixed = [name for name in sized if f"prior.{name}" not in tuned]
    return prior.scale_parameter in sized and not any(any_nonzero(getattr(prior, k)) for k in fixed)


def tells_size_weakly(channel: Channel) -> bool:
    """Whether y tells the size of z only through a converter or a link."""
    return channel.fixes_scale and not (channel.is_additive or channel.loses_phase)


def can_stretch(layer: GLMVAMPLayer, tuned: list[Tuned]) -> bool:
    """Whether tuning may rescale x and its prior together."""
    channel = layer.channel
    is_scored = channel.provides("log_partition") and not channel.is_map
    return (
        tells_size_weakly(channel)
        and is_scored
        and can_be_resized(layer.prior, [item.label for item in tuned])
    )


def only_shifts_z(layer: GLMVAMPLayer, item: Tuned, data: Measurements) -> bool:
    """Whether a parameter does what an intercept does, as the gain of the exp link does.

    Its slope is then the same multiple of the slope in an intercept, whatever the message.
    """
    channel = layer.channel
    if item.role != "channel" or channel.has_components:
        return False
    energy = channel.typical_energy(data.y, data.mask)
    ratios = []
    for p in (energy.sqrt() * chirp(data.y.shape[-1], data.y) * size for size in (0.5, 2.0)):
        message = p, 1 / energy, data.y
        in_intercept = Residuals.of(channel, *message, data.mask).score.real.sum(-1, True)
        in_item = slopes_in(channel, item.name, torch.ones_like(energy), message, data.mask).first
        ratios.append(in_item / in_intercept)
    is_same = (ratios[0] - ratios[1]).abs() < _SAME_RATIO * ratios[0].abs()
    return holds(is_same.float().mean() > 0.5)


def tuned_labels(prior: Prior, channel: Channel, tune: bool | str | Iterable[str]) -> list[str]:
    """What `tune` stands for, such as "prior.rate". With True, there need be nothing to tune."""
    if not tune:
        return []
    if tune is True:
        labels = [f"prior.{name}" for name in prior.tunable()]
        labels += [f"channel.{name}" for name in channel.tunable()]
        # A learned prior is not meant to be tuned, but a declared scalar is.
        for part in (prior, channel):
            has_scalars = any(getattr(part, name).numel() == 1 for name in part.constraints())
            if _obstacle(part) and (has_scalars or part.provides("log_partition")):
                warnings.warn(f"{_obstacle(part)} It is not tuned.", stacklevel=4)
        return labels
    return [item.label for item in select(prior, channel, tune)]


def select(prior: Prior, channel: Channel, tune: bool | str | Iterable[str]) -> list[Tuned]:
    parts: dict[str, Denoiser] = {"prior": prior, "channel": channel}
    available = [Tuned(role, name) for role, part in parts.items() for name in part.tunable()]
    obstacles = {role: _obstacle(part) for role, part in parts.items()}
    if not available:
        raise ValueError(f"There is nothing to tune. {' '.join(obstacles.values())}")
    if isinstance(tune, bool):
        for role, other in (("prior", "channel"), ("channel", "prior")):
            if obstacles[role] and list(parts[role].parameters()):
                remedy = f"To leave it so, pass tune={other!r}."
                warnings.warn(f"{obstacles[role]} It is not tuned. {remedy}", stacklevel=4)
        return available
    names = [tune] if isinstance(tune, str) else list(tune)
    for name in names:
        if not any(name in (item.label, item.role) for item in available):
            labels = ", ".join(repr(item.label) for item in available)
            cause = obstacles.get(name.split(".")[0], "")
            raise ValueError(f"Cannot tune {name!r}: choose from {labels}. {cause}".strip())
    return [item for item in available if {item.label, item.role} & set(names)]


def _obstacle(part: Denoiser) -> str:
    """Why the part, or some scalar of it, cannot be tuned; empty if nothing is in the way."""
    name = type(part).__name__
    if part.is_map:
        return f"{name} gives a MAP estimate, which has no evidence to tune by."
    if not part.provides("log_partition"):
        return f"{name} has no log_partition() to tune by."
    declared = {f"raw_{key}" for key in part.constraints()}
    if others := [key for key, _ in part.named_parameters() if key not in declared]:
        return f"{name} does not declare {others[0]} with natural()."
    return ""
