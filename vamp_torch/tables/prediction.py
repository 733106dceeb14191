"""The Gaussian that expectation propagation ends with, and z under it for rows not yet seen."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..operators.cholesky import inverse_root

_ROWS_AT_ONCE = 1024


class Predictor(NamedTuple):
    """z = level + (row - centre) · x, where the level and x are independent.

    The covariance of x is diag(diagonal) + sign · factorᵀ factor, which holds no more numbers than
    the smaller of A and its Gram matrix.
    """

    mean: Tensor
    centre: Tensor
    level: Tensor
    level_variance: Tensor
    diagonal: Tensor
    factor: Tensor
    sign: float
    through: Any = None  # A matrix by which `factor` is still to be multiplied, transposed.

    @classmethod
    def of(
        cls, A: Tensor, mean: Tensor, level: Tensor, gamma: Tensor, tau: Tensor, has_intercept: bool
    ) -> "Predictor":
        """From the precisions that the prior and the channel give to x and to z = A x + level."""
        centre = (tau @ A) / tau.sum() * has_intercept
        at_centre = centre, level + centre @ mean, has_intercept / tau.sum()
        B = (A - centre) * tau.sqrt()[:, None]
        if len(A) >= A.shape[1]:
            return cls(mean, *at_centre, 0 * gamma, inverse_root(B.T @ B, gamma)[0], 1.0)
        root = inverse_root((B / gamma) @ B.T, torch.ones_like(tau))[0]
        return cls(mean, *at_centre, 1 / gamma, root @ (B / gamma), -1.0)

    @property
    def intercept(self) -> Tensor:
        return self.level - self.centre @ self.mean

    def __call__(self, rows: Any) -> tuple[Tensor, Tensor]:
        """The mean and the variance of z. The rows may be sparse, so they are not centred."""
        parts = self.mean, self.centre, self.diagonal, self.factor
        mean, centre, diagonal, factor = (each.numpy() for each in parts)
        squares = rows.multiply(rows) if scipy.sparse.issparse(rows) else rows * rows
        apart = squares @ diagonal + centre**2 @ diagonal - 2 * (rows @ (centre * diagonal))

        def mapped(some: Any) -> np.ndarray:
            some = some if self.through is None else some @ self.through
            is_filled = self.through is not None and scipy.sparse.issparse(some)
            return (some.toarray() if is_filled else some) @ factor.T

        at_centre, starts = mapped(centre), range(0, rows.shape[0], _ROWS_AT_ONCE)
        pieces = [((mapped(rows[k : k + _ROWS_AT_ONCE]) - at_centre) ** 2).sum(-1) for k in starts]
        variance = torch.from_numpy(apart + self.sign * np.concatenate(pieces)).relu()
        return torch.from_numpy(rows @ mean) + self.intercept, variance + self.level_variance
