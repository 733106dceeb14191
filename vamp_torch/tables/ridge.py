"""Ridge regression of values, counts or labels, by Newton's method with a line search.

Each of these likelihoods is log-concave, so it converges on any table. It gives the variance of the
coefficients, and the Gaussians that stand for the rows, from which the sparser fits start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from .linear import Fit, Linear

NOISE_OF_LABELS = {"probit": 1.0, "logistic": 3.3}
LEAST_NOISE = 1e-10  # Of the variance of y. The Cholesky factorisation resolves no less.
# The variances of z to try, over that of the noise: from chance to none, or to separable classes.
_SIGNALS_OF_VALUES, _SIGNALS = 3.0 ** np.arange(-6, 22), 5.0 ** np.arange(-3, 7)
# In nats. A greater variance must gain more than the first, and the search ends the second below
# its best, or where a step changes less than the third.
_NEGLIGIBLE, _HOPELESS, _LEVEL = 0.25, 6.0, 0.02
_MOST_STEPS, _MOST_HALVINGS, _SETTLED = 60, 40, 0.02  # The last is a step's gain, in nats.
_LEAST_CURVATURE = 1e-8  # Of a row that is fitted beyond doubt.

Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # The log-likelihood, its slope, its curvature.


def _probit(z: np.ndarray, y: np.ndarray) -> Terms:
    margin, log_cdf = y * z, scipy.special.log_ndtr(y * z)
    ratio = np.sqrt(2 / np.pi) / scipy.special.erfcx(np.maximum(-margin, -35) / np.sqrt(2))
    return log_cdf, y * ratio, ratio * (ratio + margin)


def _logistic(z: np.ndarray, y: np.ndarray) -> Terms:
    wrong = scipy.special.expit(-y * z)
    return scipy.special.log_expit(y * z), y * wrong, wrong * (1 - wrong)


def _poisson(z: np.ndarray, y: np.ndarray) -> Terms:
    rate = np.exp(np.minimum(z, 300))
    return y * z - rate, y - rate, rate


LIKELIHOODS: dict[str, Callable[[np.ndarray, np.ndarray], Terms]] = {
    "probit": _probit,
    "logistic": _logistic,
    "poisson": _poisson,
}


class Ridge(NamedTuple):
    """Row m stands for "z is N(p[m], 1 / tau[m])". The `score` chooses the variance."""

    var: float
    noise: dict[str, float]
    p: np.ndarray
    tau: np.ndarray
    score: float
    evidence: float  # The greatest over the variances. It chooses the scaling.


def left_out(z: Any, variance: Any, p: Any, tau: Any, share: Any) -> tuple[Any, Any]:
    """The mean and variance of each z, once a share of its own row's Gaussian is taken out."""
    rest = (1 - share * tau * variance).clip(1e-12)
    return z - share * tau * variance * (p - z) / rest, variance / rest


def level_of(channel: str, y: np.ndarray, weights: np.ndarray) -> float:
    """The z that explains counts or labels best, if it is the same for every row."""
    mean = np.average(y, weights=weights)
    if channel == "poisson":
        return np.log(mean)
    return (scipy.special.ndtri if channel == "probit" else scipy.special.logit)((1 + mean) / 2)


def _best(tried: Callable[[float], Ridge], signals: np.ndarray) -> Ridge:
    found: list[Ridge] = []
    for signal in signals:
        found.append(tried(float(signal)))
        best = max(each.score for each in found)
        is_level = signal > 100 and abs(found[-1].score - found[-2].score) < _LEVEL
        if is_level or (signal > 1 and found[-1].score < best - _HOPELESS):
            break
    chosen = next(each for each in found if each.score >= best - _NEGLIGIBLE)
    return chosen._replace(evidence=max(each.evidence for each in found))


def of_values(linear: Linear, y: np.ndarray, weights: np.ndarray) -> Ridge:
    """Under Gaussian noise, the evidence is exact, and the noise that suits each ratio is known."""
    free = max(len(y) - linear.flat_count, 1)

    def tried(signal: float) -> Ridge:
        fit = linear.fit(signal / linear.shrunk_count, y, weights)
        misfit = weights @ (y - fit.z) ** 2 + fit.penalty
        noise = max(misfit / free, LEAST_NOISE)
        evidence = -(misfit / noise + free * np.log(noise) + fit.log_det) / 2
        var = noise * signal / linear.shrunk_count
        return Ridge(var, {"noise_var": noise}, y, weights / noise, evidence, evidence)

    return _best(tried, _SIGNALS_OF_VALUES)


def of_counts_or_labels(linear: Linear, channel: str, y: np.ndarray, weights: np.ndarray) -> Ridge:
    """Near separation the evidence is a poor guide, so for labels the left-out rows decide."""
    terms, has_labels = LIKELIHOODS[channel], channel in NOISE_OF_LABELS
    level = level_of(channel, y, weights) * linear.has_intercept
    mean, z = np.zeros(linear.X.shape[1]), np.full(len(y), level)

    def tried(signal: float) -> Ridge:
        nonlocal mean, z
        var = signal * NOISE_OF_LABELS.get(channel, 0.1) / linear.shrunk_count

        def objective(mean: np.ndarray, z: np.ndarray) -> float:
            return weights @ terms(z, y)[0] - (mean**2 / linear.variances(var)).sum() / 2

        for _ in range(_MOST_STEPS):
            (_, slope, curvature), before = terms(z, y), objective(mean, z)
            curvature = np.maximum(curvature, _LEAST_CURVATURE)
            p, tau = z + slope / curvature, weights * curvature
            fit = linear.fit(var, p, tau)
            mean, z = _uphill(objective, before, mean, z, fit)
            if objective(mean, z) - before < _SETTLED:
                break
        evidence = objective(mean, z) - fit.log_det / 2  # By Laplace's approximation.
        if not has_labels:
            return Ridge(var, {}, p, tau, evidence, evidence)
        unseen = left_out(z, fit.z_variance(), p, tau, 1 / np.maximum(weights, 1))[0]
        return Ridge(var, {}, p, tau, weights @ terms(unseen, y)[0], evidence)

    return _best(tried, _SIGNALS)


def _uphill(
    objective: Callable[..., float], before: float, mean: np.ndarray, z: np.ndarray, goal: Fit
) -> tuple[np.ndarray, np.ndarray]:
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        moved = mean + share * (goal.mean - mean), z + share * (goal.z - z)
        if objective(*moved) >= before:
            return moved
    return mean, z
