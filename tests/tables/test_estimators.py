"""The scikit-learn estimators, on simulated tables and on scikit-learn's own."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import torch
from helpers import relative
from sklearn import datasets, linear_model, metrics
from sklearn.model_selection import LeaveOneOut, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import vamp_torch as vt
from vamp_cli.main import main
from vamp_torch.estimators import VAMPClassifier, VAMPRegressor
from vamp_torch.tables import regression
from vamp_torch.tables.prediction import Predictor
from vamp_torch.tables.weighted import channel_for

pytestmark = pytest.mark.host


@pytest.fixture
def rng():
    return np.random.default_rng(torch.initial_seed())


def table(rng, rows, columns, effects, factors=0.0):
    """Columns in unequal units, and z of variance 1."""
    X = rng.normal(size=(rows, columns))
    X += factors * rng.normal(size=(rows, 4)) @ rng.normal(size=(4, columns))
    x = np.zeros(columns)
    x[:effects] = rng.choice([-1, 1], effects) * rng.uniform(0.5, 1.5, effects)
    units = 10 ** rng.uniform(-2, 2, columns)
    return X * units + 3, X @ x / (X @ x).std(), x / units / (X @ x).std()


def scaled(model):
    return make_pipeline(StandardScaler(), model)


@parametrize_with_checks([VAMPRegressor(), VAMPClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("columns", "effects", "factors", "noise"),
    [(400, 3, 0, 0.05), (300, 10, 0.5, 0.3), (60, 60, 0.3, 0.5), (500, 500, 3, 0.2)],
)
def test_from_a_handful_of_effects_to_all(rng, columns, effects, factors, noise):
    X, z, _ = table(rng, 1100, columns, effects, factors)
    y = 40 + z + noise * rng.normal(size=1100)
    rivals = linear_model.LassoCV(alphas=20, tol=1e-3), linear_model.RidgeCV(np.logspace(-2, 5, 15))
    best = max(scaled(each).fit(X[:100], y[:100]).score(X[100:], y[100:]) for each in rivals)
    mean, deviation = VAMPRegressor().fit(X[:100], y[:100]).predict(X[100:], return_std=True)
    assert metrics.r2_score(y[100:], mean) > best - 0.05
    assert 0.78 < np.mean(abs(y[100:] - mean) < 1.645 * deviation) < 0.97


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
@pytest.mark.parametrize("has_intercept", [False, True])
def test_the_predictive_variance_is_that_of_a_dense_inverse(shape, has_intercept):
    A, rows = torch.randn(shape).double() + 1, torch.randn(5, shape[1]).double()
    gamma, tau = torch.rand(shape[1]).double() + 0.1, torch.rand(shape[0]).double()
    mean, level = torch.randn(shape[1]).double(), torch.tensor(2.0)
    predictor = Predictor.of(A, mean, level, gamma, tau, has_intercept)
    z = rows @ mean + 2
    B, whole = (
        torch.cat([each, torch.ones(len(each), int(has_intercept))], 1) for each in (A, rows)
    )
    precision = (
        B.T @ (tau[:, None] * B) + torch.cat([gamma, torch.zeros(int(has_intercept))]).diag()
    )
    for given in (rows.numpy(), scipy.sparse.csr_array(rows.numpy())):
        assert relative(predictor(given)[0], z) < 1e-10
        assert relative(predictor(given)[1], (whole @ precision.inverse() @ whole.T).diag()) < 1e-9


@pytest.mark.parametrize("rows", [400, 4000])
def test_a_long_table_gives_weighted_least_squares_and_its_errors(rng, rows):
    X, z, _ = table(rng, rows, 4, 4)
    weights = rng.uniform(0.1, 3, rows)
    y = z + 0.1 * rng.normal(size=rows) / weights**0.5
    model = VAMPRegressor().fit(X, y, sample_weight=weights)
    wanted = linear_model.LinearRegression().fit(X, y, weights)
    B = np.c_[X, np.ones(rows)]
    errors = 0.1 * np.linalg.inv(B.T @ (weights[:, None] * B)).diagonal()[:4] ** 0.5
    assert (abs(model.coef_ - wanted.coef_) < 0.2 * errors).all()
    assert model.coef_std_ == pytest.approx(errors, rel=0.15)
    assert model.predict(X) == pytest.approx(X @ model.coef_ + model.intercept_)
    assert model.loo_score_ == pytest.approx(wanted.score(X, y, weights), abs=1e-3)


def test_the_free_leave_one_out_score_is_near_the_real_one(rng):
    X, z, _ = table(rng, 30, 60, 60, 1.0)
    y = z + 0.4 * rng.normal(size=30)
    real = metrics.r2_score(y, cross_val_predict(VAMPRegressor(), X, y, cv=LeaveOneOut()))
    assert VAMPRegressor().fit(X, y).loo_score_ == pytest.approx(real, abs=0.1)


@pytest.mark.parametrize("rows", [200, 3000])
def test_outliers_and_counts(rng, rows):
    X, z, x = table(rng, rows, 10, 3)
    wild = z + 0.05 * rng.normal(size=rows) + 50 * rng.normal(size=rows) * (rng.random(rows) < 0.1)
    assert relative(VAMPRegressor("outliers").fit(X, wild).predict(X), z) < 0.03
    exposure = rng.uniform(0.5, 8, rows)
    rates = rng.poisson(exposure * np.exp(1 + z / 2)) / exposure
    model = VAMPRegressor("poisson").fit(X, rates, sample_weight=exposure)
    assert (abs(model.coef_ - x / 2) < 5 * model.coef_std_).all()
    mean, deviation = model.predict(X, return_std=True)
    assert relative(mean, np.exp(1 + z / 2)) < 0.08 and relative(deviation**2, mean) < 0.05


@pytest.mark.parametrize("kind", [VAMPRegressor, VAMPClassifier])
def test_unshrunk_columns_keep_their_whole_effect(rng, kind):
    frame = pd.DataFrame(rng.normal(size=(150, 120)), columns=[f"gene {k}" for k in range(120)])
    frame["age"] = rng.normal(50, 10, 150)
    noise = rng.normal(size=150)
    y = (
        0.02 * (frame["age"] - 50)
        + noise
        - np.polyval(np.polyfit(frame["age"], noise, 1), frame["age"])
    )
    y = y if kind is VAMPRegressor else y > 0
    free, by_place, shrunk = (kind(unshrunk=c).fit(frame, y) for c in (["age"], [-1], None))
    assert list(free.feature_names_in_) == list(frame) and np.array_equal(
        free.coef_, by_place.coef_
    )
    assert free.coef_.flat[-1] > 2 * shrunk.coef_.flat[-1]
    assert kind is VAMPClassifier or free.coef_[-1] == pytest.approx(0.02, rel=0.15)
    with pytest.raises(ValueError, match="'sex', which is no column"):
        kind(unshrunk=["sex"]).fit(frame, y)


@pytest.mark.parametrize("channel", ["probit", "logistic"])
@pytest.mark.parametrize(
    ("rows", "columns", "effects"), [(70, 500, 500), (120, 200, 3), (2500, 8, 3)]
)
def test_probabilities_are_as_good_as_cross_validated_ones(rng, channel, rows, columns, effects):
    X, z, _ = table(rng, rows + 1000, columns, effects, 1.0)
    y = np.where(rng.random(len(z)) < scipy.special.expit(3 * z - 1), "ill", "well")
    losses = [
        metrics.log_loss(y[rows:], model.fit(X[:rows], y[:rows]).predict_proba(X[rows:]))
        for model in (
            VAMPClassifier(channel),
            *(scaled(linear_model.LogisticRegression(C=C)) for C in (0.003, 0.03, 0.3, 3)),
        )
    ]
    assert (
        losses[0] < min(losses[1:]) + 0.08
    )  # The rival is chosen on the held-out rows themselves.


def test_a_probability_is_less_sure_far_from_the_data(rng):
    X = rng.normal(size=(40, 2))
    model = VAMPClassifier().fit(X, X[:, 0] + 0.5 * rng.normal(size=40) > 0)
    along_the_boundary = model.coef_[0, ::-1] * [1, -1] / np.linalg.norm(model.coef_)
    near, far = model.predict_proba(np.outer([0, 100], along_the_boundary) + np.eye(2)[0])[:, 1]
    assert near > 0.8 and 0.5 < far < 0.6


@pytest.mark.parametrize("name", ["probit", "logistic"])
def test_a_weighted_label_is_its_likelihood_to_a_power(name):
    weights = 10 ** (3 * torch.rand(200).double() - 2)
    channel, precision = channel_for(name, weights), 10 ** (5 * torch.rand(200).double() - 3)
    message = (
        torch.randn(200).double() * (1 + precision.rsqrt()),
        precision,
        torch.randn(200).sign().double(),
    )
    (found, mass), (wanted, wanted_mass) = (
        channel.short_form(*message),
        channel.by_quadrature(*message),
    )
    assert ((found.mean - wanted.mean).abs() < 0.01 * wanted.variance.sqrt()).all()
    assert relative(found.variance / wanted.variance, torch.ones(200)) < 0.01
    assert (mass - wanted_mass).abs().max() < 0.01


def test_fractional_weights_on_labels(rng):
    X, z, _ = table(rng, 500, 3, 3)
    y = rng.random(500) < scipy.special.expit(2 * z)
    weights = rng.uniform(0.5, 1.5, 500) * np.where(y, 4, 0.7)
    wanted = scaled(linear_model.LogisticRegression(C=1e4))
    wanted.fit(X, y, logisticregression__sample_weight=weights)
    found = VAMPClassifier("logistic").fit(X, y, sample_weight=weights).predict_proba(X)
    assert abs(found - wanted.predict_proba(X)).max() < 0.05


def test_three_classes_in_a_pipeline_and_under_pickle():
    X, y = datasets.load_wine(return_X_y=True)
    y = np.array(["a", "b", "c"])[y]
    assert cross_val_score(scaled(VAMPClassifier()), X, y, cv=2).mean() > 0.9
    model = VAMPClassifier().fit(X, y)
    assert model.coef_.shape == model.coef_std_.shape == (3, 13) and 0.94 < model.loo_score_ < 1
    assert np.array_equal(
        pickle.loads(pickle.dumps(model)).predict_proba(X), model.predict_proba(X)
    )


def test_a_sparse_table_too_large_to_be_made_dense(rng, monkeypatch):
    X = scipy.sparse.random_array((700, 200), density=0.1, rng=rng, format="csr")
    y = 5 + X[:, :6] @ np.array([3, -3, 2, 2, -2, 4]) + 0.2 * rng.normal(size=700)
    dense = VAMPRegressor().fit(X[:400], y[:400])
    monkeypatch.setattr("vamp_torch.tables.rows.MOST_ENTRIES_MADE_DENSE", 10)
    monkeypatch.setattr("vamp_torch.tables.regression._MOST_ENTRIES_FOR_AN_SVD", 10)
    monkeypatch.setattr(vt.Dense, "__init__", None)
    mean, deviation = VAMPRegressor().fit(X[:400], y[:400]).predict(X[400:], return_std=True)
    assert metrics.r2_score(y[400:], mean) > dense.score(X[400:], y[400:]) - 0.01
    assert 0.8 < np.mean(abs(y[400:] - mean) < 1.645 * deviation) < 0.97


def test_a_tall_table_is_iterated_on_through_its_gram_matrix_alone(rng, monkeypatch):
    shapes, answer_for = set(), regression.answer_for

    def spy(design, *rest):
        shapes.add(design.operator.shape)
        return answer_for(design, *rest)

    monkeypatch.setattr(regression, "answer_for", spy)
    X, z, _ = table(rng, 5000, 40, 5)
    assert VAMPRegressor().fit(X, z + rng.normal(size=5000)).score(X, z) > 0.995
    assert shapes == {(40, 40)}


@pytest.mark.parametrize(
    ("model", "y", "weights", "message"),
    [
        (VAMPRegressor("probit"), [1, 2, 3], None, "awgn"),
        (VAMPRegressor("poisson"), [1, -2, 3], None, "counts"),
        (VAMPRegressor(), [1, 2, 3], [1, -1, 1], "not negative"),
        (VAMPClassifier(), [0, 1, 1], [0, 1, 1], "one class"),
    ],
)
def test_refusals(model, y, weights, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.eye(3), y, sample_weight=weights)


def test_the_command_that_compares_tables(rng, tmp_path, capsys):
    X, z, _ = table(rng, 60, 10, 3)
    fold = np.arange(60) % 2
    np.savez(tmp_path / "yield.npz", X=X, y=z + 0.1 * rng.normal(size=60), fold=fold)
    np.savez(tmp_path / "classes.npz", X=X, y=np.where(z > 0, 2, 1), fold=fold)
    np.savez(tmp_path / "spikes.npz", X=X, y=rng.poisson(np.exp(1 + z / 2)))
    assert main(["reproduce", "tables", "--data", str(tmp_path), "--quick"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"yield[ |]+60 × 10([ |]+0\.9\d+){4}", printed) and "% right" in printed
    assert "bits a spike" in printed and main(["reproduce", "tables"]) == 1
