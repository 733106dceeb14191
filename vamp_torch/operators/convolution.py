"""A periodic blur whose kernel trains."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..support.checks import as_finite, as_shape, dtype_for, require, takes_arrays
from ..support.parameters import unpack
from ..support.special import abs2
from .base import Operator
from .transforms import Fourier


class LearnedConvolution(Operator):
    """What `CircularConvolution` gives for a kernel that requires grad. It reads it at each use."""

    kernel: Tensor

    def __init__(
        self, kernel: Any, signal_shape: Sequence[int] | int, *, dtype: torch.dtype | None = None
    ) -> None:
        kernel, shape, dtype = checked_kernel(kernel, signal_shape, dtype)
        super().__init__((math.prod(shape),) * 2, dtype, kernel.device)
        self.signal_shape, self.fourier = shape, Fourier(shape)
        if kernel.requires_grad and not isinstance(kernel, nn.Parameter):
            self.register_buffer("kernel", kernel)
        else:
            self.kernel = kernel if kernel.requires_grad else nn.Parameter(kernel.clone())

    @property
    def response(self) -> Tensor:
        return response_of(self.kernel.to(self.dtype), self.signal_shape)

    def _filtered(self, x: Tensor, gains: Tensor) -> Tensor:
        filtered = self.fourier.adjoint(gains * self.fourier(x))
        return filtered if x.is_complex() or self.is_complex else filtered.real

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        return self._filtered(x, self.response)

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return self._filtered(z, self.response.conj())

    def spectrum(self) -> tuple[Tensor, None]:
        return abs2(self.response), None

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        response = self.response
        return self._filtered(projected - self(r), response.conj() / (abs2(response) + ratio))

    def arguments(self) -> dict[str, Any]:
        # `torch.save` refuses a complex tensor beside a real view of it.
        return super().arguments() | {"kernel": self.kernel.clone()}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (packed := state.get(f"{prefix}packed_kernel")) is not None:  # A fixed convolution's.
            for key in [key for key in state if key.startswith(prefix)]:
                del state[key]
            state[f"{prefix}kernel"] = unpack(packed)
        super()._load_from_state_dict(state, prefix, *rest)


def checked_kernel(
    kernel: Any, signal_shape: Sequence[int] | int, dtype: torch.dtype | None
) -> tuple[Tensor, tuple[int, ...], torch.dtype]:
    kernel, shape = as_finite("kernel", kernel), as_shape("signal_shape", signal_shape)
    if kernel.ndim != len(shape) or any(k > n for k, n in zip(kernel.shape, shape, strict=True)):
        raise ValueError(f"A kernel of shape {tuple(kernel.shape)} does not fit in {shape}.")
    require((kernel != 0).any(), "The kernel is all zeros, so y says nothing about x.")
    return kernel, shape, dtype_for("The kernel", kernel, dtype)


def response_of(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The gain at each frequency, flattened."""
    ends = [end for k, n in zip(kernel.shape[::-1], shape[::-1], strict=True) for end in (0, n - k)]
    padded, axes = nn.functional.pad(kernel, ends), tuple(range(len(shape)))
    return torch.fft.fftn(padded.roll([-(size // 2) for size in kernel.shape], axes)).flatten()
