"""Masks, Fourier samples and convolutions of flattened arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.checks import as_mask, fixed, real_dtype, require
from ..support.floats import doubled
from ..support.parameters import pack, unpack
from .convolution import LearnedConvolution, checked_kernel, response_of
from .svd import AS_A_TENSOR, Factored
from .transforms import Adjoint, Chain, Fourier, Hartley, Scatter, Transform


def _kept(mask: Tensor) -> Scatter:
    require(mask.any(), "The mask keeps no entry, so y says nothing about x.")
    return Scatter(mask.flatten().nonzero()[:, 0], mask.numel())


class Mask(Factored):
    """A x = x[mask]: the entries of a flattened array at which the mask is true.

    Args:
        mask: Booleans, in the shape of the array.
        dtype: The dtype to run in; torch's default unless given.

    Examples:
        >>> vt.Mask([[True, False], [False, True]])(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([1., 4.])
    """

    mask: Tensor

    def __init__(self, mask: Any, *, dtype: torch.dtype | None = None) -> None:
        mask = as_mask(mask)
        kept = _kept(mask)
        shape = len(kept.index), mask.numel()
        super().__init__(Transform(), torch.ones(shape[0]), kept, shape, dtype, mask.device)
        self.register_buffer("mask", mask.clone())


class MaskedFourier(Factored):
    """A x = fftn(x, norm="ortho")[mask], for flattened arrays of the mask's shape.

    Args:
        mask: True at the frequencies that are sampled. Frequency 0 comes first.
        dtype: Complex unless given. With a real one x is real, and y lists the real and the
            imaginary part of each sample in turn.

    Examples:
        >>> vt.MaskedFourier([True, False, False, False])(torch.ones(4))
        tensor([2.+0.j])
    """

    mask: Tensor

    def __init__(self, mask: Any, *, dtype: torch.dtype | None = None) -> None:
        mask, dtype = as_mask(mask), dtype or torch.get_default_dtype().to_complex()
        kept, fourier = _kept(mask), Fourier(tuple(mask.shape))
        samples = Chain(Adjoint(kept), fourier)
        if dtype.is_complex:
            U, s, V = Transform(), torch.ones(len(kept.index)), Chain(Adjoint(fourier), kept)
        else:
            # A real x has one value for each pair of opposite frequencies.
            axes = tuple(range(mask.ndim))
            squares = (doubled(mask) + mask.flip(axes).roll([1] * mask.ndim, axes)) / 2
            s, V = squares[squares > 0].sqrt(), Chain(Hartley(fourier.shape), _kept(squares > 0))
            U = Chain(_Interleaved(samples), V, _Diagonal(1 / s))
        shape = len(kept.index) * (1 if dtype.is_complex else 2), mask.numel()
        super().__init__(U, s, V, shape, dtype, mask.device)
        self.register_buffer("mask", mask.clone())


class CircularConvolution(Factored):
    """A periodic blur of flattened arrays: (A x)[n] = Σₖ kernel[k] x[n - k + centre].

    Args:
        kernel: With as many axes as the array. Its centre is its entry at size // 2 along each, as
            in `scipy.ndimage.convolve`. If it requires grad, it is held as it is, and so trains.
        signal_shape: The shape of the array.
        dtype: The dtype to run in; the kernel's own unless given.

    Examples:
        >>> blur = vt.CircularConvolution(torch.ones(3), signal_shape=4)
        >>> blur(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([7., 6., 9., 8.])
    """

    packed_kernel: Tensor

    def __init__(
        self, kernel: Any, signal_shape: Sequence[int] | int, *, dtype: torch.dtype | None = None
    ) -> None:
        kernel, shape, dtype = checked_kernel(kernel, signal_shape, dtype)
        kernel = fixed("A subclass's kernel", kernel, AS_A_TENSOR)
        response = response_of(doubled(kernel), shape)
        s = response.abs() * (response.abs() > 1e-14 * response.abs().max())
        phases = _Diagonal(torch.where(s > 0, response.sgn(), 1))
        fourier, size = Fourier(shape), math.prod(shape)
        V: Transform = Adjoint(fourier) if dtype.is_complex else Hartley(shape)
        filtered = Chain(Adjoint(fourier), phases)
        U = filtered if dtype.is_complex else Chain(_Real(Chain(filtered, fourier)), V)
        super().__init__(U, s, V, (size, size), dtype, kernel.device)
        self.signal_shape = shape
        self.register_buffer("packed_kernel", pack(kernel).to(real_dtype(dtype), copy=True))

    # Wrapped, so that help() shows the arguments of __init__.
    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, kernel: Any = None, *args: Any, **kwargs: Any) -> Any:
        if cls is CircularConvolution and getattr(kernel, "requires_grad", False):
            return LearnedConvolution(kernel, *args, **kwargs)
        return super().__new__(cls)

    @property
    def kernel(self) -> Tensor:
        return unpack(self.packed_kernel)


class _Diagonal(Transform):
    packed: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("packed", pack(values))

    def forward(self, x: Tensor) -> Tensor:
        return x * unpack(self.packed)

    def adjoint(self, z: Tensor) -> Tensor:
        return z * unpack(self.packed).conj()


class _Real(Transform):
    """A map that takes real vectors to real ones, by way of complex ones."""

    def __init__(self, inner: Transform) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x).real

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.adjoint(z).real


class _Interleaved(_Real):
    """A map from real to complex vectors, with the two parts of each result side by side."""

    def forward(self, x: Tensor) -> Tensor:
        return pack(self.inner(x)).flatten(-2)

    def adjoint(self, z: Tensor) -> Tensor:
        return super().adjoint(torch.complex(z[..., ::2], z[..., 1::2]))
