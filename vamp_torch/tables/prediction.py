"""The Gaussian that expectation propagation ends with, and z under it for rows not yet seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.cholesky import inverse_root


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

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of z. The rows may be sparse, so they are not centred."""
        apart = (rows * rows) @ self.diagonal + self.centre**2 @ self.diagonal
        apart = apart - 2 * (rows @ (self.centre * self.diagonal))
        together = (rows @ self.factor.T - self.factor @ self.centre).square().sum(-1)
        variance = (apart + self.sign * together).relu() + self.level_variance
        return rows @ self.mean + self.intercept, variance
