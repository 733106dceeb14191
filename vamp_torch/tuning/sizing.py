"""The size of z under a prior, and the prior at the size that y shows."""

from collections.abc import Collection, Iterable

import torch
from torch import Tensor

from ..channels.base import Channel
from ..denoiser import over_groups
from ..messages import Measurements
from ..operators.base import Operator
from ..priors.base import Prior
from ..support.modules import substitute, viewed
from ..support.special import abs2

LEAST_ENERGY = {torch.float32: 1e-22, torch.float64: 1e-80}  # The least that can be worked with.
_BLIND = 1e-3  # An A that passes a flat x so weakly, as differences do, tells nothing of its level.


def energy_of_z(prior: Prior, operator: Operator, like: Tensor) -> Tensor:
    """The mean of |z|², for x shaped like `like`."""
    mean, variance = prior.moments(like)
    return operator.row_energy(variance + abs2(mean))


def resized(prior: Prior, names: Iterable[str], log_factor: Tensor) -> Prior:
    """The prior for an x that is exp(log_factor) times as large, by these of its parameters."""
    prior = viewed(prior)
    for name in (name for name in names if prior.constraints()[name].power):
        substitute(prior, f"raw_{name}", prior.stretched(name, log_factor))
    return prior


def log_growth(prior: Prior, operator: Operator, like: Tensor, energy: Tensor) -> Tensor:
    """The log of the factor on x that would give z this energy."""
    log_factor = (energy / energy_of_z(prior, operator, like)).log() / 2
    return over_groups(torch.mean, log_factor, prior.group_size)


def at_energy(
    prior: Prior, operator: Operator, like: Tensor, energy: Tensor, names: Collection[str] = ()
) -> Prior:
    """The prior that gives z this energy, if it has no units or `names` holds its scale."""
    if prior.provides("at_size"):
        return prior.at_size(energy / operator.row_energy(torch.ones_like(like.real)))
    if prior.scale_parameter not in names:
        return prior
    return resized(prior, names, log_growth(prior, operator, like, energy))


def flat_fit(channel: Channel, operator: Operator, data: Measurements) -> tuple[Tensor, ...]:
    """The level of the best flat x, the energy that it leaves in y, and the variance of x."""
    (rows, columns), y, mask = operator.shape[-2:], data.y, True if data.mask is None else data.mask
    flat = operator(y.new_ones(1, columns)) * mask
    gain = abs2(flat).sum(-1, keepdim=True)
    gain = gain.where(gain > _BLIND * rows * operator.row_energy(), torch.inf)
    level = (flat.conj() * y).sum(-1, keepdim=True) / gain
    rest = (y - level * flat) * mask
    rounding = torch.finfo(y.dtype).eps ** 2 * channel.typical_energy(y, data.mask)
    energy = (channel.typical_energy(rest, data.mask) + rounding).nan_to_num(1.0)
    energy = energy.clamp_min(LEAST_ENERGY[energy.dtype])
    # A blur or a projection passes an image far better than it passes white noise.
    passed = abs2(operator.adjoint(rest / energy.sqrt())).sum(-1, True) * min(rows, columns)
    return level, energy, energy / (passed / rows**2).where(passed > 0, operator.row_energy())
