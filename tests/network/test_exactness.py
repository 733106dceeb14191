"""Untrained, the network is the paper's algorithm, and gives the published figures."""

import numpy as np
import pytest
import reference
import torch
from helpers import array, mean_db, relative
from torch.utils.flop_counter import FlopCounterMode

import vamp_torch as vt
from vamp_cli.experiments import paper
from vamp_cli.experiments.plain_vamp import in_numpy

SHAPES = {
    "tall": (96, 32, 32),
    "square": (48, 48, 48),
    "wide": (40, 64, 40),
    "low rank": (96, 48, 30),
}
LEARNING = [{}, {"learn": True}, {"learn": True, "tied": True}]


def problem(shape):
    rows, columns, rank = SHAPES[shape]
    A = vt.random_matrix(rows, rank, 5, dtype=torch.float64)
    A = A @ vt.random_matrix(rank, columns, dtype=torch.float64)
    return A, A @ vt.sparse_signal(columns, 4, dtype=torch.float64)


def assert_same_iterates(net, y, expected):
    trace = net.infer(y, trace=True).trace
    for iterate, wanted in zip(trace, expected, strict=True):
        for name, value in wanted.items():
            got = getattr(iterate.messages if name in vt.Messages._fields else iterate, name)
            assert relative(got, np.asarray(value)) < 1e-6, name
    assert torch.equal(net(y), trace[-1].mean)


@pytest.mark.parametrize("options", LEARNING, ids=str)
@pytest.mark.parametrize("channel", ["probit", "flips", "awgn"])
@pytest.mark.parametrize("shape", SHAPES)
def test_algorithm_2(shape, channel, options):
    A, z = problem(shape)
    flip_prob = 0.02 if channel == "flips" else 0.0
    ours = vt.AWGN(1e-3) if channel == "awgn" else vt.Probit(1e-3, flip_prob)
    y = ours.sample(z)
    theirs = reference.probit(array(y), 1e-3, flip_prob)
    theirs = reference.awgn(array(y), 1e-3) if channel == "awgn" else theirs
    expected = reference.algorithm_2(
        array(A), reference.bernoulli_gaussian(0.1, 0.2, 1.5), theirs, 8
    )
    net = vt.GLMVAMP(A, vt.BernoulliGaussian(0.1, 0.2, 1.5), ours, 8, **options)
    assert_same_iterates(net, y, expected)


@pytest.mark.parametrize("options", LEARNING, ids=str)
@pytest.mark.parametrize("shape", SHAPES)
def test_algorithm_1(shape, options):
    A, z = problem(shape)
    y = vt.AWGN(1e-3).sample(z)
    denoiser = reference.bernoulli_gaussian(0.1, 0, 1)
    expected = reference.algorithm_1(array(A), array(y), denoiser, 1e-3, 8)
    assert_same_iterates(vt.VAMP(A, vt.BernoulliGaussian(0.1), 1e-3, 8, **options), y, expected)


