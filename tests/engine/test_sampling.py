"""`sample`, against posteriors that are known."""

import itertools
import warnings

import pytest
import scipy.stats
import torch
from helpers import one_bit, photograph, psnr, relative
from model_cases import MODELS

import vamp_torch as vt
from vamp_torch.engine import sampling


def gaussian_problem(kind, dtype):
    """A network whose prior and noise are Gaussian, its y, and the exact mean and covariance."""
    wide, size = torch.promote_types(dtype, torch.float64), 48
    A, covariance, prior = torch.randn(24, size, dtype=wide) / 7, torch.eye(size), vt.Gaussian()
    if kind == "correlated":
        places = torch.arange(size).double()
        covariance = torch.exp(-(places[:, None] - places).abs() / 6)
        spreads, U = torch.linalg.eigh(covariance)
        prior = vt.LowRankMixture([1.0], torch.zeros(1, size), U.T[None], spreads[None], [1e-7])
    if kind == "normalised":
        A = A * torch.logspace(-0.3, 0.3, size)
    operator = vt.Normalised(A.to(dtype)) if kind == "normalised" else A.to(dtype)
    if kind == "blocks":
        operator = vt.Blocks(A[:12, :24].to(dtype), size, 24)
        A = operator.to_dense().to(wide)
    options = {"precisions": "block"} if kind == "blocks" else {}
    net = vt.VAMP(operator, prior, 0.05, 30, damping=0.85, init="prior", **options)
    y = torch.randn(24, dtype=wide)
    exact = torch.linalg.inv(torch.linalg.inv(covariance.to(wide)) + A.mH @ A / 0.05)
    return net, y.to(dtype), exact @ A.mH @ y / 0.05, exact


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        *itertools.product(["white", "correlated"], [torch.float32, torch.float64]),
        ("white", torch.complex64),
        ("normalised", torch.float32),
        ("blocks", torch.float32),
    ],
)
def test_a_gaussian_posterior_has_its_exact_mean_and_covariance(kind, dtype):
    net, y, mean, covariance = gaussian_problem(kind, dtype)
    samples = net.sample(y, 3000)
    assert samples.shape == (3000, 48) and samples.dtype == dtype
    spreads, U = torch.linalg.eigh(covariance)
    white = (samples - mean) @ U.conj() / spreads.sqrt()
    # With 3000 exact draws, an entry of the mean or of the covariance is off by 0.02 or 0.03.
    assert white.mean(0).abs().max() < 0.08
    assert (white.mH @ white / 3000 - torch.eye(48)).abs().max() < 0.17
    assert float(white.abs().square().mean()) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("signs", [False, True])
@pytest.mark.usefixtures("same_draws")
def test_a_discrete_posterior_is_that_of_enumeration(signs):
    A, x = torch.randn(8, 6, dtype=torch.float64) / 2, torch.randn(6).sign().double()
    channel = vt.Probit(0.5) if signs else vt.AWGN(1.0)
    y = channel.sample(A @ x)
    words = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=6))).double()
    z = words @ A.T
    logs = torch.special.log_ndtr(y * z / 0.5**0.5) if signs else -((y - z) ** 2) / 2
    exact = logs.sum(-1).softmax(0)
    net = vt.GLMVAMP(A, vt.Discrete([-1, 1]), channel, 30, damping=0.5, precisions="entry")
    samples = net.sample(y, 2000)
    assert (samples.abs() - 1).abs().max() < 1e-6
    found = (samples.sign()[:, None] == words).all(-1).double().mean(0)
    marginals = exact @ (words > 0).double()
    apart = torch.where(words > 0, marginals, 1 - marginals).prod(-1)
    distance = (found - exact).abs().sum() / 2
    assert distance < 0.08 and distance < (apart - exact).abs().sum() / 4


def test_ranks_are_uniform_under_a_sparse_prior_and_signs():
    """Simulation-based calibration: the truth is as likely to take any place among the samples."""
    A, prior = torch.randn(192, 96) / 96**0.5, vt.BernoulliGaussian(0.2)
    channel = vt.Probit(0.01, thresholds=0.3 * torch.randn(192))
    x = prior.sample((300, 96))
    net = vt.GLMVAMP(A, prior, channel, 20, damping=0.85, init="prior", rescale=True)
    samples = net.sample(channel.sample(x @ A.T), 9)

    def statistics(x):
        sums = x.sum(-1), x.square().sum(-1), x.amax(-1), (x != 0).sum(-1), x[..., 0]
        return torch.stack(sums) + 1e-6 * torch.rand(5, *x.shape[:-1])  # It breaks the ties.

    for ranks in (statistics(samples) < statistics(x)[:, None]).sum(1):
        assert scipy.stats.chisquare(ranks.bincount(minlength=10).cpu()).pvalue > 0.002


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"wavelets"}))
def test_every_kind_of_model_gives_samples_about_its_estimate(name):
    A, prior, channel = MODELS[name]()
    net = vt.GLMVAMP(A, prior, channel, 10, damping=0.7, init="prior").eval()
    y = torch.ones(2, 3, 16, dtype=net.operator.dtype)
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        samples, post = net.sample(y, 12, steps=24), net.infer(y)
    assert samples.shape == (12, *post.mean.shape) and samples.dtype == post.mean.dtype
    assert (samples - post.mean).abs().square().mean() < 10 * post.variance.mean() + 1e-3


