"""The Gaussian posterior of a table's coefficients, through its smaller Gram matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

from .prediction import Predictor

_FLAT_VARIANCE = 1e6  # Columns and z are of size 1, so no data can tell this from a flat prior.
_ROWS_AT_ONCE = 1024


class Fit(NamedTuple):
    """The last three cost as much again as the fit, so they are found only on request."""

    mean: np.ndarray
    z: np.ndarray
    penalty: float  # Σ mean² / variance
    log_det: float  # Of the posterior's precision over the prior's.
    z_variance: Callable[[], np.ndarray]
    variance: Callable[[], np.ndarray]
    predictor: Callable[[], Predictor]


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def scaled(X: Any, rows: Any = None, columns: Any = None) -> Any:
    """An array or a sparse matrix, with each row or each column multiplied by its own number."""
    factors = columns[None] if rows is None else rows[:, None]
    return scipy.sparse.csr_array(X.multiply(factors)) if scipy.sparse.issparse(X) else X * factors


def _factorised(matrix: np.ndarray, diagonal: Any) -> tuple[np.ndarray, float]:
    """The Cholesky factor of matrix + diag(diagonal), padded against rounding, and its log det."""
    padding = len(matrix) * np.finfo(float).eps * abs(matrix.diagonal())
    matrix[np.diag_indices_from(matrix)] += diagonal + padding
    lower = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    return lower, 2 * np.log(lower.diagonal()).sum()


def _inverse(lower: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dtrtri(lower, lower=1)[0]


class Linear:
    """z = X x, plus an intercept if it has one. X may be sparse, so it is never centred itself."""

    def __init__(self, X: Any, is_flat: np.ndarray, has_intercept: bool) -> None:
        self.X, self.is_flat, self.has_intercept = X, is_flat, has_intercept
        self.shrunk_count = max(1, int((~is_flat).sum()))
        self.flat_count = int(is_flat.sum()) + has_intercept
        self._last_gram: tuple[np.ndarray, np.ndarray] | None = None

    def variances(self, var: float) -> np.ndarray:
        return np.where(self.is_flat, _FLAT_VARIANCE, var)

    def centre(self, tau: np.ndarray) -> np.ndarray:
        return tau @ self.X / tau.sum() * self.has_intercept

    def gram(self, tau: np.ndarray) -> np.ndarray:
        """Xᵀ diag(tau) X, for centred columns. Under Gaussian noise, one serves every fit."""
        if self._last_gram is None or self._last_gram[0] is not tau:
            centre = self.centre(tau)
            if scipy.sparse.issparse(self.X):
                weighted = scaled(self.X, np.sqrt(tau))
                gram = _dense(weighted.T @ weighted) - tau.sum() * np.outer(centre, centre)
            else:
                weighted = self.X - centre
                weighted *= np.sqrt(tau)[:, None]
                gram = weighted.T @ weighted
            self._last_gram = tau, gram
        return self._last_gram[1]

    @cached_property
    def _kernel(self) -> np.ndarray:
        shrunk = self.X[:, ~self.is_flat] if self.is_flat.any() else self.X
        return _dense(shrunk @ shrunk.T)

    def fit(self, var: float, p: np.ndarray, tau: np.ndarray) -> Fit:
        """Given that the shrunk entries of x are N(0, var), and that z is N(p, 1 / tau)."""
        centre, level = self.centre(tau), tau @ p / tau.sum() * self.has_intercept
        at_centre = self.has_intercept / tau.sum()
        solve = self._tall if self.X.shape[0] >= self.X.shape[1] else self._wide
        mean, log_det, spreads, variance, covariance = solve(var, p - level, tau, centre)

        def predictor() -> Predictor:
            diagonal, factor, *rest = covariance()
            parts = (mean, centre, level, at_centre, diagonal, factor)
            tensors: list[Any] = [torch.as_tensor(np.asarray(each)) for each in parts]
            return Predictor(*tensors, *rest)

        z, penalty = self.X @ mean + (level - centre @ mean), (mean**2 / self.variances(var)).sum()
        log_det += self.has_intercept * np.log(tau.sum())
        return Fit(mean, z, penalty, log_det, lambda: spreads() + at_centre, variance, predictor)

    def _tall(self, var: float, gaps: np.ndarray, tau: np.ndarray, centre: np.ndarray) -> Any:
        variances = self.variances(var)
        lower, log_det = _factorised(self.gram(tau).copy(), 1 / variances)
        mean = scipy.linalg.cho_solve((lower, True), (tau * gaps) @ self.X, check_finite=False)

        def spreads() -> np.ndarray:
            root = _inverse(lower).T
            starts = range(0, len(tau), _ROWS_AT_ONCE)
            pieces = (self.X[k : k + _ROWS_AT_ONCE] @ root - centre @ root for k in starts)
            return np.concatenate([np.einsum("ij,ij->i", each, each) for each in pieces])

        def variance() -> np.ndarray:
            return (_inverse(lower) ** 2).sum(0)

        log_det += np.log(variances).sum()
        return mean, log_det, spreads, variance, lambda: (0 * mean, _inverse(lower), 1.0)

    def _wide(self, var: float, gaps: np.ndarray, tau: np.ndarray, centre: np.ndarray) -> Any:
        variances, roots = self.variances(var), np.sqrt(tau)
        shares, kernel = tau / tau.sum() * self.has_intercept, var * self._kernel
        if self.is_flat.any():
            flat = _dense(self.X[:, self.is_flat])
            kernel += _FLAT_VARIANCE * flat @ flat.T
        along = kernel @ shares
        kernel -= along - shares @ along
        kernel -= along[:, None]
        kernel *= roots
        kernel *= roots[:, None]
        lower, log_det = _factorised(kernel, 1.0)
        dual = roots * scipy.linalg.cho_solve((lower, True), roots * gaps, check_finite=False)
        mean = variances * ((dual - shares * dual.sum()) @ self.X)

        def factor() -> np.ndarray:
            """The covariance of x is diag(variances) - Gᵀ G, where G = factor X diag(variances)."""
            weighted = _inverse(lower) * roots
            return weighted - weighted.sum(1, keepdims=True) * shares

        def spreads() -> np.ndarray:
            return (1 - (_inverse(lower) ** 2).sum(0)).clip(0) / tau

        def variance() -> np.ndarray:
            right, rows = (
                factor().T,
                self.X.T.tocsr() if scipy.sparse.issparse(self.X) else self.X.T,
            )
            starts = range(0, len(mean), _ROWS_AT_ONCE)
            found = [((rows[k : k + _ROWS_AT_ONCE] @ right) ** 2).sum(1) for k in starts]
            return (variances - variances**2 * np.concatenate(found)).clip(0)

        def covariance() -> Any:
            return variances, factor(), -1.0, scaled(self.X, columns=variances).T

        return mean, log_det, spreads, variance, covariance
