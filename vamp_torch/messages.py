"""Gaussian messages, the rule that turns an estimate into a message, and its safeguards."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .support.cpu import constant, mean_of
from .support.special import abs2


class Messages(NamedTuple):
    """What passes between layers: x ≈ N(r, 1 / gamma), and z ≈ N(p, 1 / tau).

    Attributes:
        r: The mean of the message on x, (..., N).
        gamma: Its precision, (..., 1); or (..., N) with `precisions="entry"` or "block".
        p: The mean of the message on z = A x, (..., M).
        tau: Its precision, (..., 1); or (..., M).

    Examples:
        >>> net, y = vt.VAMP(torch.randn(6, 4), vt.Laplace(1.0), 0.1), torch.randn(6)
        >>> halfway = net.infer(y, iterations=10).messages
        >>> torch.allclose(net.infer(y, iterations=10, init=halfway).mean, net(y))
        True
    """

    r: Tensor
    gamma: Tensor
    p: Tensor
    tau: Tensor


class Estimate(NamedTuple):
    """An estimator's answer to a message r, where α is the mean of ∂mean/∂r.

    Computing `step` and `odds` by subtraction would lose their digits when α is near 1, so each
    estimator supplies them itself.
    """

    mean: Tensor
    step: Tensor  # mean - r
    odds: Tensor  # (1 - α) / α
    rounding: Tensor | None = None  # The variance of the rounding error in the mean.
    information: Callable[[], Tensor] | None = None  # Gives each entry's own 1 - α, if asked.
    slopes: Sequence[Any] = ()  # Of each factor on x, for the step in amplitude.


class LearnedFactors(NamedTuple):
    """One layer's learned departures from the paper.

    The first four multiply the outgoing precisions, the next four the Onsager terms of the outgoing
    means, and the last the step in amplitude. The two dampings take the place of the layer's own.
    """

    gamma2: Tensor
    tau2: Tensor
    gamma1: Tensor
    tau1: Tensor
    r2: Tensor
    p2: Tensor
    r1: Tensor
    p1: Tensor
    x_damping: Tensor
    z_damping: Tensor
    amplitude: Tensor | None = None


class Measurements(NamedTuple):
    """y as `Channel.prepare` left it, with whatever else a network hands its layer."""

    y: Tensor
    mask: Tensor | None = None
    projected: Tensor | None = None  # Uᴴ y, for Algorithm 1.
    learned: LearnedFactors | None = None

    def for_signals(self, index: Tensor) -> "Measurements":
        """Some rows of a batch that has one axis."""
        mask = None if self.mask is None else self.mask.expand(self.y.shape)[index]
        projected = None if self.projected is None else self.projected[index]
        return Measurements(self.y[index], mask, projected)


def bounded(value: Tensor) -> Tensor:
    """Clamp a positive value so that its square, which its gradient involves, cannot overflow."""
    return value.clamp(1e-100, 1e100) if value.dtype is torch.float64 else value.clamp(1e-19, 1e19)


def precision_ratio(gamma: Tensor, tau: Tensor) -> Tensor:
    """γ / τ for the linear step, clamped against overflow."""
    ratio = gamma / tau
    return ratio.clamp(1e-99, 1e150) if ratio.dtype is torch.float64 else ratio.clamp(1e-18, 3e28)


def odds_of(alpha: Tensor, complement: Tensor) -> Tensor:
    """(1 - α) / α.

    `complement` is 1 - α. A wrong or non-log-concave model can give α > 1, and so a negative
    outgoing precision. Its absolute value is used then.
    """
    return complement.abs() / bounded(alpha)


def extrinsic(
    estimate: Estimate, precision: Tensor, factors: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The outgoing message: (mean - α r) / (1 - α), with precision γ (1 - α) / α.

    Learned `factors` multiply that precision, and the Onsager term α (mean - r) / (1 - α).
    """
    odds = bounded(estimate.odds)
    outgoing = precision * odds
    if factors is not None:
        outgoing, odds = outgoing * factors[0], odds / factors[1]
    outgoing = bounded(outgoing)
    if estimate.rounding is not None:  # Add the rounding error to the message's variance.
        outgoing = outgoing / torch.addcmul(constant(1, outgoing), outgoing, estimate.rounding)
    return torch.addcdiv(estimate.mean, estimate.step, odds), outgoing


