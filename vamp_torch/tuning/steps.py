"""How far self-tuning moves a parameter, given the slopes of the evidence."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..denoiser import over_groups
from ..priors.base import Prior
from ..support.parameters import Constraint
from .slopes import Slopes

LONGEST_STEP = 1.0  # In the unconstrained parameter: a factor of e in a variance.
# Added to the curvature of the log-evidence, so that the step is small where the evidence is flat.
_EXTRA_CURVATURE = 0.25
# Taken off the slope, so that tuning ends where the evidence only levels off, as on separable data.
_NEGLIGIBLE_SLOPE = 0.25
_LEAST_CURVATURE = 1e-3  # Above the rounding of a slope in float32.


def newton_step(slopes: Slopes, response: Tensor | float = 0.0, may_rise: bool = False) -> Tensor:
    """A bounded step uphill.

    Args:
        slopes: Those with the messages held fixed.
        response: The curvature that is added by the messages' answer to the step.
        may_rise: The parameter may be so near 0 that it does nothing yet. Its slope is then small,
            but the evidence curves upwards: that is the foot of a hill, and not its top.
    """
    first, curvature = slopes.first, slopes.second.abs() + response
    step = torch.nn.functional.softshrink(first, _NEGLIGIBLE_SLOPE) / (curvature + _EXTRA_CURVATURE)
    if may_rise:
        is_foot = (slopes.second > 0) & (first > 0)
        step = torch.where(is_foot, first / (curvature + _LEAST_CURVATURE), step)
    return step.nan_to_num(0.0).clamp(-LONGEST_STEP, LONGEST_STEP)


class Feedback(NamedTuple):
    """How strongly the next r answers to a change in the prior.

    Slopes take the entries of r as independent data. Where y says little of each entry, as on a
    wide table, r is the linear step's small correction magnified by 1 / α. A plain Newton step then
    overshoots by that factor, and the run swings or runs away.
    """

    share: Tensor  # Of a Newton step, the most that is safe.
    determined: Tensor  # Σ α: how many real values y determines.

    @classmethod
    def of(cls, prior: Prior, r: Tensor, gamma: Tensor) -> "Feedback":
        weight_of_prior = (1 / (1 + gamma * prior.moments(r)[1])).mean(-1, keepdim=True)
        alpha = (gamma * prior.posterior(r, gamma, hooks=False)[1]).mean(-1, keepdim=True)
        weight_of_prior, alpha = (
            over_groups(torch.mean, each, prior.group_size) for each in (weight_of_prior, alpha)
        )
        share = (alpha * (1 - alpha).abs() / weight_of_prior).nan_to_num(1.0).clamp_max(1)
        return cls(share, alpha * r.shape[-1] * prior.group_size * (1 + r.is_complex()))

    def curvature(self, constraint: Constraint, slopes: Slopes) -> Tensor:
        """What to add. For a Gaussian prior's variance, the step is then MacKay's (1992) update."""
        if constraint.domain == "real":
            return slopes.second.abs() * (1 / self.share - 1)
        # A rate multiplies the variance of x, so it counts as one.
        return 2 * self.determined * (1 - self.share) / (constraint.power or 2) ** 2


def curvature_of_noise(noise_var: Tensor, p: Tensor, tau: Tensor) -> Tensor:
    """Likewise for additive noise, where p leaves most of each y to be explained by x."""
    share = (noise_var * tau / (1 + noise_var * tau)).expand(p.shape)
    return (share * (1 - share)).sum(-1, keepdim=True) * (1.0 if p.is_complex() else 0.5)
