"""The best account of y that makes no use of A: every entry of z is N(level, variance)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..channels.base import Channel
from ..messages import Measurements, bounded
from ..operators.base import Operator
from ..support.readback import holds
from ..support.special import abs2
from ..tuning.slopes import Residuals

_MOST_STEPS = 12  # Gaussian noise needs one, and a converter that nearly always clips about six.
_NEGLIGIBLE_GAIN = 0.05  # In nats over all of y.
_MOST_FACTOR = 30.0  # By which one step may change the variance.


class Chance(NamedTuple):
    """One value of each for a signal. The level is 0 unless there is an intercept."""

    level: Tensor
    variance: Tensor

    def message(self, operator: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.level.expand(like.shape), operator.row_precision(bounded(1 / self.variance))


def fit_chance(
    channel: Channel,
    operator: Operator,
    data: Measurements,
    start: Chance,
    with_variance: bool = True,
    least_gain: float = _NEGLIGIBLE_GAIN,
) -> Chance:
    """Maximise the likelihood of y, by Fisher scoring from the start, while a step gains enough."""
    chance, is_running = start, torch.ones_like(start.variance, dtype=torch.bool)
    for _ in range(_MOST_STEPS if with_variance or operator.has_intercept else 0):
        p, tau = chance.message(operator, data.y)
        score, information = Residuals.of(channel, p, tau, data.y, data.mask)
        slope, curvature = (score * tau.sqrt()).sum(-1, True), (tau * information).sum(-1, True)
        shift = (slope / curvature.abs()).nan_to_num(0.0, 0.0, 0.0) * operator.has_intercept
        score = score - shift * tau.sqrt() * information
        excess, weight = (
            each.sum(-1, True) for each in (abs2(score) - information, information**2)
        )
        growth = (excess / (weight + 1)).nan_to_num(0.0) * with_variance
        growth = growth.clamp_min(1 / _MOST_FACTOR - 1)
        gain = (slope * shift).abs() / 2 + excess * growth / 4
        is_running = is_running & (gain > least_gain)
        if holds(~is_running):
            break
        factor = (1 + growth * is_running).clamp_max(_MOST_FACTOR)
        chance = Chance(chance.level + shift * is_running, chance.variance * factor)
    return chance
