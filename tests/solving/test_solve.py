"""`solve` on structured matrices, on real data, and on problems that people bring."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import mean_db, relative
from scipy.sparse.linalg import aslinearoperator
from sklearn import datasets, linear_model
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import vamp_torch as vt
from vamp_cli.commands import recover_flags
from vamp_cli.experiments import structured
from vamp_torch.operators import dense
from vamp_torch.solving import matrices, models

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]


def median_db(estimate, x, metric=vt.nmse):
    return float(vt.decibels(metric(estimate, x).median()))


def sparse_problem(rows=60, columns=100, signals=3, dtype=torch.float64):
    A = torch.randn(rows, columns, dtype=dtype) / rows**0.5
    x = vt.sparse_signal((signals, columns), 4, dtype=dtype)
    return A, x, vt.AWGN(1e-5).sample(x @ A.T)


def told_the_support(A, x, y, noise_var):
    """The posterior mean if the support were known, which no method can beat on average."""
    columns = A * (x != 0)[:, None]
    gram = columns.mT @ columns + noise_var * torch.eye(A.shape[1])
    return torch.linalg.solve(gram, (y[:, None] @ columns)[:, 0])


@pytest.mark.parametrize("family", structured.FAMILIES)
def test_it_nears_the_oracle_on_any_matrix(family):
    A, x, y, prior, channel = structured.draw(family, "noise", 15, seed=7)
    oracle = median_db(told_the_support(A, x, y, channel.noise_var.detach()), x)
    assert median_db(vt.solve(A, y, prior, channel, tune=False).mean, x) < oracle + 4
    assert median_db(vt.solve(A, y, channel="awgn").mean, x) < oracle + 5


@pytest.mark.parametrize("family", ["unequal rows", "banded", "genotypes"])
def test_dithered_signs_on_structured_matrices(family):
    A, x, y, prior, channel = structured.draw(family, "signs", 7, seed=7)
    assert median_db(vt.solve(A, y, prior, channel, tune=False).mean, x) < -17


def test_a_random_matrix_needs_only_the_cheap_method():
    A, x = vt.random_matrix(1024, 256, 100), vt.sparse_signal((2, 3, 256), 8)
    y = vt.Probit(1e-6).sample(x @ A.T)
    post = vt.solve(A, y)
    damped = vt.GLMVAMP(A, vt.BernoulliGaussian(1 / 32), vt.Probit(1e-6), 50, damping=0.8)(y)
    assert mean_db(vt.debiased_nmse(post.mean, x)) < mean_db(vt.debiased_nmse(damped, x)) + 2
    assert post.method == [["vamp"] * 3] * 2 and post.reliable.all()
    assert post.mean.dtype == torch.float32 and post.fit.shape == (2, 3)


def test_measurements_of_nothing_are_unreliable():
    A, x = torch.randn(300, 60), vt.sparse_signal(60, 3)
    y = torch.stack([A @ x, torch.randn(300)]).sign()
    with pytest.warns(vt.ConvergenceWarning, match="1 of 2 estimates are unreliable"):
        post = vt.solve(A, y)
    assert post.reliable.tolist() == [True, False]
    assert post.fit[0] > 0.5 and post.fit[1] < 0.02


def test_the_fit_is_that_of_leaving_each_measurement_out():
    A, y = torch.randn(12, 5).double(), torch.randn(12).double()
    post = vt.solve(A, y, vt.Gaussian(), vt.AWGN(0.5), tune=False, method="entry", tol=1e-9)
    precision = torch.linalg.inv(A @ A.T + 0.5 * torch.eye(12))
    left_out = torch.distributions.Normal(0, precision.diag().rsqrt())
    unaided = torch.distributions.Normal(0, (A.square().sum(1).mean() + 0.5).sqrt())
    wanted = left_out.log_prob(precision @ y / precision.diag()) - unaided.log_prob(y)
    assert post.fit.item() == pytest.approx(wanted.mean().item(), abs=1e-4)


def test_complex_batched_and_sparse_matrices():
    A, x, y = sparse_problem(dtype=torch.complex128)
    assert median_db(vt.solve(A, y, channel="awgn").mean, x) < -40
    (A, x, y), (B, u, v) = sparse_problem(), sparse_problem()
    both = vt.solve(torch.stack([A, B]), torch.stack([y, v], 1), channel="awgn").mean
    assert median_db(both[:, 0], x) < -40 and median_db(both[:, 1], u) < -40
    for form in (scipy.sparse.csr_array(A.numpy()), aslinearoperator(A.numpy()), vt.Dense(A)):
        assert relative(vt.solve(form, y, channel="awgn").mean, both[:, 0]) < 1e-3


@pytest.mark.parametrize("sparse", [False, True])
def test_a_matrix_too_large_to_factorise_goes_to_conjugate_gradients(sparse, monkeypatch):
    A, x, y = sparse_problem()
    monkeypatch.setattr(dense, "_MOST_ENTRIES", 1000)
    monkeypatch.setattr(matrices, "MOST_ENTRIES_MADE_DENSE", 1000)
    monkeypatch.setattr(vt.Dense, "__init__", None)
    post = vt.solve(A.to_sparse() if sparse else A, y + 3, channel="awgn", intercept=True)
    assert median_db(post.mean, x) < -38
    assert post.intercept.tolist() == pytest.approx([3] * 3, abs=0.01)


def test_a_prior_of_ones_own():
    class Signs(vt.Prior):
        def forward(self, r, precision):
            mean = torch.tanh(precision * r)
            return mean, 1 - mean**2

    A, x = torch.randn(70, 80), torch.randn(80).sign()
    post = vt.solve(A, A @ x + 0.1 * torch.randn(70), Signs(), "awgn")
    assert torch.equal(post.mean.sign(), x) and post.reliable


def test_photon_counts_keep_their_scale():
    A, x = (torch.rand(150, 40) < 0.5).double(), torch.zeros(40).double()
    x[::9] = torch.tensor([0.5, 2, 1, 0.3, 1.4])
    counts, settings = torch.poisson(80 * A @ x + 3), {"gain": 80, "background": 3}
    post = vt.solve(A, counts, "non-negative", "poisson", channel_options=settings)
    assert median_db(post.mean, x) < -27  # Least squares on the true support averages -32.
    assert post.parameters["channel.gain"] == pytest.approx(80)


def test_logistic_labels_keep_their_scale():
    A, x = torch.randn(1000, 10).double(), torch.randn(10).double()
    post = vt.solve(A, vt.Logistic(2.0).sample(A @ x), "gaussian", vt.Logistic(2.0))
    assert post.parameters["channel.scale"] == pytest.approx(2) and median_db(post.mean, x) < -14


@pytest.mark.parametrize("channel", ["probit", "logistic"])
def test_tuning_settles_on_separable_data(channel):
    A = torch.randn(60, 4).double()
    y = A[:, 0] + A[:, 1] > 0
    post = vt.solve(A, y, channel=channel)
    assert post.converged and post.iterations < 100 and post.mean.abs().max() < 1e3
    assert ((A @ post.mean > 0) == y).double().mean() > 0.96


def classification_data(name):
    features, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    kept = np.isin(labels, (3, 8)) if name == "digits" else slice(None)
    return features[kept], np.isin(labels[kept], (1, 3))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["breast_cancer", "wine", "digits"])
def test_unscaled_features_classify_as_well_as_scikit_learn(name):
    features, labels = classification_data(name)
    rival = make_pipeline(StandardScaler(), linear_model.LogisticRegressionCV(max_iter=1000))
    ours = theirs = 0
    for train, test in StratifiedKFold(4, shuffle=True, random_state=0).split(features, labels):
        post = vt.solve(features[train], labels[train], intercept=True)
        scores = features[test] @ post.mean.numpy() + post.intercept.item()
        ours += ((scores > 0) == labels[test]).sum()
        rival.fit(features[train], labels[train])
        theirs += (rival.predict(features[test]) == labels[test]).sum()
        assert post.reliable
    assert (theirs - ours) / len(labels) < 0.015


def test_unscaled_features_regress_as_well_as_scikit_learn():
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    rival, ours, theirs = make_pipeline(StandardScaler(), linear_model.LassoCV()), 0, 0
    for train, test in KFold(4, shuffle=True, random_state=0).split(features):
        post = vt.solve(features[train], target[train], channel="awgn", intercept=True)
        predicted = features[test] @ post.mean.numpy() + post.intercept.item()
        ours += ((predicted - target[test]) ** 2).sum()
        rival.fit(features[train], target[train])
        theirs += ((rival.predict(features[test]) - target[test]) ** 2).sum()
    assert ours < 1.03 * theirs


def test_an_unpenalised_intercept_is_that_of_the_lasso():
    A = torch.randn(40, 6).double()
    y = 3 * A[:, 1] - 7 + 0.2 * torch.randn(40)
    wanted = linear_model.Lasso(4 / 40, tol=1e-12).fit(A, y)
    post = vt.solve(A, y, vt.L1(4.0), vt.AWGN(1.0), intercept=True)
    assert relative(post.mean, wanted.coef_) < 1e-5
    assert post.intercept.item() == pytest.approx(wanted.intercept_, abs=1e-5)
    net = vt.VAMP(torch.cat([A, torch.ones(40, 1)], 1), vt.L1(torch.tensor([4.0] * 6 + [0])), 1.0)
    by_column = net.infer(y, adaptive=True, tol=1e-9, iterations=2000).mean
    assert relative(by_column, np.append(wanted.coef_, wanted.intercept_)) < 1e-5


def test_admm_is_run_when_it_is_asked_for_on_a_lasso():
    A, _, y = sparse_problem(signals=1)
    parts = A, y[0], vt.L1(0.01), vt.AWGN(1.0)
    wanted = linear_model.Lasso(0.01 / 60, fit_intercept=False, tol=1e-12).fit(A, y[0]).coef_
    assert relative(vt.solve(*parts, method="admm").mean, wanted) < 1e-5
    early = [
        vt.solve(*parts, method=method, iterations=5).messages.r for method in ("admm", "vamp")
    ]
    assert relative(*early) > 1e-3


@pytest.mark.parametrize("method", ["vamp", "entry"])
@pytest.mark.parametrize("wrap", [vt.Dense, vt.Normalised])
@pytest.mark.parametrize("precisions", ["shared", "entry"])
def test_a_network_starts_from_what_solve_found(method, wrap, precisions):
    A, x, y = sparse_problem()
    start = vt.solve(A, y, channel="awgn", method=method).messages
    net = vt.VAMP(wrap(A), vt.BernoulliGaussian(0.04), 1e-5, 1, precisions=precisions)
    assert median_db(net(y, init=start), x) < -35 < -20 < median_db(net(y), x)


def test_a_constant_column_takes_the_baseline():
    A, x, y = sparse_problem()
    post = vt.solve(torch.cat([torch.full((60, 1), 2.0), A], 1), y + 500, channel="awgn")
    assert median_db(post.mean[:, 1:], x) < -40
    assert post.mean[:, 0].tolist() == pytest.approx([250] * 3, abs=0.01)


def test_masked_arrays_and_data_frames():
    A, x, y = sparse_problem()
    y[:, 5:9] = 9999
    masked = np.ma.masked_equal(y.numpy(), 9999)
    assert median_db(vt.solve(pd.DataFrame(A), masked, channel="awgn").mean, x) < -40
    assert median_db(vt.VAMP(A, vt.BernoulliGaussian(0.04), 1e-5, damping=0.8)(masked), x) < -40
    frame = pd.DataFrame({"age": [3.0, 1, 4, 1], "treated": [True, False, False, True]})
    assert relative(vt.VAMP(frame, vt.Gaussian(), 1e-9)([5.0, 1, 4, 3]), [1.0, 2]) < 1e-6


def test_zeros_give_zero():
    post = vt.solve(torch.randn(20, 30), torch.zeros(20), channel="awgn")
    assert post.converged and not post.mean.any()


def test_tuning_finds_a_scale_that_is_far_off():
    A, x, y = sparse_problem()
    net = vt.VAMP(A, vt.BernoulliGaussian(0.1), 0.01, init="prior")
    post = net.infer(y * 1e-5, tune=True, adaptive=True, iterations=200)
    assert median_db(post.mean, x * 1e-5) < -40


def test_the_flags_cover_the_names():
    assert recover_flags.PRIORS.keys() == models.PRIORS.keys()
    assert recover_flags.CHANNELS.keys() == models.CHANNELS.keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "sparse"}, "bernoulli-gaussian"),
        ({"prior": "l1"}, "needs its weight"),
        ({"prior_options": {"size": 1}}, "has no size"),
        ({"prior": vt.Gaussian(), "prior_options": {"var": 1}}, "go with a name"),
        ({"method": "gamp"}, "entry"),
        ({"channel": vt.AWGN(torch.ones(5, 1))}, "noise_var is for a batch"),
        ({"channel": "probit"}, "±1"),
    ],
)
def test_refusals(options, message):
    A, _, y = sparse_problem()
    with pytest.raises(ValueError, match=message):
        vt.solve(A, y, **{"channel": "awgn", **options})


def has_warned(net, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = net(y)
    return estimate, any("solve" in str(each.message) for each in caught)


def test_the_network_warns_when_it_is_worse_than_zero():
    verdicts = []
    for family in ("correlated columns", "sparse", "banded", "blur"):
        A, x, y, prior, channel = structured.draw(family, "noise", 120, seed=3)
        net = vt.GLMVAMP(A.float(), prior, channel)
        for truth, measured in zip(x.split(4), y.split(4), strict=True):
            estimate, warned = has_warned(net, measured)
            verdicts += [warned] if vt.nmse(estimate, truth.float()).max() > 2 else []
    assert len(verdicts) > 50 and np.mean(verdicts) >= 0.95


@pytest.mark.parametrize("condition", [1, 316, 1e4])
def test_the_network_is_silent_on_the_papers_problem(condition):
    A, x = vt.Dense(vt.random_matrix(2048, 512, condition)), vt.sparse_signal((16, 512), 16)
    channel = vt.Probit(1e-4 / 128)
    for depth in (1, 3, 5, 20):
        net = vt.GLMVAMP(A, vt.BernoulliGaussian(1 / 32), channel, depth)
        assert not has_warned(net, channel.sample(A(x)))[1]


@pytest.mark.parametrize("power", [-18, -14, -10, -6, 0, 6, 10, 14, 18])
def test_what_float32_cannot_hold_is_not_called_converged(power):
    A, x, y = sparse_problem(dtype=torch.float32)
    unit = 10.0**power
    prior = vt.BernoulliGaussian(0.04, var=unit**2)
    net = vt.VAMP(A, prior, 1e-5 * unit**2, 60, damping=0.8, init="prior")
    for run in (lambda: net.infer(y * unit), lambda: vt.solve(A, y * unit, channel="awgn")):
        try:
            post = run()
        except FloatingPointError:
            assert abs(power) > 6
            continue
        assert (vt.nmse(post.mean.double() / unit, x.double())[post.converged] < 1e-3).all()
        assert post.converged.all() or abs(power) > 6
