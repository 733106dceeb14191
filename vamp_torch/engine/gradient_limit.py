"""A ceiling on the gradient that passes back through a very deep network.

When VAMP does not converge, each layer amplifies small changes in its input, so the gradient grows
exponentially with depth and overflows. This clips each signal's gradient between layers. The
gradients of a converging run lie many orders of magnitude below the ceiling.
"""

from typing import Any

import torch
from torch import Tensor

from ..messages import Messages

_SAFE_DEPTH = 20


class _Limit(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*messages: Tensor) -> tuple[Tensor, ...]:
        return tuple(part.clone() for part in messages)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[1], inputs[3])
        ctx.save_for_forward(inputs[1], inputs[3])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        return tangents

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        gamma, tau = (precision.detach() for precision in ctx.saved_tensors)
        # To be free of units, the size is that of ∂L/∂r / √γ, γ ∂L/∂γ, ∂L/∂p / √τ and τ ∂L/∂τ.
        units = gamma.rsqrt(), gamma, tau.rsqrt(), tau
        pairs = zip(gradients, units, strict=True)
        size = torch.cat([(g.detach().abs() * unit).amax(-1, True) for g, unit in pairs], -1)
        ceiling = 1e60 if gamma.dtype == torch.float64 else 1e12
        scale = ceiling / size.amax(-1, keepdim=True).clamp_min(ceiling)
        return tuple(gradient * scale for gradient in gradients)


def is_deep(iterations: int, start: Messages, warm: bool) -> bool:
    """Whether gradients may pass through enough layers to overflow.

    A warm start that carries a gradient continues a run of unknown length.
    """
    return iterations > _SAFE_DEPTH or (warm and start.r.requires_grad)


def limit_gradient(messages: Messages) -> Messages:
    """The same messages; a signal's gradient is scaled down only if it is past the ceiling."""
    if torch.compiler.is_compiling() or not messages.r.requires_grad:
        return messages
    return Messages(*_Limit.apply(*messages))