def summarise(
    precision: Tensor, mean: Tensor, variance: Tensor, step: Tensor, shrink: Tensor | None = None
) -> Estimate:
    """The estimate of a denoiser. `shrink` is 1 - precision · variance, if known directly."""
    eps = torch.finfo(precision.dtype).eps
    rounding = mean_of(abs2(mean.detach())) * constant(eps * eps, precision)
    alpha = mean_of(precision * variance)
    # A threshold has α = (entries passed) / N, and α = 0 or 1 would give an infinite or zero
    # precision. In those two cases α is moved inwards by 1 / (2N).
    half_entry = constant(0.5 / mean.shape[-1], alpha)
    if shrink is None:
        complement = constant(1, alpha) - alpha
        complement = complement.where(complement.abs() > constant(8 * eps, alpha), half_entry)
    else:
        complement = mean_of(shrink)
    alpha = alpha.abs()
    alpha = alpha.where(alpha + rounding > constant(0, alpha), half_entry)

    def information() -> Tensor:
        return 1 - precision * variance if shrink is None else shrink

    return Estimate(mean, step, odds_of(alpha, complement), rounding, information)


def summarise_entries(
    precision: Tensor, mean: Tensor, variance: Tensor, step: Tensor, shrink: Tensor | None = None
) -> Estimate:
    """As `summarise`, but each entry keeps its own α = precision · variance.

    An entry between two modes has α > 1, and so a negative outgoing precision. A tenth of its
    magnitude is used: the mean is still matched, and the variance nearly as far as it can be.
    """
    eps = torch.finfo(precision.dtype).eps
    alpha = (precision * variance).expand(mean.shape)
    complement = 1 - alpha if shrink is None else shrink
    odds = torch.maximum(complement, -0.1 * complement) / bounded(alpha)
    return Estimate(mean, step, odds.clamp_min(eps**0.7), abs2(mean.detach()) * (eps * eps))


def blend(
    weight: Tensor, mean: Tensor, precision: Tensor, old_mean: Tensor, old_precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Damp a message in its natural parameters: γ ← d γ_new + (1 - d) γ_old, and likewise γ r.

    An old message of low precision therefore hardly moves the mean.
    """
    fresh = weight * precision
    # A learned d > 1 makes the old term negative. This bound keeps the total positive.
    kept = torch.addcmul(old_precision, weight, old_precision, value=-1)
    kept = torch.maximum(kept, fresh * constant(-0.5, fresh))
    total = fresh + kept
    share = kept / total
    if mean.dtype is old_mean.dtype is share.dtype:  # One pass fewer, which needs one dtype.
        return torch.lerp(mean, old_mean, share), total
    return torch.addcmul(mean, old_mean - mean, share), total


def damp(weight: Tensor, fresh: Messages, old: Messages, on_z: Tensor | None = None) -> Messages:
    r, gamma = blend(weight, fresh.r, fresh.gamma, old.r, old.gamma)
    weight = weight if on_z is None else on_z
    return Messages(r, gamma, *blend(weight, fresh.p, fresh.tau, old.p, old.tau))


def direct_where_hooks_only_watch(
    direct: Estimate, hooked: Estimate, outputs: Sequence[Tensor], unhooked: Sequence[Tensor]
) -> Estimate:
    """For each signal, the estimate from a hooked call, or the direct one if no hook changed it.

    So a hook that only watches changes no digit. Gradients pass through the hooked call.
    """
    same = ((outputs[0] == unhooked[0]) & (outputs[1] == unhooked[1])).all(-1, keepdim=True)

    def merged(exact: Tensor, general: Tensor) -> Tensor:
        return torch.where(same, exact.detach() + (general - general.detach()), general)

    assert hooked.rounding is not None
    rounding = torch.where(same, 0 if direct.rounding is None else direct.rounding, hooked.rounding)
    mean, step, odds = map(merged, direct[:3], hooked[:3])
    return Estimate(mean, step, odds, rounding, hooked.information)
