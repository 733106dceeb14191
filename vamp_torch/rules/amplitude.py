"""A Newton step in the size of the signal, which is the direction that VAMP finds most slowly.

One shared τ takes every measurement to be equally informative. But one that is far from its
threshold says nothing, and those are the ones that move most when x grows. So along x itself, the
linear step goes a small share of the way that it should.
"""

import torch
from torch import Tensor

from ..messages import Estimate, Messages
from ..support.cpu import constant, mean_of

_LONGEST_STEP = 0.7  # A factor of 2. The evidence is far from quadratic over a wider range.

Slopes = tuple[Tensor, Tensor] | None  # The slope and the curvature in log-amplitude, if known.


def _sum(left: Tensor, right: Tensor, precision: Tensor) -> Tensor:
    """Σ precision · Re(conj(left) · right). A shared precision costs no pass over the entries."""
    terms = (left.conj() * right).real if left.is_complex() else left * right
    if precision.shape[-1] == 1:
        return terms.sum(-1, True) * precision
    return (terms * precision).sum(-1, True)


def slopes_in_scale(
    p: Tensor, tau: Tensor, z: Tensor, step: Tensor, information: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The channel's log-evidence as the message becomes N(c p, c² / τ), for each real part.

    Args:
        p: The mean of the message on z.
        tau: Its precision.
        z: The posterior mean.
        step: z - p.
        information: 1 - τ Var[z], for each entry.

    Returns:
        The slope in log c; its expected curvature; and the curvature that a shared τ assumes. The
        second over the third is how much of a Newton step the layer takes by itself.
    """
    total = information.sum(-1, True)
    if p.is_complex():  # y may tell of one part alone, and the step then lies along that part.
        p = (p * step.detach().sgn().conj()).real * 2**0.5
    sizes = p * tau * p
    curvature = (torch.add(sizes, information, alpha=2) * information).sum(-1, True).abs()
    assumed = mean_of(sizes) * total
    return _sum(z, step, tau) - total, curvature, assumed


def slopes_of_prior(x: Estimate, gamma: Tensor) -> Slopes:
    """Those of a prior that treats each entry apart, from its answer x at the precision γ."""
    if x.information is None:
        return None
    size = constant(x.mean.shape[-1], gamma)
    slope = torch.addcdiv(_sum(x.mean, x.step, gamma), size, x.odds + constant(1, gamma))
    return slope, _sum(x.mean, x.mean * x.information(), gamma).abs()


def slopes_of_observation(x: Tensor, variance: Tensor, centre: Tensor, t: Tensor) -> Slopes:
    """Those of the likelihood N(centre; x, 1 / t), at an estimate with this variance."""
    blur = (t * variance).expand(x.shape).sum(-1, True)
    return _sum(x, centre - x, t) - blur, _sum(x, x, t)


def amplitude_step(x: Estimate, z: Estimate, p: Tensor, tau: Tensor, gain: Tensor | None) -> Tensor:
    """The part of a Newton step in log-amplitude that the layer would leave, of shape (..., 1).

    Args:
        x: The prior's answer. With the slopes of all factors on x, the step is 0 at VAMP's fixed
            points. A prior that couples the entries has an unknown curvature, and is left out.
        z: The channel's answer to the message (p, τ).
        p: That message's mean.
        tau: Its precision.
        gain: A learned factor on the step.
    """
    if z.information is None:  # Each entry has a τ of its own, so the layer leaves nothing.
        return torch.zeros_like(tau[..., :1])
    information, one = z.information(), constant(1, tau)
    if information.shape[-1] == 1:
        information = information.expand(z.step.shape)
    slope, curvature, assumed = slopes_in_scale(p, tau, z.mean, z.step, information)
    left = (assumed - curvature).relu_() / torch.maximum(assumed, one)
    for own_slope, own_curvature in filter(None, x.slopes):
        if p.is_complex() and not x.mean.is_complex():  # Those of z count one of its two parts.
            own_slope, own_curvature = own_slope / 2, own_curvature / 2
        slope, curvature = slope + own_slope, curvature + own_curvature
    step = slope * left / (curvature + one)  # The 1 is for a y that tells no size.
    return (step if gain is None else gain * step).clamp(-_LONGEST_STEP, _LONGEST_STEP)


def stretched(messages: Messages, log_factor: Tensor) -> Messages:
    """The messages of a signal that is exp(log_factor) times as large."""
    (r, gamma, p, tau), factor = messages, log_factor.exp()
    square = factor * factor
    return Messages(r * factor, gamma / square, p * factor, tau / square)
