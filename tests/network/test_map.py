"""MAP estimates against scikit-learn, on real design matrices as they come."""

import numpy as np
import pytest
import torch
from helpers import array, relative
from sklearn import datasets, linear_model

import vamp_torch as vt

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def wide():
    rng = np.random.default_rng(0)
    X = (2 * rng.normal(size=(60, 1)) + rng.normal(size=(60, 150)) + 3) * 10 ** rng.uniform(
        -2, 2, 150
    )
    return X, X[:, :5] @ (1 / X[:, :5].std(0)) + 0.1 * rng.normal(size=60)


DATA = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
    "cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "wine": lambda: datasets.load_wine(return_X_y=True),
    "digits": lambda: [part[:400] for part in datasets.load_digits(return_X_y=True)],
    "wide": wide,
}


def solve(net, y):
    post = net.infer(torch.as_tensor(y), adaptive=True, tol=1e-9, iterations=2000)
    assert post.converged
    return post.mean


@pytest.mark.parametrize("share", [0.3, 1e-3, 1e-5])
@pytest.mark.parametrize("name", DATA)
def test_lasso(name, share):
    X, y = DATA[name]()
    weight = share * abs(X.T @ y).max()
    lasso = linear_model.Lasso(
        weight / len(y), fit_intercept=False, tol=1e-14, max_iter=10**6, precompute=True
    )
    net = vt.GLMVAMP(torch.as_tensor(X), vt.L1(weight), vt.AWGN(1.0), 1)
    assert relative(solve(net, y), lasso.fit(X, y).coef_) < 1e-4


@pytest.mark.parametrize("penalty", ["l1", "l2"])
@pytest.mark.parametrize("C", [0.01, 1.0])
@pytest.mark.parametrize("name", DATA)
def test_logistic_regression(name, C, penalty):
    X, y = DATA[name]()
    labels = y > y.mean()
    solver = (
        {"l1_ratio": 1, "solver": "liblinear"} if penalty == "l1" else {"solver": "newton-cholesky"}
    )
    theirs = linear_model.LogisticRegression(
        C=C, fit_intercept=False, tol=1e-10, max_iter=1000, random_state=0, **solver
    )
    prior = vt.L1(1 / C) if penalty == "l1" else vt.Gaussian(var=C)
    net = vt.GLMVAMP(torch.as_tensor(X), prior, vt.Logistic(mode="map"), 1)
    assert relative(solve(net, labels), theirs.fit(X, labels).coef_[0]) < 1e-4


def test_the_plain_network_solves_the_lasso_on_a_random_matrix():
    A = vt.random_matrix(100, 200, 10, dtype=torch.float64)
    y = vt.AWGN(1e-3).sample(A @ vt.sparse_signal(200, 10, dtype=torch.float64))
    lasso = linear_model.Lasso(50 * 1e-3 / 100, fit_intercept=False, tol=1e-14, max_iter=10**5)
    estimate = vt.VAMP(A, vt.L1(50), 1e-3, 200, damping=0.7)(y)
    assert relative(estimate, lasso.fit(array(A), array(y)).coef_) < 1e-4


def test_a_weight_that_leaves_nothing():
    net = vt.VAMP(torch.randn(20, 10, dtype=torch.float64), vt.L1(1e6), 1.0, 1)
    assert not solve(net, torch.randn(20)).any()


def test_adaptive_damping_settles_posterior_means_that_oscillate():
    A, x = vt.random_matrix(512, 128, 1e5), vt.sparse_signal((32, 128), 6)
    net = vt.GLMVAMP(A, vt.BernoulliGaussian(6 / 128), vt.Probit(1e-5), 1, init="prior")
    y = net.channel.sample(x @ A.T)
    with pytest.warns(vt.ConvergenceWarning, match="adaptive"):
        plain = net.infer(y, tol=1e-3, iterations=400)
    adaptive = net.infer(y, iterations=400, adaptive=True)
    assert (~adaptive.converged).sum() < (~plain.converged).sum() / 3
