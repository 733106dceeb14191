"""Norms and rescalings of a matrix that may be dense or sparse."""

import torch
from torch import Tensor

from ..channels.masking import observed_median
from ..support.special import abs2

_BALANCING_ROUNDS = 8  # The norms need only be roughly equal, which a few rounds achieve.


def values_of(matrix: Tensor) -> Tensor:
    return matrix.values() if matrix.is_sparse else matrix


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    if not matrix.is_sparse:
        return values
    parts = matrix.indices(), values, matrix.shape
    return torch.sparse_coo_tensor(*parts, check_invariants=False, is_coalesced=True)


def divided(matrix: Tensor, divisors: Tensor, axis: int) -> Tensor:
    """The matrix with each row (axis 0) or each column (axis 1) divided by its own number."""
    factors = 1 / divisors.expand(matrix.shape[axis])
    factors = factors[matrix.indices()[axis]] if matrix.is_sparse else factors.unsqueeze(1 - axis)
    return _with_values(matrix, values_of(matrix) * factors)


def _filled(norms: Tensor) -> Tensor:
    """The norms, with a typical one in the place of each zero."""
    typical = observed_median(norms, norms > 0)
    return norms.where(norms > 0, typical.nan_to_num(1.0, torch.inf))


def _squared(matrix: Tensor) -> Tensor:
    return _with_values(matrix, abs2(values_of(matrix)))


def column_norms(matrix: Tensor) -> Tensor:
    return _filled(_squared(matrix).sum(0).to_dense().sqrt())


def balanced_row_norms(matrix: Tensor) -> Tensor:
    """The norms that the rows have once the columns are equal too, by Sinkhorn's iteration.

    They are relative: their mean square is 1.
    """
    squares = _squared(matrix)
    rows = _filled(squares.sum(1).to_dense())
    for _ in range(_BALANCING_ROUNDS):
        columns = _filled(squares.t() @ (1 / rows))
        rows = _filled(squares @ (columns.mean() / columns))
    return (rows / rows.mean()).sqrt()


def centred(matrix: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """The columns less their parts along the direction, and each one's multiple of it.

    A sparse matrix is returned as it is, and is centred within each product.
    """
    centres = matrix.t() @ direction.to(matrix.dtype) / abs2(direction).sum()
    if matrix.is_sparse:
        return matrix, centres
    rest = matrix - direction[:, None] * centres
    # What is left of a constant column is rounding, which must not be scaled up to a feature.
    rounding = 100 * torch.finfo(matrix.dtype).eps * matrix.abs().amax(0)
    return rest * (rest.abs().amax(0) > rounding), centres
