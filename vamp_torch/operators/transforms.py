"""Maps with orthonormal columns: the U and V of an SVD."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..support.checks import complex_dtype
from ..support.cpu import times
from ..support.declaring import once_a_pass
from ..support.parameters import pack, unpack

Product = Callable[[Tensor], Tensor]


class Transform(nn.Module):
    """A linear map along the last axis, and its adjoint. This one is the identity."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        return z


class Matrix(Transform):
    packed: Tensor
    laid_out: Any = None  # In a view for one pass on a GPU: the two products, from `layouts`.

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("packed", pack(matrix.detach().contiguous()))

    @once_a_pass
    def _matrix(self) -> Tensor:
        return unpack(self.packed)

    @once_a_pass
    def _transpose(self) -> Tensor:
        return unpack(self.packed).mT

    def forward(self, x: Tensor) -> Tensor:
        return times(x, self._transpose) if self.laid_out is None else self.laid_out[0].times(x)

    def adjoint(self, z: Tensor) -> Tensor:
        if self.laid_out is not None:
            return self.laid_out[1].times(z)
        matrix = self._matrix
        if matrix.is_complex():
            return times(z.conj(), matrix).conj().resolve_conj()
        return times(z, matrix)


class Products(Transform):
    """A user's pair of functions."""

    def __init__(self, forward: Product, adjoint: Product) -> None:
        super().__init__()
        self.apply_forward, self.apply_adjoint = forward, adjoint

    def forward(self, x: Tensor) -> Tensor:
        return self.apply_forward(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.apply_adjoint(z)


class Chain(Transform):
    """The product of the maps as written: the last acts first."""

    def __init__(self, *maps: Transform) -> None:
        super().__init__()
        self.maps = nn.ModuleList(maps)

    def forward(self, x: Tensor) -> Tensor:
        for transform in reversed(self.maps):
            x = transform(x)
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        for transform in self.maps:
            z = transform.adjoint(z)  # type: ignore[operator]
        return z


class Adjoint(Transform):
    def __init__(self, inner: Transform) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner(z)


class Scatter(Transform):
    """Puts entry i at `index[i]` of a vector of zeros, times `signs[i]` if they are given."""

    index: Tensor
    signs: Tensor | None

    def __init__(self, index: Tensor, size: int, signs: Tensor | None = None) -> None:
        super().__init__()
        self.size = size
        self.register_buffer("index", index.clone())
        self.register_buffer("signs", signs)

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.signs is None else x * self.signs
        return x.new_zeros(*x.shape[:-1], self.size).scatter(-1, self.index.expand(x.shape), x)

    def adjoint(self, z: Tensor) -> Tensor:
        x = z.gather(-1, self.index.expand(*z.shape[:-1], -1))
        return x if self.signs is None else x * self.signs


class Hadamard(Transform):
    """The orthonormal Walsh-Hadamard transform, as a Kronecker product of small matrices."""

    block: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        bits = size.bit_length() - 1
        stages = max(1, math.ceil(bits / 6))
        self.radices = [2 ** ((bits + stage) // stages) for stage in range(stages)]
        block = torch.ones(1, 1)
        while len(block) < max(self.radices):
            block = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), block)
        self.register_buffer("block", block, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        for radix in self.radices:
            block = (self.block[:radix, :radix] * radix**-0.5).to(x.dtype)
            x = (torch.unflatten(x, -1, (radix, x.shape[-1] // radix)).mT @ block).flatten(-2)
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        return self.forward(z)


class DCT(Transform):
    """The orthonormal DCT-II, through one real FFT of the same length (Makhoul, 1980)."""

    twiddles: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        angles = torch.arange(size // 2 + 1, dtype=torch.float64) * (-math.pi / (2 * size))
        twiddles = torch.polar(torch.full_like(angles, 2**0.5), angles)
        twiddles[0] = 1
        self.register_buffer("twiddles", pack(twiddles), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self.forward(x.real), self.forward(x.imag))
        if x.numel() == 0:  # FFT libraries refuse an empty batch.
            return x
        folded = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], dim=-1)
        half = torch.fft.rfft(folded, norm="ortho") * unpack(self.twiddles)
        return torch.cat([half.real, -half.imag[..., 1 : (self.size + 1) // 2].flip(-1)], dim=-1)

    def adjoint(self, z: Tensor) -> Tensor:
        if z.is_complex():
            return torch.complex(self.adjoint(z.real), self.adjoint(z.imag))
        if z.numel() == 0:
            return z
        kept, evens = self.size // 2 + 1, (self.size + 1) // 2
        upper = nn.functional.pad(z[..., evens:].flip(-1), (1, 0))
        half = torch.complex(z[..., :kept], -upper) / unpack(self.twiddles)
        folded = torch.fft.irfft(half, self.size, norm="ortho")
        odd = nn.functional.pad(folded[..., evens:].flip(-1), (0, self.size % 2))
        return torch.stack([folded[..., :evens], odd], dim=-1).flatten(-2)[..., : self.size]


class Fourier(Transform):
    """The unitary DFT of flattened arrays of this shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape = shape

    def _apply_fft(self, fft: Callable[..., Tensor], x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x.to(complex_dtype(x.dtype))
        axes = tuple(range(-len(self.shape), 0))
        return fft(x.unflatten(-1, self.shape), dim=axes, norm="ortho").flatten(axes[0])

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_fft(torch.fft.fftn, x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self._apply_fft(torch.fft.ifftn, z)


class Hartley(Fourier):
    """The real, self-inverse kin of the DFT. It diagonalises a symmetric real convolution."""

    def forward(self, x: Tensor) -> Tensor:
        spectrum = super().forward(x)
        return spectrum.real - spectrum.imag

    def adjoint(self, z: Tensor) -> Tensor:
        return self.forward(z)
