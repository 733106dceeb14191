"""What differs under the transforms of `torch.func`."""

from collections.abc import Callable
from typing import Any

import torch
import torch.utils.checkpoint
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether this runs within a transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001


def has_derivatives(tensor: torch.Tensor) -> bool:
    is_tracked = tensor.requires_grad and torch.is_grad_enabled()
    return is_tracked or forward_ad.unpack_dual(tensor).tangent is not None


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call that the backward pass repeats, to save memory; but `torch.func` forbids that."""
    if is_transformed() or not torch.is_grad_enabled():
        return function(*arguments)
    return torch.utils.checkpoint.checkpoint(function, *arguments, use_reentrant=False)
