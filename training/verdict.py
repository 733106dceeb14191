"""Whether a run has ended on a network that is of any use."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt

_LEAST_LEAD = 0.1  # In dB. At its best scale, even a random estimate ties with the mean signal.
_REMEDY = (
    'It has probably diverged. Try init="prior", a damping of 0.7, update="admm" or a lower lr; or '
    "vamp_training.fit, which chooses among those."
)


def warn_if_worse_than_the_mean(error: float, of_mean: float, subject: str) -> None:
    """Both errors are in dB."""
    if not error < of_mean - _LEAST_LEAD:
        warnings.warn(
            f"{subject} is worse than the mean signal, or no better: its error is {error:.1f} dB, "
            f"for {of_mean:.1f} dB with no measurement at all. {_REMEDY}",
            vt.ConvergenceWarning,
            stacklevel=2,
        )


def warn_if_worse_than_chance(nats: float, by_chance: float, subject: str) -> None:
    """Likewise with no x, by the loss of hidden measurements."""
    if not nats < by_chance:
        warnings.warn(
            f"{subject} predicts hidden measurements no better than a signal of zeros does: "
            f"{nats:.3g} nats, for {by_chance:.3g}. {_REMEDY}",
            vt.ConvergenceWarning,
            stacklevel=2,
        )


@torch.no_grad()
def nats_by_chance(channel: vt.Channel, y: Tensor, mask: Tensor | None, like: Tensor) -> float:
    """The loss of predicting z = 0, with the variance that fits best. `like` has the dtype of z."""
    observed = channel.observed(mask)
    counts = torch.ones_like(y, dtype=torch.bool) if observed is None else observed.expand(y.shape)
    y = channel.prepare(y.to(like.dtype), counts)
    energy = channel.typical_energy(y, counts).nanmean().reshape(1)
    scores = (
        channel.log_prediction(torch.zeros_like(y), 2.0**k / energy, y, counts)
        for k in range(-8, 9)
    )
    return min(float(-each.sum() / counts.sum()) for each in scores)


def over_items(function: Callable[[dict[str, Any]], Tensor], items: Sequence[Any]) -> Tensor:
    """The function's value for each signal of these batches, with no warning of divergence."""
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        return torch.cat([function(item).flatten() for item in items])