@pytest.mark.parametrize("algorithm", [1, 2])
def test_twenty_iterations_at_a_condition_number_of_a_million(algorithm):
    A = vt.random_matrix(512, 128, 1e6, dtype=torch.float64)
    channel, prior = (vt.AWGN if algorithm == 1 else vt.Probit)(1e-6), vt.BernoulliGaussian(1 / 32)
    y = channel.sample(A @ vt.sparse_signal(128, 4, dtype=torch.float64))
    denoiser = reference.bernoulli_gaussian(1 / 32, 0, 1)
    if algorithm == 1:
        net = vt.VAMP(A, prior, 1e-6, 20)
        expected = reference.algorithm_1(array(A), array(y), denoiser, 1e-6, 20)
    else:
        net = vt.GLMVAMP(A, prior, channel, 20)
        expected = reference.algorithm_2(
            array(A), denoiser, reference.probit(array(y), 1e-6, 0), 20
        )
    assert_same_iterates(net, y, expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("rows", [10, 30])
def test_gaussian_model_gives_the_exact_posterior(rows, dtype):
    A, y = torch.randn(rows, 20, dtype=dtype), torch.randn(rows, dtype=dtype)
    covariance = torch.linalg.inv(A.mH @ A / 0.1 + torch.eye(20) / 2)
    mean = covariance @ (A.mH @ y / 0.1 + 0.3 / 2)
    prior = vt.Gaussian(0.3, 2)
    for net in (vt.VAMP(A, prior, 0.1, 3), vt.GLMVAMP(A, prior, vt.AWGN(0.1), 3)):
        post = net.infer(y)
        assert relative(post.mean, mean) < 1e-9
        assert relative(post.z_mean, A @ mean) < 1e-9
        assert relative(post.variance.sum(), covariance.trace().real) < 1e-9
        assert relative(post.z_variance.sum(), (A @ covariance @ A.mH).trace().real) < 1e-9


def test_products_in_an_iteration():
    A, y = torch.randn(32, 32), torch.ones(1, 32)

    def products(make):
        totals = []
        for net in (make(3), make(4)):
            with FlopCounterMode(display=False) as counter:
                net(y)
            totals.append(counter.get_total_flops())
        return (totals[1] - totals[0]) / (2 * A.numel())

    assert products(lambda depth: vt.VAMP(A, vt.Gaussian(), 0.1, depth)) == 2
    assert products(lambda depth: vt.GLMVAMP(A, vt.Gaussian(), vt.Probit(0.1), depth)) == 4


def test_the_trace_of_borgerding_schniter_and_rangan():
    A, prior = torch.randn(250, 500) / 250**0.5, vt.BernoulliGaussian(0.1)
    x = prior.sample((1000, 500))
    noise_var = 1e-4 * 0.1 * 500 / 250
    trace = (
        vt.VAMP(A, prior, noise_var, 15).infer(vt.AWGN(noise_var).sample(x @ A.T), trace=True).trace
    )
    errors = [mean_db((iterate.mean - x).square().sum() / x.square().sum()) for iterate in trace]
    published = [-6.75, -12.57, -18.88, -25.72, -32.81, -39.18, -43.32, -44.92]
    assert errors[1:9] == pytest.approx(published, abs=1)
    assert errors[15] == pytest.approx(-45.5, abs=0.5)


@pytest.mark.host
@pytest.mark.parametrize(
    ("condition", "mean_at_5", "median_at_20", "margin"),
    [(1, -30.2, -36.8, 0.5), (316, -25.7, -35.4, 0.5), (1e6, -16.3, -33.0, 1)],
)
def test_the_papers_problem(condition, mean_at_5, median_at_20, margin, device):
    """Figures from an independent implementation. `vamp reproduce` gives the whole table."""
    operator, x, y = paper.draw(condition, 500, torch.Generator().manual_seed(0))
    net, x, y = vt.GLMVAMP(operator, *paper.model()).to(device), x.to(device), y.to(device)
    early = vt.debiased_nmse(net.infer(y, iterations=5).mean, x)
    assert mean_db(early) == pytest.approx(mean_at_5, abs=margin)
    single = vt.debiased_nmse(net(y), x)
    assert mean_db(single.median()) == pytest.approx(median_at_20, abs=margin)
    double = vt.debiased_nmse(net.double()(y[:100]), x[:100])
    assert mean_db(single[:100].median()) == pytest.approx(mean_db(double.median()), abs=0.05)


@pytest.mark.host
def test_the_benchmarks_numpy_version_is_the_same_algorithm():
    operator, _, y = paper.draw(10, 2, torch.Generator().manual_seed(0), torch.float64)
    factors = [array(operator.arguments()[name]) for name in "UsV"]
    expected = in_numpy(10, *factors, array(y))()
    assert relative(vt.GLMVAMP(operator, *paper.model(), 10)(y), expected) < 1e-8


def test_the_papers_generators():
    A = vt.random_matrix(60, 20, 316, batch=2, dtype=torch.float64)
    s = torch.linalg.svdvals(A)
    assert array(s[:, 0] / s[:, -1]) == pytest.approx(316)
    assert array(s[:, 1:] / s[:, :-1]) == pytest.approx(316 ** (-1 / 19))
    assert array(A.square().sum((1, 2))) == pytest.approx(20)
    assert relative(A[0], A[1]) > 0.5
    x = vt.sparse_signal((2000, 50), 5)
    assert ((x != 0).sum(-1) == 5).all()
    assert float(x.square().sum(-1).mean()) == pytest.approx(5, rel=0.05)


def test_metrics():
    truth, estimate = torch.tensor([3.0, 4.0]), torch.tensor([1.0, 0.0])
    assert float(vt.nmse(estimate, truth)) == pytest.approx(20 / 25)
    for scale in (1.0, -1e-25, 1e25):
        assert float(vt.debiased_nmse(scale * estimate, truth)) == pytest.approx(16 / 25)
    assert float(vt.debiased_nmse(0 * estimate, truth)) == 1
    assert float(vt.phase_invariant_nmse(2j * truth, truth)) == pytest.approx(1)
    assert float(vt.decibels(0.01)) == pytest.approx(-20)
    with pytest.raises(ValueError, match="all zeros"):
        vt.nmse(estimate, 0 * truth)
