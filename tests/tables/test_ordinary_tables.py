"""The estimators on tables as they come: discrete, skewed, rare, repeated and separable."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch
from hypothesis import example, given, settings, strategies
from sklearn import linear_model, metrics
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import vamp_torch as vt
from vamp_cli.main import main
from vamp_torch.estimators import VAMPClassifier, VAMPRegressor
from vamp_torch.tables import regression, rows

pytestmark = pytest.mark.host
TESTED = 1000


@pytest.fixture
def rng():
    return np.random.default_rng(torch.initial_seed())


def columns_of(kind, rng, shape):
    count, width = shape
    if kind == "rare levels":
        shares = 1 / np.arange(1, width - 1) ** 2
        levels = np.eye(width - 2)[rng.choice(width - 2, count, p=shares / shares.sum())]
        return np.c_[rng.normal(size=(count, 2)), levels]
    return {
        "normal": lambda: rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, width) + 5,
        "discrete": lambda: rng.integers(0, 3, shape) * 1.0,
        "skewed": lambda: np.c_[
            rng.normal(size=(count, 3)), np.exp(1.5 * rng.normal(size=(count, width - 3)))
        ],
        "repeated": lambda: rng.normal(size=(30, width))[rng.integers(0, 30, count)],
        "words": lambda: rng.poisson(2 / np.arange(2, width + 2), shape) * 1.0,
    }[kind]()


def shortfall(kind, shape, target, seed):
    """How far the held-out R², or minus the log-loss, is behind that of scikit-learn."""
    rng, count = np.random.default_rng(seed), shape[0]
    X = columns_of(kind, rng, (count + TESTED, shape[1]))
    first = (X[:, :3] - X[:, :3].mean(0)) / X[:, :3].std(0)
    z = first @ [1.0, -0.7, 0.4]
    y = {
        "values": z + 0.5 * rng.normal(size=len(z)),
        "two classes": z - 1 + rng.logistic(size=len(z)) > 0,
        "separable": z > np.median(z),
        "ordered classes": np.digitize(
            z + 0.2 * rng.normal(size=len(z)), np.quantile(z, [0.3, 0.7])
        ),
    }[target]
    if target == "values":
        ours, rivals = VAMPRegressor(), [linear_model.RidgeCV(np.logspace(-3, 5, 17))]
    else:
        ours, rivals = (
            VAMPClassifier(),
            [linear_model.LogisticRegression(C=C, max_iter=500) for C in (0.1, 1, 30)],
        )

    def score(model):
        model.fit(X[:count], y[:count])
        if target == "values":
            return model.score(X[count:], y[count:])
        return -metrics.log_loss(y[count:], model.predict_proba(X[count:]))

    return max(score(make_pipeline(StandardScaler(), each)) for each in rivals) - score(ours)


KINDS = "normal", "discrete", "skewed", "rare levels", "repeated", "words"
TARGETS = "values", "two classes", "separable", "ordered classes"
# The method changes at four rows for a column, and at one.
SHAPES = (159, 40), (160, 40), (119, 120), (121, 120), (400, 8), (3000, 30)


@settings(max_examples=24)
@given(*map(strategies.sampled_from, (KINDS, SHAPES, TARGETS)), strategies.integers(0, 1000))
@example("rare levels", (3000, 30), "two classes", 0)
@example("skewed", (3000, 30), "two classes", 0)
@example("normal", (400, 8), "separable", 0)
@example("normal", (400, 8), "ordered classes", 0)
def test_no_table_is_far_behind_scikit_learn(kind, shape, target, seed):
    # The rival is picked on the held-out rows themselves, which is worth most on few rows.
    assert shortfall(kind, shape, target, seed) < (0.05 if shape[0] >= 400 else 0.12)


@pytest.mark.parametrize("target", TARGETS[:2])
@pytest.mark.parametrize(
    "limits",
    [
        {},
        {(rows, "_MOST_DENSE_WORK"): 0},
        {(rows, "_MOST_DENSE_WORK"): 0, (regression, "_MOST_ENTRIES_FOR_AN_SVD"): 0},
        {(regression, "_MOST_ENTRY_WORK"): 0},
        {(regression, "_MOST_ENTRY_WORK"): 0, (regression, "_MOST_FACTORISED"): 0},
    ],
    ids=["small", "kept sparse", "conjugate gradients", "shared precisions", "not factorised"],
)
def test_on_both_sides_of_each_limit_of_size(limits, target, monkeypatch):
    for (module, name), value in limits.items():
        monkeypatch.setattr(module, name, value)
    assert shortfall("words", (200, 260), target, 0) < 0.03


def test_repeated_rows_are_data(rng):
    X = np.c_[rng.integers(0, 2, 3000), rng.integers(0, 4, 3000)] * 1.0
    y, design = np.round(3 + X @ [0.5, 0.2] + rng.normal(size=3000)), np.c_[X, np.ones(3000)]
    exact, misfit = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(misfit / 2997 * np.linalg.inv(design.T @ design).diagonal())
    model = VAMPRegressor().fit(X, y)
    assert model.coef_ == pytest.approx(exact[:2], rel=0.03)
    assert model.coef_std_ == pytest.approx(errors[:2], rel=0.05)
    labels = VAMPClassifier("logistic").fit(X, y > 3)
    usual = linear_model.LogisticRegression().fit(X, y > 3)
    assert labels.loo_score_ == pytest.approx(usual.score(X, y > 3), abs=0.02)


def test_copies_in_a_wide_table_do_not_pass_for_a_lack_of_noise(rng):
    X = rng.normal(size=(540, 60))
    y, resampled = X[:, 0] + rng.normal(size=540), rng.integers(0, 40, 160)
    model = VAMPRegressor().fit(X[resampled], y[resampled])
    mean, deviation = model.predict(X[40:], return_std=True)
    assert model.loo_score_ < 0.8 and np.mean(abs(y[40:] - mean) < 1.645 * deviation) > 0.75


def test_a_constant_column_is_counted_once(rng):
    X = np.c_[np.full(200, 2.0), rng.normal(size=(200, 3))]
    model = VAMPRegressor(fit_intercept=False).fit(X, 10 + X[:, 1] + 0.1 * rng.normal(size=200))
    assert model.coef_ == pytest.approx([5, 1, 0, 0], abs=0.03) and model.intercept_ == 0
    assert model.predict(X) == pytest.approx(X @ model.coef_)


def test_overdispersed_counts_get_wider_error_bars(rng):
    X = rng.normal(size=(3000, 4))
    y = rng.poisson(np.exp(2 + 0.4 * X[:, 0]) * rng.gamma(2, 1 / 2, 3000))
    model = VAMPRegressor("poisson").fit(X[:2000], y[:2000])
    mean, deviation = model.predict(X[2000:], return_std=True)
    assert deviation**2 == pytest.approx(mean + mean**2 / 2, rel=0.25)
    assert model.coef_std_[0] == pytest.approx(((1 / 8 + 1 / 2) / 2000) ** 0.5, rel=0.3)


def test_sparse_rows_are_predicted_as_they_are(rng):
    small = scipy.sparse.random_array((40, 2000), density=0.02, rng=rng, format="csr")
    large = scipy.sparse.random_array((8000, 2000), density=0.001, rng=rng, format="csr")
    model = VAMPRegressor().fit(small, rng.normal(size=40))
    tracemalloc.start()
    found = model.predict(large, return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert np.array(found)[:, :9] == pytest.approx(
        np.array(model.predict(large[:9].toarray(), True))
    )


def test_a_class_of_no_weight_and_another_default_device(rng):
    X, y = rng.normal(size=(90, 2)), np.arange(90) % 3
    with torch.device("meta"):
        model = VAMPClassifier().fit(X + y[:, None], y, y != 1)
        chances = model.predict_proba(X)
    assert chances.shape == (90, 3) and not chances[:, 1].any() and model.coef_.shape == (3, 2)


def test_classes_that_no_column_tells_apart_get_equal_chances(rng):
    X = np.repeat(rng.normal(size=(30, 3)), 4, 0)
    assert abs(VAMPClassifier().fit(X, np.arange(120) % 4).predict_proba(X) - 0.25).max() < 0.02


@pytest.mark.parametrize("is_ridge_spoiled", [False, True])
def test_a_fit_that_is_worse_than_the_intercept_is_dropped(is_ridge_spoiled, rng, monkeypatch):
    def spoil(name):
        def spoiled(*arguments):
            member = method(*arguments)
            return member._replace(
                predictor=member.predictor._replace(mean=member.predictor.mean + 9)
            )

        method = getattr(regression.Table, name)
        monkeypatch.setattr(regression.Table, name, spoiled)

    X = rng.normal(size=(40, 20))
    y = 3 + X[:, 0] + 0.1 * rng.normal(size=40)
    spoil("_member")
    if not is_ridge_spoiled:
        assert VAMPRegressor().fit(X, y).score(X, y) > 0.95
        return
    spoil("_exact")
    with pytest.warns(vt.ConvergenceWarning, match="intercept alone"):
        assert VAMPRegressor().fit(X, y).predict(X) == pytest.approx(y.mean())


def test_the_command_that_scores_them(rng, tmp_path, capsys):
    X = rng.normal(size=(60, 3))
    np.savez(tmp_path / "values.npz", X=X, y=X[:, 0] + 0.1 * rng.normal(size=60))
    np.savez(tmp_path / "classes.npz", X=X, y=(X[:, 0] > 0).astype(int))
    assert main(["reproduce", "everyday", "--data", str(tmp_path)]) == 0
    assert "| R², mean " in capsys.readouterr().out
