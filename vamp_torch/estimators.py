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

from .support.checks import require_choice
from .support.floats import on_the_cpu
from .support.migrations import Migrated
from .tables import odds, rows
from .tables.linear import scaled
from .tables.prediction import Predictor
from .tables.regression import Member, Table
from .tables.ridge import NOISE_OF_LABELS
from .tables.weighted import channel_for

__all__ = ["VAMPClassifier", "VAMPRegressor"]

_MOST_COPIES = 5  # Up to this mean, copies of a label are quicker than a weight on it.
_CLEARLY = 1.0  # In nats: by how much another scaling must beat that of standardised columns.
_BEYOND_CHANCE = 2.0  # In standard errors: an excess of variance among counts that is believed.
_MOST_LOG_VARIANCE = 10.0  # Of a rate. Beyond it the mean rate would say more of its tail.
_NEVER = -1e3  # The score of a class of no weight, whose probability is then 0.

Moments = list[
    tuple[float, Tensor, Tensor]
]  # For each prior: its weight, and z's mean and variance.


class _Part(NamedTuple):
    """What is kept of one prior's fit."""

    weight: float
    predictor: Predictor
    noise_var: float


class _TableEstimator(Migrated, BaseEstimator):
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
        return rows.in_its_best_form(X), y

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

    def _tables(self, X: Any, weights: np.ndarray) -> list[tuple[Table, np.ndarray]]:
        """X, which is overwritten, under each scaling that is worth trying, with its gains."""
        has_intercept, is_flat = bool(self.fit_intercept), self._is_unshrunk()
        if not has_intercept:  # A constant column then stands for one.
            least, most = (_flat(each) for each in (X.min(0), X.max(0)))
            is_flat = is_flat | (least == most)
        X, self._centre, gains = rows.standardised(X, weights, has_intercept)
        forms, is_flat = [(X, gains)], is_flat & (gains > 0)
        if (factors := rows.by_rarity(X, weights, ~is_flat)) is not None:
            forms.append((scaled(X, columns=factors), gains * factors))
        return [(Table(A, self.channel, weights, is_flat, has_intercept), own) for A, own in forms]

    def _fitted(
        self, X: Any, weights: np.ndarray, targets: list[np.ndarray]
    ) -> list[list[tuple[float, Member]]]:
        """Fit each target, and set `coef_`, `coef_std_` and `intercept_` with a row for each."""
        tables = self._tables(X, weights)
        ridges = [[table.ridge(target) for target in targets] for table, _ in tables]
        scores = [sum(each.evidence for each in found) for found in ridges]
        chosen = int(scores[-1] > scores[0] + _CLEARLY)
        table, self._gains = tables[chosen]
        del tables
        fits = [table.fit(*each) for each in zip(targets, ridges[chosen], strict=True)]
        self._parts = [
            [_Part(w, m.predictor, m.noise.get("noise_var", 0.0)) for w, m in fit] for fit in fits
        ]
        moments = [_mixed([(w, m.predictor.mean, m.variance) for w, m in fit]) for fit in fits]
        means, variances = (np.stack(each) for each in zip(*moments, strict=True))
        self.coef_, self.coef_std_ = means * self._gains, np.sqrt(variances) * self._gains
        levels = [sum(w * float(m.predictor.intercept) for w, m in fit) for fit in fits]
        self.intercept_ = np.array(levels) - self.coef_ @ self._centre
        return fits

    def _z_of(self, X: Any) -> list[Moments]:
        """For each target. Centring would fill a sparse X, so the predictors' centres move."""
        check_is_fitted(self)
        X, shift = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False), 0.0
        if scipy.sparse.issparse(X):
            X, shift = scaled(X, columns=self._gains), self._centre * self._gains
        else:
            X = (X - self._centre) * self._gains
        moved = torch.as_tensor(shift, dtype=torch.float64)
        return [
            [(w, *each._replace(centre=each.centre + moved)(X)) for w, each, _ in fit]
            for fit in self._parts
        ]


def _flat(values: Any) -> np.ndarray:
    return np.ravel(values.toarray() if scipy.sparse.issparse(values) else values)


