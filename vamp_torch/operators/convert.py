"""From what users pass as `operator` to an `Operator`."""

from typing import Any

import torch
from torch import Tensor

from ..support.checks import complex_dtype, real_dtype, require
from ..support.random import seeded
from ..support.sizes import MOST_ENTRIES_MADE_DENSE
from ..support.special import parts_of
from .base import Operator
from .cholesky import require_affordable
from .dense import Dense, LearnedMatrix, PlainMatrix, is_factorisable
from .imaging import MaskedFourier
from .linear_operators import from_linear_operator
from .matrix_free import MatrixFree
from .real_signals import RealSignals
from .sparse import Sparse, is_sparse


def as_operator(given: Any, like: Operator | None = None, factorise: bool = True) -> Operator:
    """Wrap a matrix. With `like`, it gets that one's precision, device and kind of signals."""
    if isinstance(like, RealSignals) and isinstance(given, Tensor) and given.is_complex():
        return RealSignals(as_operator(_rows_of_parts(given), like.parts))
    operator = _wrapped(given, like, factorise)
    return for_real_signals(operator) if isinstance(like, RealSignals) else operator


def for_real_signals(operator: Operator) -> Operator:
    """The operator with a linear step that keeps x real, if it does not already."""
    if not operator.signal_dtype.is_complex:
        return operator
    real, (*_, rows, columns) = operator.anchor.dtype, operator.shape
    if type(operator) is MaskedFourier:
        return RealSignals(MaskedFourier(operator.mask, dtype=real))
    if is_factorised_for_real_signals(operator):
        return RealSignals(as_operator(_rows_of_parts(operator.to_dense())))

    def adjoint(parts: Tensor) -> Tensor:
        return operator.adjoint(torch.complex(parts[..., ::2], parts[..., 1::2])).real

    products = lambda x: parts_of(operator(x + 0j)), adjoint
    where: dict[str, Any] = {"dtype": real, "device": operator.device}
    return RealSignals(MatrixFree(*products, (2 * rows, columns), generator=seeded(), **where))


def is_factorised_for_real_signals(operator: Operator) -> bool:
    """If not, conjugate gradients take the place of the SVD."""
    *_, rows, columns = operator.shape
    if isinstance(operator, Dense | PlainMatrix):
        return is_factorisable((2 * rows, columns))
    return type(operator) is MaskedFourier or rows * columns <= MOST_ENTRIES_MADE_DENSE


def _rows_of_parts(matrix: Tensor) -> Tensor:
    return parts_of(matrix.mT).mT


def _wrapped(given: Any, like: Operator | None, factorise: bool) -> Operator:
    if isinstance(given, Operator):
        if like is not None and (given.anchor.dtype, given.device) != (
            like.anchor.dtype,
            like.device,
        ):
            raise ValueError(
                f"The operator is {given.dtype} on {given.device}, but the network is "
                f"{like.dtype} on {like.device}: move one of them with .to()."
            )
        given.prepare()
        return given
    operator: Operator
    given = from_linear_operator(given)
    if isinstance(given, Operator):
        operator = given
    elif is_sparse(given):
        operator = Sparse(given, generator=seeded())
    elif isinstance(given, Tensor) and given.requires_grad:
        if like is not None:
            dtype = complex_dtype(like.dtype) if given.is_complex() else real_dtype(like.dtype)
            return LearnedMatrix(given.to(like.device, dtype))
        operator = LearnedMatrix(given)
    else:
        operator = Dense(given) if factorise else _plain(given)
    operator.prepare()
    return operator if like is None else operator.to(like.device, like.anchor.dtype)


def _plain(matrix: Any) -> PlainMatrix:
    if len(shape := tuple(getattr(matrix, "shape", ()))) in (2, 3):
        require_affordable(shape)  # Before the matrix is copied.
    operator = PlainMatrix(matrix)
    require(operator.matrix.any((-2, -1)), "A is all zeros, so y says nothing about x.")
    return operator
