"""Whether a result can be trusted: it is finite, has not diverged, and fits its dtype."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..channels.base import Channel
from ..messages import Measurements, bounded
from ..operators.base import Operator
from ..results import ConvergenceWarning, Iterate
from ..support.cpu import constant, mean_of
from ..support.options import Message, Option
from ..support.readback import fails, readable
from ..support.special import abs2

# Until the third iteration, the messages still have the arbitrary scale of the paper's start.
FIRST_JUDGED_ITERATION = 3
# r has jumped if its change has so many times the variance of its noise, and so large a share of
# the estimate's energy. Either pair will do. Sound runs on the paper's problem stay below both.
_JUMPS = (4, 0.4), (1e3, 0.02)
_LEAST_SWING = 0.02  # Of the estimate's energy: a smaller change of r is no divergence.
# The size of r up to which, and down to whose inverse, no safeguard against overflow binds.
_REACH = {torch.float32: 1e7, torch.float64: 1e42}
_MOST_ROUNDING = 3e-3  # Of a variance. So much more noise moves an estimate by under -45 dB.
_WIDE_DISAGREEMENT = 1e3  # In deviations. Rounding alone gives up to about a hundred.
DIVERGED = (
    "VAMP has diverged on at least one signal: its estimate may be worse than zero. A is probably "
    "far from rotationally invariant, or the model is wrong. Use vamp_torch.solve(A, y, prior, "
    "channel), which handles any matrix."
)
_IF_NOT_FINITE = (
    "Check that the parameters are finite and that a prior or channel of your own gives finite "
    "moments; then try vamp_torch.solve, or float64."
)


class LastStep(NamedTuple):
    """How r moved in the last iteration, for each signal, of shape (..., 1)."""

    swings: Tensor  # Its change is a fair share of the estimate.
    jumps: Tensor  # And more than noise: in a sound run, two r differ by no more than their own.

    @classmethod
    def of(
        cls, estimate: Tensor, r: Tensor, precision: Tensor, old_r: Tensor, old_precision: Tensor
    ) -> "LastStep":
        change, energy = abs2(r - old_r), abs2(estimate)
        if precision.shape[-1] == 1:
            change, energy = mean_of(change), mean_of(energy)
        over_noise = mean_of(change / (precision.reciprocal() + old_precision.reciprocal()))
        share = (change * precision).sum(-1, True) / (energy * precision).sum(-1, True)
        first, second = (
            (over_noise > constant(times, share)) & (share > constant(least, share))
            for times, least in _JUMPS
        )
        return cls(share > constant(_LEAST_SWING, share), first | second)


def is_worse_than_zero(
    estimate: Tensor, operator: Operator, channel: Channel, data: Measurements
) -> Tensor:
    """For each signal, whether A x̂ explains y worse than zero does, given an error of its size.

    That is tested where it is the cost of the problem: under additive noise, and for MAP estimates.
    """
    if not ((channel.is_additive or channel.is_map) and channel.provides("log_partition")):
        return estimate.new_zeros((), dtype=torch.bool)
    z = operator(estimate)
    tau = bounded(1 / abs2(z).mean(-1, keepdim=True))
    of_z, of_zero = (channel.log_evidence(p, tau, data.y, data.mask) for p in (z, 0 * z))
    return (of_z - of_zero).sum(-1, keepdim=True) < 0


def check_result(
    estimate: Tensor,
    step: LastStep | None = None,
    is_worse: Callable[[], Tensor] | None = None,
    is_trusted: Tensor | None = None,
) -> bool:
    """Raise if the estimate is not finite, and warn of divergence.

    A run that has settled costs one read of the device, which also serves the caller's own test,
    `is_trusted`; the answer is then True. Only if it still swings is `is_worse` called, which
    catches the swings that claim so much noise that they are no jump.
    """
    # Only finite values cancel, and this is many times quicker than `isfinite`.
    is_fine = (estimate - estimate).sum().logical_not()
    is_sound = is_fine if step is None else is_fine & ~step.swings.any()
    if not fails(is_sound if is_trusted is None else is_sound & is_trusted):
        return True
    if fails(is_fine):
        raise FloatingPointError(
            Message("The estimate is not finite. ", Option("finite estimate", text=_IF_NOT_FINITE))
        )
    if (
        step is not None
        and is_worse is not None
        and fails(~(step.jumps | (step.swings & is_worse())))
    ):
        warnings.warn(DIVERGED, ConvergenceWarning, stacklevel=3)
    return False


@torch.no_grad()
def fits_dtype(last: Iterate, precision: Tensor) -> Tensor:
    """For each signal, whether no safeguard against overflow or rounding has changed the answer.

    No message may be more precise than its own rounding. With no noise that limit is reached and
    does no harm. It does if the prior and y disagree widely, since it then sets their balance.
    """
    r, gamma, _, _ = last.messages
    reach, size = _REACH[gamma.dtype], r.abs().amax(-1)
    is_sharp = gamma.amax(-1) > reach**2
    is_in_range = (size < 100 * reach) & ((size > 1 / reach) | (size == 0) | ~is_sharp)
    on_x, on_z = (
        abs2(mean * torch.finfo(gamma.dtype).eps).sum(-1) > _MOST_ROUNDING * variance.sum(-1)
        for mean, variance in (
            (last.mean, 1 / precision.expand(r.shape)),
            (last.z_mean, last.z_variance),
        )
    )
    disagrees = (abs2(last.mean - r) * precision).mean(-1) > _WIDE_DISAGREEMENT**2
    return is_in_range & ~((on_x | on_z) & disagrees)


def advice_for(
    converged: Tensor, change: Tensor, fitting: Tensor, count: int, adaptive: bool
) -> str:
    verdicts, changes = readable(converged), readable(change)
    if verdicts is None or changes is None or verdicts.all():
        return ""
    remedies = ["more iterations"]
    if fails(fitting):
        remedies = [f"other units or float64, since {change.dtype} cannot hold values of this size"]
    if not adaptive:
        remedies.append("adaptive damping, or a damping of 0.7")
    if change.dtype != torch.float64:
        remedies.append("float64, for a tolerance below 1e-5")
    remedies += ["vamp_torch.solve, which handles any matrix", "another prior or channel"]
    return (
        f"{int((~verdicts).sum())} of {verdicts.numel()} signals did not converge in {count} "
        f"iterations; the largest relative change was {float(changes.max()):.1e}. "
        f"Try: {'; '.join(remedies)}."
    )
