"""From a user's rows, weights and columns to the table that is fitted."""

from typing import Any

import numpy as np
import scipy.sparse

from ..operators.cholesky import work_of
from ..support.sizes import MOST_ENTRIES_MADE_DENSE
from .linear import scaled

_ROUNDING = 1e-13  # A column that varies by less than this share of its mean is constant.
# A table that is mostly zeros stays sparse once an iteration on it would cost about 20 ms.
_MOST_FILLED, _MOST_DENSE_WORK = 0.2, 2**27
_ROWS_FOR_A_COLUMN = 2  # With no more distinct rows than this, copies could pass for exact fits.
_UNEVEN = 4.0  # Unless some column is this much rarer than another, one scaling is enough.
_SAMPLED_ROWS = 2000


def checked_weights(sample_weight: Any, rows: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows.")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite and not negative, and not all zero.")
    return np.broadcast_to(weights, rows)


def in_its_best_form(X: Any) -> Any:
    """Dense or sparse by what it holds, however it was given."""
    entries = X.shape[0] * X.shape[1]
    is_large = work_of(X.shape) > _MOST_DENSE_WORK
    if scipy.sparse.issparse(X):
        stays = entries > MOST_ENTRIES_MADE_DENSE or (is_large and X.nnz < _MOST_FILLED * entries)
        return scipy.sparse.csr_array(X) if stays else X.toarray()
    return (
        scipy.sparse.csr_array(X)
        if is_large and np.count_nonzero(X) < _MOST_FILLED * entries
        else X
    )


def merged(
    X: Any, y: np.ndarray, weights: np.ndarray, weights_count: bool
) -> tuple[Any, np.ndarray, np.ndarray]:
    """A copy of the rows of any weight, with equal ones merged where that is right.

    If `weights_count` rows, as for labels, merging loses nothing. Otherwise it would, so equal rows
    are merged only if they look like copies: no two agree in X and differ in y, and so few are
    distinct that the repeats would pass for a lack of noise.
    """
    key = np.random.default_rng(0).normal(size=X.shape[1])
    # Equal rows must give equal sums, which a blocked matrix product does not promise.
    sums = X @ key if scipy.sparse.issparse(X) else np.einsum("ij,j->i", X, key)
    order = np.lexsort((y, sums))
    order = order[weights[order] > 0]
    is_alike = np.diff(sums[order]) == 0
    places = np.flatnonzero(is_alike)
    is_alike[places] = np.ravel((X[order[places]] != X[order[places + 1]]).sum(1)) == 0
    is_copy = is_alike & (np.diff(y[order]) == 0)
    are_few = len(order) - is_copy.sum() <= _ROWS_FOR_A_COLUMN * X.shape[1]
    is_copy &= weights_count or (are_few and (is_copy == is_alike).all())
    firsts = np.flatnonzero(np.r_[True, ~is_copy])
    return X[order[firsts]], y[order[firsts]], np.add.reduceat(weights[order], firsts)


def standardised(
    X: Any, weights: np.ndarray, has_intercept: bool
) -> tuple[Any, np.ndarray, np.ndarray]:
    """(X - centre) · gains, with columns of variance 1; the centre; and the gains.

    A dense X is overwritten, and a sparse one is not centred.
    """
    shares, is_sparse = weights / weights.sum(), scipy.sparse.issparse(X)
    means = shares @ X * has_intercept
    if is_sparse:
        variances = shares @ X.multiply(X) - means**2
    else:
        X -= means
        variances = np.einsum("i,ij,ij->j", shares, X, X)
    varies = variances > (_ROUNDING**0.5 if is_sparse else _ROUNDING) ** 2 * means**2
    if not varies.any():
        raise ValueError("Every column of X is constant, so there is nothing to fit.")
    gains = varies / np.sqrt(np.where(varies, variances, 1))
    if is_sparse:
        return scaled(X, columns=gains), 0 * means, gains
    return np.multiply(X, gains, out=X), means, gains


def by_rarity(X: Any, weights: np.ndarray, is_shrunk: np.ndarray) -> np.ndarray | None:
    """Factors on standardised columns that give a rare word or level less say, if there is one.

    Each squared factor is the share of the rows in which its column leaves its usual value. So an
    entry of a column of counts, or of yes and no, then has about the same effect in any column.
    """
    if scipy.sparse.issparse(X):
        shares = weights @ (X != 0) / weights.sum()
    else:
        usual = np.quantile(X[:: -(-len(X) // _SAMPLED_ROWS)], 0.5, axis=0, method="lower")
        shares = np.einsum("i,ij->j", weights, usual != X) / weights.sum()
    counts = is_shrunk & (shares > 0)
    if not counts.any() or shares[counts].max() < _UNEVEN * shares[counts].min():
        return None
    return np.sqrt(np.where(counts, shares / shares[counts].mean(), 1))
