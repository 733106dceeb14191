"""Whether a run has diverged, and whether its result fits its dtype."""

import torch
from torch import Tensor

from ..channels.base import Channel
from ..messages import Measurements, bounded
from ..results import Iterate
from ..support.cpu import constant, mean_of
from ..support.special import abs2
from .loop import Run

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


@torch.no_grad()
def has_diverged(estimate: Tensor, run: Run) -> Tensor:
    """For each signal, as (..., 1), by how r moved in the last iteration.

    In a sound run, two r differ by no more than their own noise. A swing may claim so much noise
    that it is no such jump, and is then caught if it leaves the estimate worse than zero.
    """
    (layer,), _, operator, data = run.problem
    precision, before = (
        layer.precision_rule.of_x(m.gamma, operator) for m in (run.messages, run.old)
    )
    change, energy = abs2(run.messages.r - run.old.r), abs2(estimate)
    if precision.shape[-1] == 1:
        change, energy = mean_of(change), mean_of(energy)
    over_noise = mean_of(change / (precision.reciprocal() + before.reciprocal()))
    share = (change * precision).sum(-1, True) / (energy * precision).sum(-1, True)
    first, second = (
        (over_noise > constant(times, share)) & (share > constant(least, share))
        for times, least in _JUMPS
    )
    channel = layer.channel
    # Only under additive noise, and for MAP estimates, is the fit to y the cost of the problem.
    if not ((channel.is_additive or channel.is_map) and channel.provides("log_partition")):
        return first | second
    swings = share > constant(_LEAST_SWING, share)
    return first | second | (swings & _is_worse_than_zero(operator(estimate), channel, data))


def _is_worse_than_zero(z: Tensor, channel: Channel, data: Measurements) -> Tensor:
    """For each signal, whether z explains y worse than zero does, given an error of its size."""
    tau = bounded(1 / abs2(z).mean(-1, keepdim=True))
    of_z, of_zero = (channel.log_evidence(p, tau, data.y, data.mask) for p in (z, 0 * z))
    return (of_z - of_zero).sum(-1, keepdim=True) < 0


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
