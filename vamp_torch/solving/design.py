"""A user's matrix, transformed and factorised once for all calls."""

import copy
from functools import partial
from typing import Self

import torch
from torch import Tensor

from ..operators.base import Operator
from ..operators.basis import DCTBasis
from ..operators.blocks import Blocks
from ..operators.conditioned import Conditioned
from ..operators.dense import Dense, is_factorisable
from ..operators.matrix_free import MatrixFree, with_rows
from ..operators.sparse import Sparse
from ..support.checks import require
from ..support.cpu import keep_temporaries, times
from ..support.random import seeded
from ..support.special import abs2
from .models import Model
from .rewritings import OF_THE_MATRIX, Scaled, Transform, Units
from .scaling import column_norms, values_of

_LEAST_GENERIC_SIZE = 48  # VAMP's averages over the entries need a few dozen of them.
_SAMPLED_VECTORS = 256  # Their correlations with all others cost far less than the SVD.
# Bounds on squared correlations: one too small to matter, and one of two near copies.
_NEGLIGIBLE, _NEAR_COPY = 0.01, 0.9
# Gaussian correlations have a kurtosis of 3, and hardly ever pass 6 deviations.
_MOST_KURTOSIS, _MOST_DEVIATIONS = 3.5, 6
_LEAST_BLOCK_ROWS, _LEAST_BLOCK_SIZE = 4, 16  # In a smaller matrix, no test can tell structure.
_MOST_UNEVENNESS, _PROJECTING_RIDGE = 4.0, 1e-4


class Design:
    """What the methods run on, and the way back to the user's problem.

    Attributes:
        transforms: Those that were applied to A, in order.
        candidates: The operators to try, each with the transform that it alone has.
        is_generic: A shows no sign of the structure that misleads a shared precision. None if
            that cannot be seen.
        is_measured: False for a column of zeros.
        basis: The one that x holds the coefficients of, if A was given with it.
    """

    basis: Operator | None = None

    def __init__(
        self,
        given: Tensor | Operator,
        model: Model,
        has_intercept: bool,
        dtype: torch.dtype,
        products: torch.dtype | None = None,
        device: torch.device | None = None,
    ) -> None:
        keep_temporaries()
        self.transforms: list[Transform] = []
        self.has_intercept = has_intercept
        self.is_generic: bool | None = None
        self.is_measured: Tensor | bool = True
        if isinstance(given, Operator):
            self.operator, self.candidates = given, [(given, Transform())]
            if isinstance(given, Blocks) and model.regime.is_of_images:
                self.is_generic = _sees_evenly(given)
            return
        require(values_of(given).any(), "A is all zeros, so y says nothing about x.")
        matrix = Scaled(given, has_intercept)
        for kind in OF_THE_MATRIX:
            if transform := kind.found_for(matrix, model):
                self.transforms.append(transform)
                matrix = transform.apply(matrix)
        self.has_intercept = matrix.has_intercept
        unit = _solvable(matrix, dtype, products, device or given.device).with_few_probes()
        self.operator = _conditioned(unit, matrix)
        self.candidates = [(self.operator, Transform())]
        if units := Units.found_for(matrix, model):
            self.candidates.append((_conditioned(unit, units.apply(matrix)), units))
        if not matrix.unit.is_sparse:
            # Under Gaussian noise only the columns matter; otherwise similar rows mislead too.
            is_gaussian = model.channel.is_additive and model.channel.is_convex
            sides = (matrix.unit,) if is_gaussian else (matrix.unit, matrix.unit.T)
            self.is_generic = all(map(_is_generic, sides))
            self.is_measured = matrix.unit.any(0).to(unit.device)

    def with_rows(self, kept: Tensor) -> Self:
        """This design with zeros in the place of its other rows."""
        design = copy.copy(self)
        if not kept.all():
            design.operator = with_rows(self.operator, kept)
            design.candidates = [(design.operator, Transform())]
        return design


def _conditioned(unit: Operator, matrix: Scaled) -> Operator:
    assert matrix.column_norms is not None
    return Conditioned(unit, matrix.column_norms, matrix.row_norms, matrix.has_intercept)


def _solvable(
    matrix: Scaled, dtype: torch.dtype, products: torch.dtype | None, device: torch.device
) -> Operator:
    """The matrix factorised; or, if it is sparse or too large, ready for conjugate gradients."""
    unit, shape = matrix.unit, tuple(matrix.unit.shape)
    matrix_free = partial(MatrixFree, shape=shape, generator=seeded(), dtype=dtype, device=device)
    if not unit.is_sparse:
        if is_factorisable(shape):
            return Dense(unit, dtype=dtype, products=products).to(device).current()
        unit = unit.to(device, dtype)
        return matrix_free(partial(times, matrix=unit.mT), partial(times, matrix=unit.conj()))
    sparse = Sparse(unit, generator=seeded(), dtype=dtype).to(device)
    if not matrix.has_intercept:
        return sparse
    direction = (matrix.intercept_column / matrix.intercept_column.norm()).to(sparse.anchor)

    def centred(z: Tensor) -> Tensor:
        return z - direction * (direction * z).sum(-1, keepdim=True)

    return matrix_free(lambda x: centred(sparse(x)), lambda z: sparse.adjoint(centred(z)))


def _is_generic(matrix: Tensor) -> bool:
    """Whether the correlations between columns look Gaussian, as under a random rotation.

    Blurs, bands, sparsity and near copies all leave a few correlations far above the rest.
    """
    if min(matrix.shape) < _LEAST_GENERIC_SIZE:
        return False
    vectors = (matrix / column_norms(matrix)).T
    everyone = torch.arange(len(vectors), device=vectors.device)
    chosen = everyone[:: -(-len(vectors) // _SAMPLED_VECTORS)]
    correlations = (vectors[chosen] @ vectors.mH)[chosen[:, None] != everyone]
    squares = abs2(correlations - correlations.mean())
    figures = squares.max(), squares.mean(), squares.square().mean()
    peak, mean, fourth = torch.stack(figures).tolist()
    is_gaussian = fourth < _MOST_KURTOSIS * mean**2
    is_gaussian = is_gaussian and peak < min(_MOST_DEVIATIONS**2 * mean, _NEAR_COPY)
    return peak < _NEGLIGIBLE or is_gaussian


def _sees_evenly(blocks: Blocks) -> bool:
    """Whether the matrix sees about the same share of every pixel and of every frequency.

    A random one does. A mask, a blur or unscrambled Hadamard rows leave errors that are not white.
    """
    A, size = blocks.A.current(), blocks.A.shape[1]
    if A.shape[0] < _LEAST_BLOCK_ROWS or size < _LEAST_BLOCK_SIZE:
        return False
    chosen = torch.randperm(size - 1, generator=seeded(), device="cpu")[:_SAMPLED_VECTORS] + 1
    pixels = torch.nn.functional.one_hot(chosen, size).to(A.device, A.dtype)
    waves = DCTBasis(blocks.block).to(A.anchor)(pixels)  # The flat level, at 0, is not among them.
    ridge = _PROJECTING_RIDGE * A.row_energy().expand(len(chosen), 1)
    for vectors in (pixels, waves):
        seen = (vectors.conj() * A.correction(0 * vectors, A.project(A(vectors)), ridge)).sum(-1)
        share = seen.real.mean()
        by_chance = 2 * share * (1 - share) / size  # That of a beta distribution.
        if seen.real.var() > _MOST_UNEVENNESS * by_chance + _PROJECTING_RIDGE:
            return False
    return True
