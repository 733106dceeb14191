"""From what users pass to `solve` as A, to the matrices that it prepares."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ..operators.base import Operator
from ..operators.blocks import Blocks
from ..operators.dense import checked_matrix
from ..operators.linear_operators import from_linear_operator
from ..operators.matrix_free import MatrixFree
from ..operators.real_signals import RealSignals
from ..operators.sparse import as_coordinates, is_sparse
from ..support.floats import doubled, has_doubles
from ..support.random import seeded
from ..support.sizes import MOST_ENTRIES_FORMED, MOST_ENTRIES_MADE_DENSE

# An intercept needs the plain matrix, so for its sake an operator of up to half a GiB is formed.
_MOST_ENTRIES_FOR_AN_INTERCEPT = 2**26


def as_matrix(
    given: Any, device: torch.device, intercept: bool, prefers_dense: bool
) -> tuple[list[Tensor | Operator], tuple[int, ...], torch.dtype]:
    """The batch's matrices in double precision, or one operator; the shape; the given dtype."""
    given = from_linear_operator(given)
    if isinstance(given, RealSignals):  # That x is real is known to the network it came from alone.
        where: dict[str, Any] = {"dtype": given.dtype, "device": given.device}
        given = MatrixFree(given.forward, given.adjoint, given.shape, generator=seeded(), **where)
    if isinstance(given, Operator):
        most = MOST_ENTRIES_FORMED if prefers_dense and not isinstance(given, Blocks) else 0
        most = _MOST_ENTRIES_FOR_AN_INTERCEPT if intercept else most
        if len(given.shape) == 3 or math.prod(given.shape) <= most:
            given = given.to_dense()
        elif intercept:
            raise ValueError(
                f"An intercept needs the matrix itself, and one of shape {given.shape} is too "
                "large to form. Pass A as an array or a sparse matrix, or take the baseline off y."
            )
        else:
            moved = given if device == given.device else copy.deepcopy(given).to(device)
            with torch.no_grad():
                return [moved.with_few_probes().current()], given.shape, given.dtype
    if is_sparse(given):
        matrix = as_coordinates(given)
        most = MOST_ENTRIES_MADE_DENSE if prefers_dense else MOST_ENTRIES_FORMED
        is_small = math.prod(matrix.shape) <= most
        matrix = matrix.to_dense() if is_small else matrix
    else:
        matrix = checked_matrix(given, force=True).detach()
    # It is prepared in double precision, on the CPU if the device has none.
    exact = doubled(matrix.to(device if has_doubles(device) else "cpu"))
    return list(exact) if exact.ndim == 3 else [exact], tuple(exact.shape), matrix.dtype
