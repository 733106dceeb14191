"""Self-tuning where plain Newton steps on the evidence go wrong."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from helpers import mean_db, relative
from sklearn.linear_model import BayesianRidge, PoissonRegressor

import vamp_torch as vt

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]


def normal(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def sparse(size, count):
    return vt.sparse_signal(size, count, dtype=torch.float64)


def spectra(rows, columns):
    """Six smooth peaks of random heights, and a target that is linear in those heights."""
    peaks = torch.exp(-60 * (torch.linspace(0, 1, columns) - torch.rand(6, 1)).double() ** 2)
    heights = normal(rows, 6)
    return heights @ peaks + 0.01 * normal(rows, columns), heights.sum(-1) + 0.1 * normal(rows)


@pytest.mark.parametrize("prior", ["gaussian", "bernoulli-gaussian", "laplace"])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_nearly_equal_columns_predict_as_well_as_bayesian_ridge(prior, unit):
    A, y = spectra(240, 300)
    post = vt.solve(unit * (A[:40] + 2), y[:40] + 50, prior, "awgn", intercept=True)
    ours = unit * (A[40:] + 2) @ post.mean + post.intercept - 50
    theirs = torch.tensor(BayesianRidge().fit(A[:40], y[:40]).predict(A[40:]))
    assert relative(ours, y[40:]) < 1.5 * relative(theirs, y[40:]) + 0.03 and post.predicts


@pytest.mark.parametrize("precisions", ["shared", "entry"])
def test_a_network_finds_the_greatest_evidence_of_a_wide_ridge(precisions):
    A, y = spectra(30, 400)

    def cost(values):
        covariance = np.exp(values[1]) * A @ A.T + np.exp(values[2]) * torch.eye(30)
        return -scipy.stats.multivariate_normal(values[0] * A.sum(-1), covariance).logpdf(y)

    net = vt.GLMVAMP(A, vt.Gaussian(), vt.AWGN(1.0), 80, damping=0.5, precisions=precisions)
    mean, var, noise_var = net.infer(y, tune=True, init="prior").parameters.values()
    least = scipy.optimize.minimize(cost, [0, -5, -4], method="Nelder-Mead").fun
    assert cost([mean.item(), var.log().item(), noise_var.log().item()]) < least + 0.5


@pytest.mark.parametrize("rate", [1e2, 1e5, 1e8])
def test_photon_counts_have_no_bias(rate):
    A, x = torch.rand(200, 4).double(), rate * torch.tensor([1, 2, 0.5, 3]).double()
    post = vt.solve(A, torch.poisson(A @ x), "non-negative", "poisson")
    fisher = A.T @ (A / (A @ x)[:, None])
    assert (post.mean - x) @ fisher @ (post.mean - x) < scipy.stats.chi2(4).ppf(0.9999)


@pytest.mark.parametrize("baseline", [-1.5, 5.0, 15.0])
@pytest.mark.parametrize("form", ["intercept", "constant column", "gain"])
def test_one_parameter_takes_the_baseline_of_counts(baseline, form):
    A = normal(400, 3)
    y = torch.poisson((baseline + A @ torch.tensor([0.6, 0, -0.4]).double()).exp())
    design = torch.cat([A, torch.ones(400, 1)], 1) if form == "constant column" else A
    post = vt.solve(design, y, "gaussian", vt.Poisson(link="exp"), intercept=form == "intercept")
    log_gain = post.parameters["channel.gain"].log()
    found = {"intercept": post.intercept, "gain": log_gain}.get(form, post.mean[-1])
    wanted = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-9).fit(A, y).intercept_
    assert abs(found - wanted) < 0.01 + 0.1 * np.exp(-baseline / 2) and post.iterations < 80
    assert form == "gain" or log_gain == 0


@pytest.mark.parametrize("overload", [4, 12])
def test_a_converter_that_mostly_clips_keeps_the_amplitude(overload):
    A, x, edges = normal(900, 60), sparse(60, 5), torch.linspace(-1, 1, 15)
    x = x * overload / x.norm()
    y = vt.Quantized(edges, 1e-3).sample(A @ x)
    post = vt.solve(A, y, channel="quantized", channel_options={"thresholds": edges})
    assert relative(post.mean, x) < 0.04


@pytest.mark.parametrize(("huge", "count"), [(1e3, 1), (1e6, 1), (1e4, 4)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_huge_entries_do_not_hide_small_ones(huge, count, dtype):
    A, x = normal(90, 160, dtype=dtype), torch.zeros(160, dtype=dtype)
    x[:count], x[20:28] = huge, normal(8, dtype=dtype).sgn()
    post = vt.solve(A, A @ x + 0.01 * normal(90, dtype=dtype), channel="awgn")
    assert relative(post.mean[count:], x[count:]) < 0.01


@pytest.mark.parametrize(("decibels", "off"), [(20, 1e-2), (28, 1e-3)])
def test_noise_that_starts_too_low_is_not_taken_for_flips(decibels, off):
    A, x = vt.Dense(vt.random_matrix(1024, 256, 10)), vt.sparse_signal((24, 256), 10)
    truth = vt.Probit(A(x).square().mean() * 10 ** (-decibels / 10))
    y, prior = truth.sample(A(x)), vt.BernoulliGaussian(0.04)
    best = vt.GLMVAMP(A, prior, truth, 50, damping=0.8)(y)
    post = vt.GLMVAMP(A, prior, vt.Probit(off * truth.noise_var.detach()), 50, damping=0.8).infer(
        y, tune=True
    )
    assert mean_db(vt.debiased_nmse(post.mean, x)) < mean_db(vt.debiased_nmse(best, x)) + 1


@pytest.mark.parametrize("kind", ["empty rows", "masked rows", "copied rows", "projection", "tall"])
@pytest.mark.parametrize("entry_point", ["solve", "infer"])
def test_directions_that_say_nothing_leave_the_noise_level_alone(kind, entry_point):
    A, x = normal(150, 60 if kind == "tall" else 320) / 12, sparse(60 if kind == "tall" else 320, 5)
    y, spread, mask = A @ x + 0.02 * normal(150), torch.eye(300, 150).double(), None
    if kind == "copied rows":
        spread = torch.eye(150).repeat(2, 1).double() / 2**0.5
    elif kind == "projection":
        spread = torch.linalg.qr(normal(300, 150))[0]
    elif kind == "masked rows":
        mask = torch.arange(300) < 150
    A, y = spread @ A, spread @ y
    if entry_point == "solve":
        post = vt.solve(A, y, channel="awgn", mask=mask, method="vamp")
    else:
        net = vt.VAMP(A, vt.BernoulliGaussian(0.1), 0.01, 60, damping=0.7, init="prior")
        post = net.infer(y, tune=True, mask=mask)
    assert post.parameters["channel.noise_var"] == pytest.approx(4e-4, rel=0.5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_centred_table_gives_what_an_intercept_does(dtype):
    A, y = spectra(30, 200)
    A, y = ((each - each.mean(0)) / each.std(0) for each in (A, y))
    centred, fitted = (
        vt.solve(A.to(dtype), y.to(dtype), "gaussian", "awgn", intercept=flag)
        for flag in (False, True)
    )
    noise_var = fitted.parameters["channel.noise_var"].item()
    assert centred.parameters["channel.noise_var"] == pytest.approx(noise_var, rel=0.3)


def test_a_noiseless_tall_problem_is_still_exact():
    A, x = normal(50, 10), normal(10)
    assert relative(vt.solve(A, A @ x, "gaussian", "awgn").mean, x) < 1e-6


@pytest.mark.parametrize(
    "prior",
    [
        vt.BernoulliGaussian(0.1),
        vt.Laplace(1.0),
        vt.GaussianMixture([0.9, 0.1], [0, 0], [1e-3, 1]),
        vt.JointSparse(0.1, vectors=2),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_an_instance_starts_at_the_scale_of_the_data(prior):
    A, x = normal(70, 60), sparse(60, 4) * torch.tensor([[1], [-2]])
    y = x @ A.T + 0.05 * normal(2, 70)
    for unit in (1e-7, 1e6):
        assert relative(vt.solve(A, unit * y, prior, vt.AWGN(1.0)).mean / unit, x) < 0.1


class Normal(vt.Prior):
    var = vt.natural("var", "positive", power=2)

    def __init__(self, through):
        super().__init__()
        self.var, self.through = 1.0, through

    def forward(self, r, precision):
        return vt.Gaussian.forward(self, r, precision)

    mean = 0.0

    def log_partition(self, r, precision):
        total = self.through(self.var + 1 / precision)
        return -0.5 * (r * r / total + total.log())


@pytest.mark.parametrize("through", [torch.clone, lambda values: torch.tensor(values.numpy())])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_part_with_no_slopes_of_its_own_tunes_as_a_built_in_does(through, mode):
    with mode():
        A = normal(80, 60)
        y = 5 * normal(3, 60) @ A.T
        own, built_in = (
            vt.VAMP(A, prior, 1.0).infer(y, tune="prior.var").parameters["prior.var"]
            for prior in (Normal(through), vt.Gaussian())
        )
    assert relative(own, built_in) < 1e-3


def test_phase_retrieval_from_few_magnitudes_is_not_ended_by_a_rising_noise_level():
    A = torch.randn(64, 48, dtype=torch.cdouble) / 8
    x = vt.sparse_signal((12, 48), 5, dtype=torch.cdouble)
    y = vt.Magnitude(1e-4).sample(x @ A.T)
    post = vt.solve(A, y, channel="magnitude", method="vamp", iterations=60)
    assert (vt.phase_invariant_nmse(post.mean, x) < 0.01).sum() >= 8
