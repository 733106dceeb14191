"""The estimators beside cross-validated L1 and L2 models, on tables in a folder."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn import linear_model, metrics
from sklearn.base import clone
from sklearn.model_selection import (
    KFold,
    LeaveOneOut,
    PredefinedSplit,
    StratifiedKFold,
    cross_val_predict,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import vamp_torch as vt
from vamp_torch.estimators import VAMPClassifier, VAMPRegressor

_MOST_ROWS_LEFT_OUT = 130  # Real leave-one-out is a fit for each row.
_MEANS = "R², mean", "minus the log-loss, mean"
_FAR = 0.05  # In R², or in nats.
_FITTED_SHARE = 0.8  # Of a recording of spikes; the rest is held out.


def _rivals(has_classes: bool) -> list[Any]:
    inner = KFold(5, shuffle=True, random_state=0)
    if not has_classes:
        models = [
            linear_model.LassoCV(alphas=30, eps=3e-3, tol=1e-3, cv=inner),
            linear_model.RidgeCV(np.geomspace(1e-3, 1e6, 28)),
        ]
    else:
        shared = {"cv": inner, "scoring": "neg_log_loss", "tol": 1e-3, "random_state": 0}
        l1 = {"Cs": np.geomspace(1e-2, 1e2, 9), "l1_ratios": [1], "solver": "liblinear"}
        l2 = {"Cs": np.geomspace(1e-4, 10, 11), "l1_ratios": [0]}
        models = [linear_model.LogisticRegressionCV(**shared, **own) for own in (l1, l2)]
    return [make_pipeline(StandardScaler(), model) for model in models]


def _held_out(model: Any, X: np.ndarray, y: np.ndarray, folds: Any) -> tuple[float, float]:
    """R², or minus the log-loss; and the CPU seconds."""
    start, has_classes = time.process_time(), y.dtype.kind in "bi"
    found = cross_val_predict(model, X, y, cv=folds, method="predict" + "_proba" * has_classes)
    score = -metrics.log_loss(y, found) if has_classes else metrics.r2_score(y, found)
    return score, time.process_time() - start


def _by_solve(X: np.ndarray, y: np.ndarray, folds: Any) -> str:
    z, has_classes = np.zeros(len(y)), y.dtype == bool
    for fitted, unseen in folds.split(X):
        post = vt.solve(
            X[fitted], y[fitted], channel="probit" if has_classes else "awgn", intercept=True
        )
        z[unseen] = X[unseen] @ post.mean.numpy() + np.asarray(post.intercept)
    return f"{np.mean((z > 0) == y):.0%} right" if has_classes else f"{metrics.r2_score(y, z):.3f}"


def _is_covered(X: np.ndarray, y: np.ndarray, folds: Any) -> Iterator[bool]:
    for fitted, unseen in folds.split(X):
        mean, deviation = VAMPRegressor().fit(X[fitted], y[fitted]).predict(X[unseen], True)
        yield from abs(y[unseen] - mean) < ndtri(0.95) * deviation


def _left_out(model: Any, X: np.ndarray, y: np.ndarray) -> str:
    if len(y) > _MOST_ROWS_LEFT_OUT:
        return ""
    score = metrics.accuracy_score if y.dtype == bool else metrics.r2_score
    real = score(y, cross_val_predict(model, X, y, cv=LeaveOneOut()))
    return f"{clone(model).fit(X, y).loo_score_:.2f}, against {real:.2f}"


def rows(tables: dict[str, dict[str, np.ndarray]], quick: bool) -> Iterator[list[str]]:
    yield ["table", "rows × columns", "ours", "L1", "L2", "solve", "loo_score_", "90% intervals"]
    results, covered = [], []
    for name, table in tables.items():
        X, y, folds = table["X"].astype(float), table["y"], PredefinedSplit(table["fold"])
        has_classes = len(np.unique(y)) == 2
        y, ours = (y == y.max(), VAMPClassifier()) if has_classes else (1.0 * y, VAMPRegressor())
        with warnings.catch_warnings(action="ignore"):
            results.append([_held_out(each, X, y, folds) for each in (ours, *_rivals(has_classes))])
            others = [_by_solve(X, y, folds), "" if quick else _left_out(ours, X, y)]
        inside = [] if has_classes else list(_is_covered(X, y, folds))
        covered += inside
        cells = (f"{score:.3f}" for score, _ in results[-1])
        yield [name, f"{len(X)} × {X.shape[1]}", *cells, *others, _share(inside)]
    scores, seconds = np.moveaxis(np.array(results), -1, 0)
    is_labelled = np.array([len(np.unique(table["y"])) == 2 for table in tables.values()])
    for title, chosen in zip(_MEANS, (~is_labelled, is_labelled), strict=True):
        if chosen.any():
            means = (f"{each:.3f}" for each in scores[chosen].mean(0))
            yield [title, "", *means, "", "", _share(covered) * (title == _MEANS[0])]
    yield ["seconds in all", "", *(f"{each:.0f}" for each in np.sum(seconds, 0)), "", "", ""]


def everyday_rows(tables: dict[str, dict[str, np.ndarray]]) -> Iterator[list[str]]:
    """Over three folds. The rival is the better of L1 and L2 on each table; for classes, L2."""
    yield ["score", "tables", "ours", "the rival", "far behind", "far ahead", "seconds"]
    found: dict[bool, list[Any]] = {False: [], True: []}
    for table in tables.values():
        X, y = table["X"], table["y"]
        if has_classes := y.dtype.kind == "i":
            inner = StratifiedKFold(5, shuffle=True, random_state=0)
            options = {"l1_ratios": [0], "scoring": "neg_log_loss", "solver": "newton-cholesky"}
            rival = linear_model.LogisticRegressionCV(
                Cs=np.geomspace(1e-4, 1e3, 8), cv=inner, **options
            )
            models = [VAMPClassifier(), make_pipeline(StandardScaler(), rival)]
        else:
            models = [VAMPRegressor(), *_rivals(False)]
        folds = (StratifiedKFold if has_classes else KFold)(3, shuffle=True, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            ours, *others = (_held_out(model, X, y, folds) for model in models)
        found[has_classes].append([ours, np.max(others, 0)])
    for title, results in zip(_MEANS, found.values(), strict=True):
        if results:
            scores, seconds = np.moveaxis(np.array(results), -1, 0)
            lead, means = scores[:, 0] - scores[:, 1], (f"{each:.3f}" for each in scores.mean(0))
            counts = (f"{(sign * lead > _FAR).sum()}" for sign in (-1, 1))
            yield [
                title,
                f"{len(lead)}",
                *means,
                *counts,
                "{:.0f}, against {:.0f}".format(*seconds.sum(0)),
            ]


def _share(outcomes: list[bool]) -> str:
    return f"{np.mean(outcomes):.0%}" if outcomes else ""


def spikes(X: np.ndarray, y: np.ndarray) -> str:
    """Held-out bits a spike, over a constant rate."""
    split, y = round(_FITTED_SHARE * len(y)), 1.0 * y

    def bits(rates: np.ndarray) -> float:
        constant = np.full_like(rates, y[:split].mean())
        of_constant, of_rates = (
            metrics.mean_poisson_deviance(y[split:], r) for r in (constant, rates)
        )
        return (of_constant - of_rates) / (2 * y[split:].mean() * np.log(2))

    start = time.process_time()
    post = vt.solve(X[:split], y[:split], "gaussian", vt.Poisson(link="exp"), intercept=True)
    middle = time.process_time()
    rival = linear_model.PoissonRegressor(alpha=1e-4, solver="newton-cholesky").fit(
        X[:split], y[:split]
    )
    ours = bits(np.exp(X[split:] @ post.mean.numpy() + np.asarray(post.intercept)))
    return (
        f"solve {ours:.2f} bits a spike in {middle - start:.1f} s; PoissonRegressor "
        f"{bits(rival.predict(X[split:])):.2f} in {time.process_time() - middle:.1f} s."
    )
