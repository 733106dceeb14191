"""The first two derivatives of a part's log-evidence in one of its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..channels.base import Channel
from ..denoiser import over_groups
from ..support.modules import substitute, viewed
from ..support.readback import fails

_SPACING = 0.02  # Of the differences that stand in where autograd fails: a bias of under 1e-4.


class Slopes(NamedTuple):
    """The first and second derivative, each of shape (..., 1)."""

    first: Tensor
    second: Tensor


def slopes_in(
    part: Any, name: str, direction: Tensor, message: tuple[Tensor, ...], mask: Tensor | None
) -> Slopes:
    """The derivatives as `raw_<name>`, which has a value for each signal, moves along `direction`.

    They come from the part's own formulas if it has them, and otherwise from autograd. A
    `log_partition` that autograd cannot follow, such as one through NumPy, gets differences.
    """
    is_channel = isinstance(part, Channel)
    if part.provides("evidence_slopes"):
        first, second = part.evidence_slopes(name, *message)
        if is_channel and mask is not None:
            first, second = first * mask, second * mask
        return Slopes(first.sum(-1, True) * direction, second.sum(-1, True) * direction**2)

    with torch.inference_mode(False):
        part, direction = _recordable_part(part), _recordable(direction)
        message = tuple(map(_recordable, (*message, mask) if is_channel else message))
        raw = part.raw(name)

        def evidence(step: Tensor) -> Tensor:
            step = step.unsqueeze(-1) if part.has_components else step
            substitute(part, f"raw_{name}", raw + step * direction)
            return (part.log_evidence if is_channel else part.log_partition)(*message)

        zero = torch.zeros_like(message[0][..., :1].real)
        slopes = _by_autograd(evidence, zero) or _by_differences(evidence, zero)
    return Slopes(*(over_groups(torch.sum, s, getattr(part, "group_size", 1)) for s in slopes))


def _by_autograd(evidence: Callable[[Tensor], Tensor], zero: Tensor) -> Slopes | None:
    """Signals do not depend on each other's parameters, so one pass serves them all."""
    try:
        with torch.enable_grad():
            step = zero.clone().requires_grad_()
            (first,) = torch.autograd.grad(evidence(step).sum(), step, create_graph=True)
            (second,) = torch.autograd.grad(first.sum(), step)
    except RuntimeError:
        return None
    return None if fails((first + second).isfinite()) else Slopes(first.detach(), second)


@torch.no_grad()
def _by_differences(evidence: Callable[[Tensor], Tensor], zero: Tensor) -> Slopes:
    here = evidence(zero)
    down, up = ((evidence(zero + step) - here).sum(-1, True) for step in (-_SPACING, _SPACING))
    return Slopes((up - down) / (2 * _SPACING), (up + down) / _SPACING**2)


def _recordable(tensor: Any) -> Any:
    """Autograd cannot keep a tensor that was made in inference mode, but it can keep a copy."""
    return tensor.clone() if tensor is not None and tensor.is_inference() else tensor


def _recordable_part(part: nn.Module) -> Any:
    tensors = *part.named_parameters(recurse=False), *part.named_buffers(recurse=False)
    children = {name: _recordable_part(child) for name, child in part.named_children()}
    return viewed(part, **children, **{name: _recordable(tensor) for name, tensor in tensors})


class Residuals(NamedTuple):
    """What y says of each entry of z beyond the message N(p, 1 / τ), in the message's deviations.

    If the message and the channel are right, `score` has a mean of 0 and a mean square that is the
    mean of `information`. Both are 0 where y is missing.
    """

    score: Tensor  # √τ (ẑ - p), the slope of the log-evidence in p.
    information: Tensor  # 1 - τ Var[z], its negative curvature.

    @classmethod
    def of(
        cls, channel: Channel, p: Tensor, tau: Tensor, y: Tensor, mask: Tensor | None
    ) -> "Residuals":
        mean, variance = channel.posterior(p, tau, y, mask, hooks=False)
        return cls((mean - p) * tau.sqrt(), (1 - tau * variance).expand(mean.shape))
