"""Orthonormal sparsifying bases, and operators composed with them."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..messages import Estimate
from ..support.checks import as_finite, as_shape, require_count, takes_arrays
from .base import Operator
from .probing import require_isometry
from .svd import Factored, SVDOperator
from .transforms import DCT, Adjoint, Transform
from .wrapping import Wrapping


class Composed(Wrapping):
    """A B, also written `operator @ basis`: x holds coefficients, and `basis(x)` is the signal.

    Args:
        operator: A, of shape (M, N).
        basis: An orthonormal N × N matrix or `Operator`.

    Examples:
        >>> A, basis, x = vt.RandomDCT(4, 8), vt.HaarBasis(8), torch.randn(8)
        >>> torch.allclose(vt.Composed(A, basis)(x), A(basis(x)))
        True
    """

    inner_name = "operator"

    def __init__(self, operator: Operator, basis: Any) -> None:
        super().__init__(operator.shape, operator.dtype, operator.device)
        columns = operator.shape[-1]
        if operator.has_entry_precisions:
            raise TypeError("Normalise after applying the basis: Normalised(A @ basis_matrix).")
        if not isinstance(basis, Operator):
            basis = as_finite("basis", basis)
        if tuple(basis.shape) != (columns, columns):
            raise ValueError(
                f"The basis must be {columns} × {columns}, but is {tuple(basis.shape)}. "
                "To apply the operator to signals, call it: operator(x)."
            )
        if isinstance(basis, Tensor):
            basis = SVDOperator(basis, basis.real.new_ones(columns), None)
        if basis.is_complex and not operator.is_complex:
            raise TypeError("A complex basis needs a complex operator.")
        if (basis.device, basis.anchor.dtype) != (self.device, self.anchor.dtype):
            basis = copy.deepcopy(basis).to(self.device, self.anchor.dtype)
        self.operator, self.basis = operator, basis
        require_isometry("the basis", basis, columns, self.anchor.new_zeros(columns).to(self.dtype))

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        return self.operator(self.basis(x))

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return self.basis.adjoint(self.operator.adjoint(z))

    def started_at(self, x: Tensor, z: Tensor | None) -> Operator:
        return self.around(self.operator.started_at(self.basis(x), z))

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        return self.basis.adjoint(self.operator.correction(self.basis(r), projected, ratio))

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        x, z = self.operator.lmmse(self.basis(r), p, ratio)
        step = self.basis.adjoint(x.step)
        return x._replace(mean=r + step, step=step), z


class _Basis(Factored):
    def __init__(
        self, analysis: Transform, signal_shape: tuple[int, ...], dtype: torch.dtype | None
    ) -> None:
        size = math.prod(signal_shape)
        super().__init__(Adjoint(analysis), torch.ones(size), Transform(), (size, size), dtype)
        self.signal_shape = signal_shape


def basis_of(operator: Operator) -> Operator | None:
    """The basis of an array that the operator is, or ends in."""
    basis = operator.basis if isinstance(operator, Composed) else operator
    return basis if isinstance(basis, _Basis) else None


class DCTBasis(_Basis):
    """The orthonormal inverse DCT-II: it maps N coefficients to a flattened array.

    Args:
        signal_shape: The shape of the array.
        dtype: The dtype to run in; torch's default unless given.

    Examples:
        >>> vt.DCTBasis((2, 2))(torch.tensor([2.0, 0.0, 0.0, 0.0]))
        tensor([1.0000, 1.0000, 1.0000, 1.0000])
    """

    def __init__(
        self, signal_shape: Sequence[int] | int, *, dtype: torch.dtype | None = None
    ) -> None:
        shape = as_shape("signal_shape", signal_shape)
        super().__init__(_SeparableDCT(shape), shape, dtype)


class HaarBasis(_Basis):
    """The orthonormal inverse Haar transform: N coefficients, coarsest first, to a flattened array.

    Args:
        signal_shape: The shape of the array.
        levels: At most so many times, every axis whose length is still even is halved.
        dtype: The dtype to run in; torch's default unless given.

    Examples:
        >>> vt.HaarBasis(4)(torch.tensor([0.0, 2.0, 0.0, 0.0]))
        tensor([ 1.0000,  1.0000, -1.0000, -1.0000])
    """

    def __init__(
        self,
        signal_shape: Sequence[int] | int,
        levels: int = 32,
        *,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = as_shape("signal_shape", signal_shape)
        super().__init__(_Haar(shape, require_count("levels", levels)), shape, dtype)
        self.levels = levels


class _SeparableDCT(Transform):
    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape, self.axes = shape, nn.ModuleList(DCT(size) for size in shape)

    def _each_axis(self, x: Tensor, method: str) -> Tensor:
        x = torch.unflatten(x, -1, self.shape)
        for transform in self.axes:
            x = getattr(transform, method)(x.movedim(-len(self.shape), -1))
        return x.flatten(-len(self.shape))

    def forward(self, x: Tensor) -> Tensor:
        return self._each_axis(x, "forward")

    def adjoint(self, z: Tensor) -> Tensor:
        return self._each_axis(z, "adjoint")


class _Haar(Transform):
    def __init__(self, shape: tuple[int, ...], levels: int) -> None:
        super().__init__()
        self.shape = shape
        # Each step splits one axis of the coarse corner that the levels before it left.
        self.steps: list[tuple[int, tuple[int, ...]]] = []
        for _ in range(min(levels, max(shape).bit_length())):
            self.steps += [(i - len(shape), shape) for i, n in enumerate(shape) if n % 2 == 0]
            shape = tuple(n if n % 2 else n // 2 for n in shape)

    def forward(self, x: Tensor) -> Tensor:
        x = torch.unflatten(x, -1, self.shape).clone()
        for axis, corner in self.steps:
            region: tuple[Any, ...] = (..., *(slice(size) for size in corner))
            even, odd = torch.unflatten(x[region], axis, (corner[axis] // 2, 2)).unbind(axis)
            x[region] = torch.cat([even + odd, even - odd], dim=axis) * 0.5**0.5
        return x.flatten(-len(self.shape))

    def adjoint(self, z: Tensor) -> Tensor:
        z = torch.unflatten(z, -1, self.shape).clone()
        for axis, corner in reversed(self.steps):
            region: tuple[Any, ...] = (..., *(slice(size) for size in corner))
            coarse, fine = z[region].chunk(2, dim=axis)
            pairs = torch.stack([coarse + fine, coarse - fine], dim=axis)
            z[region] = pairs.flatten(axis - 1, axis) * 0.5**0.5
        return z.flatten(-len(self.shape))
