"""scikit-learn estimators for tables, with nothing to cross-validate."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.special
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .operators.sparse import as_coordinates
from .support.checks import require_choice
from .support.sizes import MOST_ENTRIES_MADE_DENSE
from .tables.prediction import Predictor
from .tables.regression import Member, Table
from .tables.weighted import channel_for

__all__ = ["VAMPClassifier", "VAMPRegressor"]

_ROUNDING = 1e-13  # A column that varies by less than this share of its mean is constant.
_MOST_COPIES = 5  # Up to this mean, copies of a label are quicker than a weight on it.


class _Part(NamedTuple):
    """What is kept of one prior's fit."""

    weight: float
    predictor: Predictor
    noise_var: float


def _tensor(X: Any) -> Tensor:
    return as_coordinates(X) if scipy.sparse.issparse(X) else torch.as_tensor(X, device="cpu")


def _checked_weights(sample_weight: Any, rows: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows.")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite and not negative, and not all zero.")
    return np.broadcast_to(weights, rows)


def _merged(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Each distinct row once, with the sum of its weights. Copies would hide the noise."""
    key = np.random.default_rng(0).normal(size=X.shape[1])
    # Equal rows must give equal sums, which a blocked matrix product does not promise.
    sums = X @ key if scipy.sparse.issparse(X) else np.einsum("ij,j->i", X, key)
    order = np.lexsort((sums, y))
    order = order[weights[order] > 0]
    is_copy = (np.diff(sums[order]) == 0) & (np.diff(y[order]) == 0)
    places = np.flatnonzero(is_copy)
    is_copy[places] = np.ravel((X[order[places]] != X[order[places + 1]]).sum(1)) == 0
    firsts = np.flatnonzero(np.r_[True, ~is_copy])
    return X[order[firsts]], y[order[firsts]], np.add.reduceat(weights[order], firsts)


class _TableEstimator(BaseEstimator):
    channel: str
    fit_intercept: bool
    unshrunk: Sequence[int | str] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray]:
        options |= {"accept_sparse": "csr", "dtype": np.float64, "ensure_min_samples": 2}
        X, y = validate_data(self, X, y, **options)
        is_small = scipy.sparse.issparse(X) and np.prod(X.shape) <= MOST_ENTRIES_MADE_DENSE
        return X.toarray() if is_small else X, y

    def _is_unshrunk(self) -> np.ndarray:
        count, names = self.n_features_in_, list(getattr(self, "feature_names_in_", ()))
        given = () if self.unshrunk is None else self.unshrunk
        columns = [given] if np.isscalar(given) else list(given)
        if len(columns) == count and all(isinstance(c, bool | np.bool_) for c in columns):
            return np.array(columns)
        chosen = np.zeros(count, dtype=bool)
        for column in columns:
            is_place = isinstance(column, int | np.integer) and not isinstance(column, bool)
            if not (-count <= column < count if is_place else column in names):
                raise ValueError(
                    f"unshrunk has {column!r}, which is no column of X. Give places below {count}, "
                    "names of a data frame's columns, or one bool for each column."
                )
            chosen[column if is_place else names.index(column)] = True  # type: ignore[index]
        return chosen

    def _table(self, X: Any, weights: np.ndarray) -> Table:
        """X, which is overwritten, with columns of variance 1. A sparse X is not centred here."""
        shares, is_sparse = weights / weights.sum(), scipy.sparse.issparse(X)
        means = shares @ X * bool(self.fit_intercept)
        self._centre = 0 * means if is_sparse else means
        if is_sparse:
            variances = shares @ X.multiply(X) - means**2
        else:
            X -= means
            variances = np.einsum("i,ij,ij->j", shares, X, X)
        varies = variances > (_ROUNDING**0.5 if is_sparse else _ROUNDING) ** 2 * means**2
        if not varies.any():
            raise ValueError("Every column of X is constant, so there is nothing to fit.")
        self._gains = varies / np.sqrt(np.where(varies, variances, 1))
        A = X.multiply(self._gains) if is_sparse else np.multiply(X, self._gains, out=X)
        unequal = None if (weights == 1).all() else _tensor(weights)
        is_flat = _tensor(self._is_unshrunk() & varies)
        return Table(_tensor(A), self.channel, unequal, is_flat, bool(self.fit_intercept))

    def _fitted(self, table: Table, targets: list[np.ndarray]) -> list[list[tuple[float, Member]]]:
        """Fit each target, and set `coef_`, `coef_std_` and `intercept_` with a row for each."""
        with torch.no_grad(), torch.device("cpu"):
            fits = [table.fit(_tensor(target)) for target in targets]
        self._parts = [
            [_Part(w, m.predictor, m.noise.get("noise_var", 0.0)) for w, m in fit] for fit in fits
        ]
        moments = [_mixed([(w, m.predictor.mean, m.variance) for w, m in fit]) for fit in fits]
        means, variances = (np.stack(each) for each in zip(*moments, strict=True))
        self.coef_, self.coef_std_ = means * self._gains, np.sqrt(variances) * self._gains
        levels = [sum(w * float(m.predictor.intercept) for w, m in fit) for fit in fits]
        self.intercept_ = np.array(levels) - self.coef_ @ self._centre
        return fits

    def _rows(self, X: Any) -> Tensor:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        if scipy.sparse.issparse(X) and not self._centre.any():
            return _tensor(X.multiply(self._gains))
        X = X.toarray() if scipy.sparse.issparse(X) else X
        return _tensor((X - self._centre) * self._gains)


def _mixed(parts: list[tuple[float, Tensor, Tensor]]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a mixture, from the weight, mean and variance of each part."""
    mean: Any = sum(weight * mean for weight, mean, _ in parts)
    variance: Any = sum(weight * (spread + (own - mean) ** 2) for weight, own, spread in parts)
    return mean.numpy(), variance.numpy()


class VAMPRegressor(RegressorMixin, _TableEstimator):
    """Bayesian linear regression that finds by itself how sparse the coefficients are.

    Columns need no scaling. X may be an array, a data frame or a sparse matrix.

    Args:
        channel: "awgn" for Gaussian noise; "outliers" if some of y is wild; or "poisson" for
            counts, whose mean is exp(X @ coef_ + intercept_).
        fit_intercept: Whether there is an intercept. It is never shrunk.
        unshrunk: Columns whose coefficients are never shrunk, by place or by name.

    Attributes:
        coef_: The posterior mean of each coefficient.
        coef_std_: Its posterior standard deviation.
        intercept_: The intercept.
        loo_score_: An estimate of the leave-one-out R², which costs no further fit.

    Examples:
        >>> from vamp_torch.estimators import VAMPRegressor
        >>> X = torch.randn(60, 200).numpy()
        >>> model = VAMPRegressor().fit(X, 3 * X[:, 7] + 0.1 * torch.randn(60).numpy())
        >>> (abs(model.coef_) > 0.1).nonzero()[0]
        array([7])
    """

    def __init__(
        self,
        channel: str = "awgn",
        *,
        fit_intercept: bool = True,
        unshrunk: Sequence[int | str] | None = None,
    ) -> None:
        self.channel, self.fit_intercept, self.unshrunk = channel, fit_intercept, unshrunk

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.channel == "poisson"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A weight divides a row's noise variance. Under "poisson" it is the row's exposure."""
        require_choice("channel", self.channel, ("awgn", "outliers", "poisson"))
        X, y = self._checked(X, y, y_numeric=True)
        X, y, weights = _merged(X, y.astype(np.float64), _checked_weights(sample_weight, len(y)))
        self._level, self._unit = 0.0, 1.0
        if self.channel != "poisson":
            weights = weights / weights.mean()
            self._level = float(np.median(y)) * bool(self.fit_intercept)
            spread = (np.median if self.channel == "outliers" else np.mean)((y - self._level) ** 2)
            self._unit = float(np.sqrt(spread or np.mean((y - self._level) ** 2) or 1))
        elif (y < 0).any() or not y.any():
            raise ValueError('Under "poisson", y must hold counts: none negative, and not all 0.')
        (fit,) = self._fitted(self._table(X, weights), [(y - self._level) / self._unit])
        self.coef_, self.coef_std_ = self._unit * self.coef_[0], self._unit * self.coef_std_[0]
        self.intercept_ = self._level + self._unit * self.intercept_.item()
        left_out = _mixed([(w, *self._of_y(*member.left_out, 0.0)) for w, member in fit])[0]
        self.loo_score_ = r2_score(y, left_out, sample_weight=weights)
        return self

    def _of_y(self, z: Tensor, variance: Tensor, noise_var: float) -> tuple[Tensor, Tensor]:
        if self.channel != "poisson":
            return self._level + self._unit * z, self._unit**2 * (variance + noise_var)
        rate = (z + variance / 2).exp()
        return rate, rate + rate**2 * variance.expm1()

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of y for each row; with `return_std`, also the deviation of a new y about it.

        That deviation includes the noise of a row of average weight, but no outlier.
        """
        rows = self._rows(X)
        moments = [
            (w, *self._of_y(*predictor(rows), noise)) for w, predictor, noise in self._parts[0]
        ]
        mean, variance = _mixed(moments)
        return (mean, np.sqrt(variance)) if return_std else mean


class VAMPClassifier(ClassifierMixin, _TableEstimator):
    """Bayesian linear classification that finds by itself how sparse the coefficients are.

    Labels may be of any kind. With more than two classes, each is fitted against the rest.

    Args:
        channel: "probit" or "logistic": the link from X @ coef_.T + intercept_ to a probability.
        fit_intercept: As for `VAMPRegressor`.
        unshrunk: Likewise.

    Attributes:
        classes_: The labels, in order.
        coef_: Of shape (1, N) for two classes, and otherwise with a row for each class.
        coef_std_: Its posterior standard deviation.
        intercept_: One for each row of `coef_`.
        loo_score_: An estimate of the leave-one-out accuracy, which costs no further fit.

    Examples:
        >>> from vamp_torch.estimators import VAMPClassifier
        >>> X = torch.randn(80, 3).numpy()
        >>> model = VAMPClassifier().fit(X, ["up" if row[0] > 0 else "down" for row in X])
        >>> model.predict([[2, 0, 0], [-2, 0, 0]]).tolist()
        ['up', 'down']
    """

    def __init__(
        self,
        channel: str = "probit",
        *,
        fit_intercept: bool = True,
        unshrunk: Sequence[int | str] | None = None,
    ) -> None:
        self.channel, self.fit_intercept, self.unshrunk = channel, fit_intercept, unshrunk

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A row of weight w counts as if it had been seen w times."""
        require_choice("channel", self.channel, ("probit", "logistic"))
        X, y = self._checked(X, y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        X, codes, weights = _merged(X, codes, _checked_weights(sample_weight, len(y)))
        if not (weights % 1).any() and weights.sum() <= _MOST_COPIES * len(weights):
            copies = np.repeat(np.arange(len(weights)), weights.astype(int))
            X, codes, weights = X[copies], codes[copies], np.ones(len(copies))
        present, codes = np.unique(codes, return_inverse=True)
        if len(present) < 2:
            raise ValueError("y holds only one class of any weight, and at least two are needed.")
        self.classes_ = classes[present]
        positives = [1] if len(present) == 2 else range(len(present))
        fits = self._fitted(self._table(X, weights), [2.0 * (codes == k) - 1 for k in positives])
        odds = self._log_odds([[(w, *member.left_out) for w, member in fit] for fit in fits])
        self.loo_score_ = float(np.average(_likeliest(odds) == codes, weights=weights))
        return self

    def _log_odds(self, fits: list[list[tuple[float, Tensor, Tensor]]]) -> np.ndarray:
        """Each label's probability is averaged over the uncertainty of z, and over the priors."""
        channel = channel_for(self.channel, None).to("cpu", torch.float64).requires_grad_(False)

        def log_probability(fit: list[tuple[float, Tensor, Tensor]], label: int) -> np.ndarray:
            each = [channel.log_partition(z, 1 / (v + 1e-12), 0 * z + label) for _, z, v in fit]
            return scipy.special.logsumexp(np.stack(each, -1), -1, [part[0] for part in fit])

        if len(fits) == 1:
            return log_probability(fits[0], 1) - log_probability(fits[0], -1)
        return np.stack([log_probability(fit, 1) for fit in fits], -1)

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second class; with more, the log-probability of each one alone."""
        rows = self._rows(X)
        return self._log_odds(
            [[(p.weight, *p.predictor(rows)) for p in fit] for fit in self._parts]
        )

    def predict_log_proba(self, X: Any) -> np.ndarray:
        odds = self.decision_function(X)
        return scipy.special.log_softmax(
            np.stack([0 * odds, odds], -1) if odds.ndim == 1 else odds, -1
        )

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, which allows for the uncertainty of the coefficients."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        odds = self.decision_function(X)
        return self.classes_[_likeliest(odds)]


def _likeliest(odds: np.ndarray) -> np.ndarray:
    return (odds > 0).astype(int) if odds.ndim == 1 else odds.argmax(-1)
