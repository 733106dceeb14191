"""From files to operators and tensors."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...operators.base import Operator
from ...operators.blocks import Blocks
from ...operators.convert import for_real_signals, is_factorised_for_real_signals
from ...operators.dense import Dense, require_factorisable
from ...operators.matrix_free import MatrixFree
from ...operators.normalised import Normalised, are_unequal
from ...operators.real_signals import RealSignals
from ...operators.sparse import Sparse
from ...support.checks import require_choice
from ...support.options import pieces_of
from ...support.random import seeded
from .columns import likely_label
from .options import ReadOptions
from .reading import as_rows, read_array

_DEFAULTS = ReadOptions(note=lambda text: print(text, file=sys.stderr))


def to_tensor(array: np.ndarray, dtype: torch.dtype) -> Tensor:
    """A copy in the dtype's precision, complex if the array is."""
    exact = np.array(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")
    return torch.from_numpy(exact).to(
        dtype.to_complex() if exact.dtype.kind == "c" else dtype.to_real()
    )


def to_matrix(matrix: Any) -> Any:
    """A tensor, or a sparse matrix, in double precision."""
    if matrix.ndim != 2:
        raise ValueError(f"The matrix has shape {matrix.shape}, but needs rows and columns.")
    if scipy.sparse.issparse(matrix):
        return matrix.astype(np.complex128 if matrix.dtype.kind == "c" else np.float64)
    return to_tensor(matrix, torch.float64)


def to_operator(matrix: Any, dtype: torch.dtype, normalise: bool = False) -> Operator:
    """With `normalise`, columns of very unequal norm make it `Normalised`."""
    dtype = dtype.to_complex() if matrix.dtype.kind == "c" else dtype
    if scipy.sparse.issparse(matrix):
        return Sparse(to_matrix(matrix), dtype=dtype, generator=seeded())
    require_factorisable(matrix.shape)
    tensor = to_matrix(matrix)
    is_unequal = normalise and are_unequal(torch.linalg.vector_norm(tensor, dim=0))
    return (Normalised if is_unequal else Dense)(tensor, dtype=dtype)


def with_real_signals(operator: Operator) -> Operator:
    """The operator for an x that is real, unless it would lose a structure that it runs by."""
    if not operator.is_complex or isinstance(operator, Blocks) or operator.has_entry_precisions:
        return operator
    is_as_good = isinstance(operator, MatrixFree) or is_factorised_for_real_signals(operator)
    return for_real_signals(operator) if is_as_good else operator


def with_products(operator: Operator, name: str | None) -> Operator:
    """The operator with the precision of products that a flag or a config names."""
    if name is None:
        return operator
    require_choice("products", name, ("bfloat16",))
    if isinstance(operator, Dense) and operator.products is getattr(torch, name):
        return operator
    if isinstance(operator, RealSignals):
        return RealSignals(with_products(operator.parts, name))
    arguments = operator.arguments()
    if isinstance(operator, Normalised):
        return operator.rebuild(**arguments | {"unit": with_products(operator.unit, name)})
    if not all(isinstance(arguments.get(factor), Tensor) for factor in "UV"):
        raise ValueError(
            f"Products in {name} are for a dense matrix under shared precisions, but this is a "
            f"{type(operator).__name__}: leave products unset."
        )
    return Dense.rebuild(**arguments | {"products": getattr(torch, name)})


@contextlib.contextmanager
def _without_options() -> Iterator[None]:
    """A config names files alone, so it cannot answer the reader's questions."""
    try:
        yield
    except ValueError as error:
        if not any(getattr(piece, "name", "") in vars(_DEFAULTS) for piece in pieces_of(error)):
            raise
        remedy = "That is an argument of vamp_torch.read_array: save its result as a .pt file."
        raise ValueError(f"{error} {remedy}") from None


@_without_options()
def read_operator(spec: str, dtype: torch.dtype) -> Operator:
    return to_operator(read_array(spec, _DEFAULTS), dtype)


@_without_options()
def read_examples(
    spec: str, length: int, layout: str | None, note: Callable[[str], None]
) -> np.ndarray:
    """A table with a signal in each row; or a long recording or a stack of images, as it is."""
    options = replace(_DEFAULTS, length=length, layout=layout, of_examples=True, note=note)
    array = read_array(spec, options)
    if array.ndim > 2 or (length not in array.shape and not scipy.sparse.issparse(array)):
        return array
    rows, found = as_rows(spec, array, length, layout, options, "data.signals.layout")
    if found == "columns" and layout is None:
        text = f"{spec}: took its {len(rows)} columns as the signals, since they fit the matrix."
        if len(rows) == length + 1:
            label = likely_label(rows.T) + 1
            text += f" If the rows are signals instead, and column {label} a label, leave that out."
        options.note(text)
    return rows
