"""A Newton step in the size of the signal, which is the direction that VAMP finds most slowly.

One shared τ takes every measurement to be equally informative. But one that is far from its
threshold says nothing, and those are the ones that move most when x grows. So along x itself, the
linear step goes a small share of the way that it should.
"""

import torch
from torch import Tensor

from .messages import Estimate, Messages

_LONGEST_STEP = 0.7  # A factor of 2. The evidence is far from quadratic over a wider range.


def slopes_in_scale(
    p: Tensor, tau: Tensor, step: Tensor, information: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The channel's log-evidence as the message becomes N(c p, c² / τ), for each real part.

    Args:
        p: The mean of the message on z.
        tau: Its precision.
        step: The posterior mean of z, less p.
        information: 1 - τ Var[z], for each entry.

    Returns:
        The slope in log c, its expected curvature, and the share of that curvature in the one that
        a shared τ assumes. The last is how much of a Newton step the layer takes by itself.
    """
    slope = (((p + step).conj() * step).real * tau - information).sum(-1, True)
    if p.is_complex():  # y may tell of one part alone, and the step then lies along that part.
        p = (p * step.detach().sgn().conj()).real * 2**0.5
    sizes, weights = p * p * tau, information.abs()
    of_mean = (sizes * weights).sum(-1, True)
    curvature = torch.add(of_mean, (weights * weights).sum(-1, True), alpha=2)
    # The 1s make the share whole at p = 0, where there is nothing to stretch yet.
    assumed = sizes.sum(-1, True) * weights.mean(-1, True)
    return slope, curvature, (of_mean + 1) / (assumed + 1)


def amplitude_step(z: Estimate, p: Tensor, tau: Tensor, gain: Tensor | None) -> Tensor:
    """The part of a Newton step in log-amplitude that the layer would leave, times a learned gain.

    `z` is the channel's answer to the message (p, τ). The step has shape (..., 1).
    """
    if z.information is None:  # Each entry has a τ of its own, so the layer leaves nothing.
        return torch.zeros_like(tau[..., :1])
    slope, curvature, taken = slopes_in_scale(p, tau, z.step, z.information().expand(z.step.shape))
    step = slope / (curvature + 1) * (1 - taken).relu()  # The 1 is for a y that tells no size.
    return (step if gain is None else gain * step).clamp(-_LONGEST_STEP, _LONGEST_STEP)


def stretched(messages: Messages, log_factor: Tensor) -> Messages:
    """The messages of a signal that is exp(log_factor) times as large."""
    (r, gamma, p, tau), factor = messages, log_factor.exp()
    square = factor * factor
    return Messages(r * factor, gamma / square, p * factor, tau / square)