def test_the_mask_the_operator_and_the_parameters_hold_for_the_samples():
    net = vt.GLMVAMP(torch.randn(5, 16), vt.Gaussian(), vt.AWGN(1.0), 10, init="prior")
    y, seen = torch.randn(2, 16), torch.arange(16) < 8
    noise_var = torch.tensor([[0.01], [0.25]])
    how = {"operator": torch.eye(16), "mask": seen, "parameters": {"channel.noise_var": noise_var}}
    samples = net.sample(y.where(seen, torch.nan), 1000, **how)
    assert relative(samples.mean(0), y * seen / (1 + noise_var)) < 0.1
    exact = torch.where(seen, noise_var / (1 + noise_var), 1)
    assert (samples.var(0) / exact).log().abs().max() < 0.3


def test_a_batch_of_matrices():
    A, x = torch.randn(3, 40, 10), torch.randn(2, 3, 10)
    y = (A @ x[..., None])[..., 0]
    samples = vt.VAMP(A, vt.Gaussian(), 1e-4, 10).sample(y, 4)
    assert relative(samples, x.expand(4, 2, 3, 10)) < 0.01


def test_a_generator_repeats_the_draws_and_leaves_torchs_own(device):
    (net, _, y), state = one_bit(iterations=10, damping=0.8), torch.get_rng_state()
    first, again, other = (
        net.sample(y, 2, steps=8, generator=torch.Generator().manual_seed(k)) for k in (0, 0, 1)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state) and not first.requires_grad


def test_memory_does_not_grow_with_the_count(monkeypatch):
    monkeypatch.setattr(sampling, "signals_in_a_chunk", lambda *_: 8)
    (net, _, y), sizes = one_bit(iterations=10, damping=0.8), set()
    net.prior.register_forward_hook(lambda _, inputs, __: sizes.add(inputs[0].numel()))
    assert net.sample(y, 11, steps=4).shape == (11, 4, 16) and max(sizes) == 8 * 16


@pytest.mark.parametrize(
    "parts", [(vt.L1(1.0), vt.AWGN(0.1)), (vt.Gaussian(), vt.Logistic(mode="map"))]
)
def test_a_map_network_is_refused(parts):
    with pytest.raises(ValueError, match=r"mode \(MAP\), but sampling needs its mean"):
        vt.GLMVAMP(torch.randn(6, 4), *parts).sample(torch.ones(6), 2)


@pytest.mark.parametrize("options", [{"count": 0}, {"count": 2, "steps": 0}])
def test_counts_must_be_positive(options):
    net, _, y = one_bit()
    with pytest.raises(ValueError, match=list(options)[-1]):
        net.sample(y, **options)


def test_a_biased_network_cannot_run_away(monkeypatch):
    class Amplifying(vt.Prior):
        learns_variance, regime = True, "neural"

        def forward(self, r, precision):
            gain = torch.where(torch.arange(64) == 0, 1.15, precision / (1 + precision))
            return gain * r, 1 / (1 + precision)

    net, y = vt.GLMVAMP(torch.eye(64), Amplifying(), vt.AWGN(1e-2), 3), torch.full((64,), 9.0)
    held = (net.sample(y, 4) - net(y))[:, 0].mean()
    monkeypatch.setattr(sampling, "_MOST_DEVIATIONS", 1e9)
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        assert held < (net.sample(y, 4) - net(y))[:, 0].mean() / 2


def test_intervals_for_small_regions_of_a_photograph():
    x, A = photograph(64, 64), vt.Blocks(torch.randn(102, 1024) / 32, (64, 64), (32, 32))
    parts = A, vt.photo_prior((64, 64)), vt.AWGN(1e-6), 12
    net = vt.GLMVAMP(*parts, damping=0.8, precisions="block", init="prior", tied=True)
    samples = net.sample(A(x), 9, steps=40)
    drawn, true = (torch.nn.functional.avg_pool2d(t.reshape(-1, 64, 64), 5) for t in (samples, x))
    assert 0.65 < ((drawn.amin(0) < true) & (true < drawn.amax(0))).float().mean() < 0.9
    assert psnr(samples.mean(0), x) > psnr(net(A(x)), x) - 0.8
