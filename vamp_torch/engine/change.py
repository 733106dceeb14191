"""How far an iteration has moved the messages of each signal."""

import torch
from torch import Tensor

from ..messages import Messages
from ..support.special import abs2
from .loop import Iteration

_AS_GOOD_AS_ZERO = 1e-6  # A mean of fewer deviations is 0, whose relative change means nothing.


def change_in(now: Iteration, fresh: Messages, old: Messages) -> Tensor:
    """The relative change, with r in the units that γ is in: those of normalised columns."""
    layer = now.layer
    units = layer.precision_rule.of_x(torch.ones_like(fresh.gamma), now.problem.operator).sqrt()
    fresh, old = (each._replace(r=each.r * units) for each in (fresh, old))
    if layer.update_rule.settles_on_x:
        # An image's flat level says nothing of how well its details have settled.
        level = old.r.mean(-1, keepdim=True)
        old = old._replace(r=old.r - level)
        fresh = old._replace(r=fresh.r - level, gamma=fresh.gamma)
    return (_scale_free_change if now.is_scale_free else _relative_change)(fresh, old)


def undamped_change(now: Iteration, fresh: Messages, old: Messages) -> Tensor:
    """The change that a layer would have made without its own damping."""
    return change_in(now, fresh, old) / now.layer.damping_beside(fresh.gamma).detach()


def _relative_change(fresh: Messages, old: Messages) -> Tensor:
    """For each signal, the largest relative change in r, in p, or in their standard deviations.

    r alone would not do: with equal singular values it changes only in every second iteration.
    """

    def change(mean: Tensor, precision: Tensor, old_mean: Tensor, old_precision: Tensor) -> Tensor:
        # Each entry counts by its precision, since a vague one may be far off and do no harm.
        level = precision.mean(-1, keepdim=True)

        def norm(values: Tensor) -> Tensor:
            squares = abs2(values) if precision.shape[-1] == 1 else abs2(values) * precision / level
            return squares.mean(-1, keepdim=True).sqrt()

        size, moved, deviation = norm(mean), norm(mean - old_mean), level.rsqrt()
        spread = norm(precision.rsqrt() - old_precision.rsqrt())
        return torch.maximum(
            moved / (size + _AS_GOOD_AS_ZERO * deviation), spread / (size + deviation)
        )

    with torch.no_grad():
        on_x = change(fresh.r, fresh.gamma, old.r, old.gamma)
        return torch.maximum(on_x, change(fresh.p, fresh.tau, old.p, old.tau))


def _scale_free_change(fresh: Messages, old: Messages) -> Tensor:
    """`_relative_change`, once the old messages are brought to the scale of the fresh ones."""
    energy, old_energy = ((abs2(m.p) + 1 / m.tau).sum(-1, keepdim=True) for m in (fresh, old))
    gain = energy / old_energy
    r, p = old.r * gain.sqrt(), old.p * gain.sqrt()
    return _relative_change(fresh, Messages(r, old.gamma / gain, p, old.tau / gain))
