"""Whether one prediction of the measurements beats another by more than luck."""

from collections.abc import Callable

from torch import Tensor

# The gain must pass so many standard errors, and then so many nats. The first is a one-sided test
# at 5%. The second allows for the parameters that were tuned.
_STANDARD_ERRORS, LEAST_NATS = 1.64, 1.0
_WORST_LOSS = 5.0  # In nats: one wild measurement must not outweigh all the others.


def significance_of(
    gains: Tensor, counts: Tensor, pooled: Callable[[Tensor], Tensor] = lambda sums: sums
) -> Tensor:
    """A paired test, since each measurement is predicted both ways. Above 1, the gain is real."""
    gains = gains.nan_to_num(-_WORST_LOSS).clamp_min(-_WORST_LOSS)
    total = gains.sum(-1, keepdim=True)
    deviations = (gains - total / counts.sum(-1, keepdim=True).clamp_min(1)) * counts
    error = pooled(deviations.square().sum(-1, keepdim=True)).sqrt()
    return (pooled(total) / (_STANDARD_ERRORS * error + LEAST_NATS))[..., 0]