def _mixed(parts: Moments) -> tuple[np.ndarray, np.ndarray]:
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

    @torch.no_grad()
    @on_the_cpu()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A weight divides a row's noise variance.

        Under "poisson" it is the row's exposure, and y is the count divided by that exposure.
        """
        require_choice("channel", self.channel, ("awgn", "outliers", "poisson"))
        X, y = self._checked(X, y, y_numeric=True)
        weights = rows.checked_weights(sample_weight, len(y))
        X, y, weights = rows.merged(X, y.astype(np.float64), weights, weights_count=False)
        self._level, self._unit = 0.0, 1.0
        if self.channel != "poisson":
            weights = weights / weights.mean()
            self._level = float(np.median(y)) * bool(self.fit_intercept)
            spread = (np.median if self.channel == "outliers" else np.mean)((y - self._level) ** 2)
            self._unit = float(np.sqrt(spread or np.mean((y - self._level) ** 2) or 1))
        elif (y < 0).any() or not y.any():
            raise ValueError('Under "poisson", y must hold counts: none negative, and not all 0.')
        (fit,) = self._fitted(X, weights, [(y - self._level) / self._unit])
        self.coef_, self.coef_std_ = self._unit * self.coef_[0], self._unit * self.coef_std_[0]
        self.intercept_ = self._level + self._unit * self.intercept_.item()
        self._excess = 0.0
        mean, variance = _mixed([(w, *self._of_y(*member.left_out, 0.0)) for w, member in fit])
        self.loo_score_ = r2_score(y, mean, sample_weight=weights) if len(y) > 1 else np.nan
        if self.channel == "poisson":
            self._allow_for_excess(y, mean, variance - mean + mean / weights, weights)
        return self

    def _allow_for_excess(self, y: Any, mean: Any, variance: Any, exposure: Any) -> None:
        """Most counts vary more than Poisson's do: by a share of their squared mean."""
        terms = ((y - mean) ** 2 - variance) * mean / variance
        if terms.sum() > _BEYOND_CHANCE * np.linalg.norm(terms):
            self._excess = float(terms.sum() / (mean**3 / variance).sum())
            counts = exposure * mean
            self.coef_std_ *= np.sqrt(1 + self._excess * np.average(counts, weights=counts))

    def _of_y(self, z: Tensor, variance: Tensor, noise_var: float) -> tuple[Tensor, Tensor]:
        if self.channel != "poisson":
            return self._level + self._unit * z, self._unit**2 * (variance + noise_var)
        variance = variance.clamp_max(_MOST_LOG_VARIANCE)
        rate = (z + variance / 2).exp()
        return rate, rate + rate**2 * (variance.expm1() + self._excess)

    @torch.no_grad()
    @on_the_cpu()
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of y for each row; with `return_std`, also the deviation of a new y about it.

        That deviation includes the noise of a row of average weight, but no outlier.
        """
        pairs = zip(self._z_of(X)[0], self._parts[0], strict=True)
        mean, variance = _mixed(
            [(w, *self._of_y(z, v, part.noise_var)) for (w, z, v), part in pairs]
        )
        return (mean, np.sqrt(variance)) if return_std else mean


class VAMPClassifier(ClassifierMixin, _TableEstimator):
    """Bayesian linear classification that finds by itself how sparse the coefficients are.

    Labels may be of any kind. With more than two classes, each is fitted against the rest, and
    those fits are then mixed by multinomial regression.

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

    _sharpness = 1.0
    _mixing: np.ndarray | None
    _present: np.ndarray | None  # The classes of any weight, if some have none.

    def __init__(
        self,
        channel: str = "probit",
        *,
        fit_intercept: bool = True,
        unshrunk: Sequence[int | str] | None = None,
    ) -> None:
        self.channel, self.fit_intercept, self.unshrunk = channel, fit_intercept, unshrunk

    @torch.no_grad()
    @on_the_cpu()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A row of weight w counts as if it had been seen w times."""
        require_choice("channel", self.channel, ("probit", "logistic"))
        X, y = self._checked(X, y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = rows.checked_weights(sample_weight, len(y))
        X, codes, weights = rows.merged(X, codes, weights, weights_count=True)
        if not (weights % 1).any() and weights.sum() <= _MOST_COPIES * len(weights):
            copies = np.repeat(np.arange(len(weights)), weights.astype(int))
            X, codes, weights = X[copies], codes[copies], np.ones(len(copies))
        present, own_codes = np.unique(codes, return_inverse=True)
        if len(present) < 2:
            raise ValueError("y holds only one class of any weight, and at least two are needed.")
        positives = [1] if len(self.classes_) == 2 else range(len(present))
        fits = self._fitted(X, weights, [2.0 * (own_codes == k) - 1 for k in positives])
        unseen = [[(w, *member.left_out) for w, member in fit] for fit in fits]
        self._calibrate(unseen, own_codes, weights)
        if len(present) < len(self.classes_):
            self._present = present
            self.coef_, self.coef_std_ = (
                self._for_all(each.T, 0).T for each in (self.coef_, self.coef_std_)
            )
            self.intercept_ = self._for_all(self.intercept_, _NEVER)
        self.loo_score_ = float(
            np.average(_likeliest(self._scores(unseen)) == codes, weights=weights)
        )
        return self

    def _calibrate(self, unseen: list[Moments], codes: np.ndarray, weights: np.ndarray) -> None:
        self._mixing = self._present = None
        if 1 < len(unseen) <= odds.MOST_MIXED:
            self._mixing = odds.mixing(self._margins(unseen), codes, weights)
            factors = self._mixing[:, :-1] / NOISE_OF_LABELS[self.channel] ** 0.5
            self.coef_, self.coef_std_ = (
                factors @ self.coef_,
                np.sqrt(factors**2 @ self.coef_std_**2),
            )
            self.intercept_ = factors @ self.intercept_ + self._mixing[:, -1]
            return

        def log_loss(sharpness: float) -> float:
            self._sharpness = sharpness
            return -weights @ _log_chances(self._scores(unseen))[np.arange(len(codes)), codes]

        self._sharpness = odds.sharpness(log_loss)

    def _margins(self, fits: list[Moments]) -> np.ndarray:
        moments = map(_mixed, fits)
        return np.stack([z / np.sqrt(NOISE_OF_LABELS[self.channel] + v) for z, v in moments], -1)

    def _for_all(self, values: np.ndarray, filler: float) -> np.ndarray:
        """Values for the classes of any weight, along the last axis, for all the classes."""
        if self._present is None:
            return values
        whole = np.full((*values.shape[:-1], len(self.classes_)), float(filler))
        whole[..., self._present] = values
        return whole

    def _scores(self, fits: list[Moments]) -> np.ndarray:
        """Each label's probability is averaged over the uncertainty of z, and over the priors."""
        if self._mixing is not None:
            scores = self._margins(fits) @ self._mixing[:, :-1].T + self._mixing[:, -1]
            return self._for_all(scipy.special.log_softmax(scores, -1), _NEVER)
        channel = channel_for(self.channel, None).to("cpu", torch.float64)

        def log_probability(fit: Moments, label: int) -> np.ndarray:
            each = [
                channel.log_partition(z * self._sharpness, 1 / (v + 1e-12), 0 * z + label)
                for _, z, v in fit
            ]
            return scipy.special.logsumexp(np.stack(each, -1), -1, [part[0] for part in fit])

        if len(fits) == 1:
            return log_probability(fits[0], 1) - log_probability(fits[0], -1)
        return self._for_all(np.stack([log_probability(fit, 1) for fit in fits], -1), _NEVER)

    @torch.no_grad()
    @on_the_cpu()
    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second class; with more, the log-probability of each one."""
        return self._scores(self._z_of(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        return _log_chances(self.decision_function(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, which allows for the uncertainty of the coefficients."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[_likeliest(scores)]


def _log_chances(scores: np.ndarray) -> np.ndarray:
    return scipy.special.log_softmax(
        np.stack([0 * scores, scores], -1) if scores.ndim == 1 else scores, -1
    )


def _likeliest(scores: np.ndarray) -> np.ndarray:
    return (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(-1)
