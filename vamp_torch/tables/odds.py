"""From the fits of each class against the rest, to probabilities that left-out rows bear out.

No prior here is a table's true one, so the averaged fits can be too timid, as on separable classes.
And a class that lies between two others cannot be told from the rest by any one direction.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

_DOUBT_OF_SHARPNESS, _MOST_LOG_SHARPNESS = 0.7, 6.0  # Both in its logarithm.
MOST_MIXED = 30  # Classes. The Hessian has the fourth power of their number as entries.
# Prior deviations of the mixing: of a common factor, of an intercept, and of each weight, to try.
_OF_FACTOR, _OF_INTERCEPT, _OF_WEIGHTS = 30.0, 30.0, (0.1, 1.0, 10.0)
_MOST_STEPS, _SETTLED = 60, 1e-6


def sharpness(log_loss: Callable[[float], float]) -> float:
    """The factor on z that makes the left-out labels most likely, if they clearly ask for one."""

    def penalised(log_factor: float) -> float:
        return log_loss(np.exp(log_factor)) + (log_factor / _DOUBT_OF_SHARPNESS) ** 2 / 2

    bounds = -_MOST_LOG_SHARPNESS, _MOST_LOG_SHARPNESS
    found = scipy.optimize.minimize_scalar(penalised, bounds=bounds, options={"xatol": 0.02})
    return float(np.exp(found.x))


def mixing(margins: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multinomial regression on the left-out margins: (K, K + 1), with the intercepts last.

    Leaving a row out moves the fit away from its label. Where there is no signal, a negative weight
    would read the label from that, so a margin that counts against its own class is dropped.
    """
    is_used = np.ones(margins.shape[1] + 1, bool)
    while True:
        found = _regressed(margins * is_used[:-1], codes, weights) * is_used
        is_against = found.diagonal() < found.mean(0)[:-1]
        if not is_against.any():
            return found
        is_used[:-1] &= ~is_against


def _regressed(margins: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    count = margins.shape[1]
    inputs, labels = np.c_[margins, np.ones(len(margins))], np.eye(count)[codes]
    identity, is_intercept = np.eye(count, count + 1).ravel(), np.tile(np.eye(count + 1)[-1], count)
    found, best = identity, (-np.inf, identity)
    for deviation in _OF_WEIGHTS:
        own = np.where(is_intercept, _OF_INTERCEPT, deviation) ** 2
        covariance = np.diag(own) + _OF_FACTOR**2 * np.outer(identity, identity)
        found, evidence = _most_likely(inputs, labels, weights, np.linalg.inv(covariance), found)
        best = max(best, (evidence, found), key=lambda each: each[0])
    return best[1].reshape(count, -1)


def _most_likely(
    inputs: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    at: np.ndarray,
) -> tuple[np.ndarray, float]:
    """By Newton's method with a line search. It also gives Laplace's estimate of the evidence."""

    def log_chances(values: np.ndarray) -> np.ndarray:
        return scipy.special.log_softmax(inputs @ values.reshape(labels.shape[1], -1).T, 1)

    def objective(values: np.ndarray) -> float:
        return weights @ (labels * log_chances(values)).sum(1) - values @ precision @ values / 2

    for _ in range(_MOST_STEPS):
        chances, before = np.exp(log_chances(at)), objective(at)
        slope = (((labels - chances) * weights[:, None]).T @ inputs).ravel() - precision @ at
        spread = (chances[:, :, None] * inputs[:, None]).reshape(len(inputs), -1)
        blocks = (inputs.T @ (inputs * each[:, None]) for each in chances.T * weights)
        hessian = scipy.linalg.block_diag(*blocks) - spread.T @ (spread * weights[:, None])
        step = np.linalg.solve(hessian + precision, slope)
        if slope @ step < _SETTLED:
            break
        at = next(
            (at + s * step for s in 0.5 ** np.arange(40) if objective(at + s * step) >= before), at
        )
    log_ratio = np.linalg.slogdet(hessian + precision)[1] - np.linalg.slogdet(precision)[1]
    return at, objective(at) - log_ratio / 2
