"""Operators whose SVD is known."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..messages import Estimate
from ..support.checks import (
    as_finite,
    as_shape,
    complex_dtype,
    fixed,
    real_dtype,
    require,
    takes_arrays,
)
from ..support.declaring import once_a_pass
from ..support.parameters import unpack
from .base import Operator
from .probing import require_isometry
from .transforms import Matrix, Products, Transform

AS_A_TENSOR = "give the network the whole matrix as a tensor, or its two products in MatrixFree"


class Factored(Operator):
    """A = U diag(s) Vᴴ, where U and V have orthonormal columns. The LMMSE step is then exact."""

    s: Tensor

    def __init__(
        self,
        U: Transform,
        s: Tensor,
        V: Transform,
        shape: tuple[int, ...],
        dtype: torch.dtype | None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(shape, dtype, device)
        self.U, self.V = U, V
        self.register_buffer("s", s.detach().contiguous())
        self.to(self.device, self.anchor.dtype)

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        return self.U(self.s * self.V.adjoint(x))

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return self.V(self.s * self.U.adjoint(z))

    def spectrum(self) -> tuple[Tensor, None]:
        return self.s * self.s, None

    def project(self, p: Tensor) -> Tensor:
        return self.U.adjoint(p)

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        s = self.s
        return self.V(s / (s * s + ratio) * (projected - s * self.V.adjoint(r)))

    @once_a_pass
    def _values(self) -> tuple[Tensor, Tensor]:
        return self.s, self.s * self.s

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        (s, squares), U, V = self._values, self.U, self.V
        total = squares + ratio
        x_odds, z_odds = self._odds_of(squares / total, ratio / total, None)
        predicted = s * V.adjoint(r)
        residual = (U.adjoint(p) - predicted) / total
        x_step = V.forward(s * residual)  # What lies in the null space passes through unchanged.
        z_coordinates = torch.addcmul(predicted, squares, residual)
        if s.shape[-1] < self.shape[-2]:
            z = U.forward(z_coordinates)
            z_step = z - p
        else:
            # With U square, β₂ can lie next to 1, where z - p would cancel.
            near_p = z_odds < 1
            product = U.forward(torch.where(near_p, -ratio * residual, z_coordinates))
            z = torch.addcmul(product, near_p.to(ratio.dtype), p)
            z_step = torch.addcmul(product, (~near_p).to(ratio.dtype), p, value=-1)
        return Estimate(r + x_step, x_step, x_odds), Estimate(z, z_step, z_odds)


class SVDOperator(Factored):
    """A = U diag(s) Vᴴ from your own factors.

    Args:
        U: A tensor with orthonormal columns, (M, R), with or without a batch axis; or a pair of
            functions (product, adjoint product) along the last axis; or None for the identity.
        s: The R singular values.
        V: As U, but (N, R). Note that `torch.linalg.svd` returns Vᴴ, not V.
        shape: (M, N), needed only if a factor is a pair of functions.
        dtype: That of the factors, unless given.

    Examples:
        >>> A = torch.randn(6, 4)
        >>> U, s, Vh = torch.linalg.svd(A, full_matrices=False)
        >>> torch.allclose(vt.SVDOperator(U, s, Vh.mH).to_dense(), A, atol=1e-5)
        True
    """

    def __init__(
        self,
        U: Any,
        s: Any,
        V: Any,
        shape: Sequence[int] | None = None,
        *,
        dtype: torch.dtype | None = None,
    ) -> None:
        s = fixed("s", as_finite("s", s), AS_A_TENSOR)
        if s.ndim not in (1, 2) or s.is_complex() or s.numel() == 0:
            raise ValueError(f"s must be a real vector or a batch of them, not {tuple(s.shape)}.")
        require(s >= 0, "The singular values s must not be negative.")
        require(s.amax(-1) > 0, "A is all zeros, so y says nothing about x.")
        given = (None, None) if shape is None else as_shape("shape", shape)[-2:]
        (left, rows), (right, columns) = _factor("U", U, s, given[0]), _factor("V", V, s, given[1])
        if dtype is None:
            matrices = [unpack(f.packed) for f in (left, right) if isinstance(f, Matrix)]
            dtype = real_dtype(matrices[0].dtype) if matrices else s.dtype
            dtype = complex_dtype(dtype) if any(m.is_complex() for m in matrices) else dtype
        super().__init__(left, s, right, (*s.shape[:-1], rows, columns), dtype, s.device)
        for name, factor, size in (("U", left, rows), ("V", right, columns)):
            require_isometry(name, factor, size, self.s.to(dtype))

    def arguments(self) -> dict[str, Any]:
        def given(factor: Transform) -> Any:
            if isinstance(factor, Products):
                return factor.apply_forward, factor.apply_adjoint
            return unpack(factor.packed) if isinstance(factor, Matrix) else None

        factors = {"U": given(self.U), "s": self.s, "V": given(self.V)}
        return {**factors, "shape": self.shape, "dtype": self.dtype}


def _factor(name: str, factor: Any, s: Tensor, size: int | None) -> tuple[Transform, int]:
    if factor is None:
        return Transform(), s.shape[-1]
    if isinstance(factor, tuple | list) and len(factor) == 2 and all(map(callable, factor)):
        if size is None:
            raise ValueError(f"{name} is a pair of functions, so give shape=(M, N) as well.")
        return Products(*factor), size
    if callable(factor):
        raise TypeError(f"Give {name} as a pair of functions: (product, adjoint product).")
    matrix = fixed(name, as_finite(name, factor), AS_A_TENSOR)
    if matrix.ndim != s.ndim + 1 or (*matrix.shape[:-2], matrix.shape[-1]) != s.shape:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, but needs one column for each of the "
            f"singular values, of shape {tuple(s.shape)}. Is it transposed?"
        )
    return Matrix(matrix), matrix.shape[-2]
