"""A precision for each entry, against a NumPy transcription and against exact enumeration."""

import itertools
import warnings

import numpy as np
import pytest
import reference
import torch
from helpers import array, disturb, mean_db, one_bit, relative
from scipy import stats

import vamp_torch as vt
from vamp_torch.operators import cholesky


def entry(A, prior, channel, iterations=6, **options):
    return vt.GLMVAMP(A, prior, channel, iterations, precisions="entry", **options)


@pytest.mark.parametrize("damping", [1.0, 0.4])
@pytest.mark.parametrize("kind", ["probit", "awgn", "VAMP", "complex"])
@pytest.mark.parametrize("shape", [(30, 12), (12, 12), (8, 14)])
def test_it_is_expectation_propagation(shape, kind, damping):
    dtype = torch.complex128 if kind == "complex" else torch.float64
    A = torch.randn(shape, dtype=dtype) * torch.linspace(0.2, 1, shape[1])
    prior, channel = vt.BernoulliGaussian(0.3), (vt.Probit if kind == "probit" else vt.AWGN)(0.05)
    y = channel.sample(A @ vt.sparse_signal(shape[1], 3, dtype=dtype))
    options = {"damping": damping, "init": "prior", "precisions": "entry"}
    net = (
        vt.VAMP(A, prior, 0.05, 6, **options)
        if kind == "VAMP"
        else entry(A, prior, channel, damping=damping, init="prior")
    )
    expected = reference.expectation_propagation(
        array(A), array(y), 0.3, 0.05, kind == "probit", damping, 6
    )
    post = net.infer(y)
    assert post.messages.gamma.shape == (shape[1],)
    assert relative(post.mean, expected[0]) < 1e-6
    assert relative(post.variance, expected[1]) < 1e-6


def enumerated(A, y, rate, noise_var):
    """The exact marginals under a Bernoulli-Gaussian prior, from all 2^N supports."""
    logs, firsts, seconds = [], [], []
    for support in map(np.array, itertools.product((0.0, 1.0), repeat=A.shape[1])):
        covariance = (A * support) @ A.T + noise_var * np.eye(len(A))
        gain = np.linalg.solve(covariance, A * support)
        mean, variance = y @ gain, support - (A * gain).sum(0)
        size = stats.binom.logpmf(support, 1, rate).sum()
        logs.append(stats.multivariate_normal(cov=covariance).logpdf(y) + size)
        firsts.append(mean)
        seconds.append(variance + mean**2)
    weights = np.exp(logs - np.max(logs, 0))[..., None]
    mean, second = ((weights * each).sum(0) / weights.sum(0) for each in (firsts, seconds))
    return mean, second - mean**2


@pytest.mark.host
@pytest.mark.parametrize("rows", [8, 16])
def test_marginals_are_close_to_exact_enumeration(rows):
    A = torch.randn(rows, 10, dtype=torch.float64) * torch.logspace(-0.7, 0, 10)
    prior, channel = vt.BernoulliGaussian(0.2), vt.AWGN(0.05)
    y = channel.sample(prior.sample((60, 10), dtype=A.dtype) @ A.T)
    mean, variance = enumerated(array(A), array(y), 0.2, 0.05)

    def gaps(precisions):
        post = vt.GLMVAMP(A, prior, channel, 60, damping=0.4, precisions=precisions).infer(y)
        on_mean = np.square(array(post.mean) - mean).sum(-1) / variance.sum(-1)
        return np.median(on_mean), np.median(abs(np.log(array(post.variance) / variance)))

    ours, shared = gaps("entry"), gaps("shared")
    assert ours[0] < 0.02 and ours[1] < 0.15
    assert ours[0] < shared[0] / 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("rows", [6, 20])
def test_a_gaussian_model_gives_every_exact_marginal(rows, dtype):
    A, y = torch.randn(3, rows, 10, dtype=dtype), torch.randn(2, 3, rows, dtype=dtype)
    noise_var, var = torch.rand(rows) + 0.1, torch.rand(10) + 0.5
    covariance = torch.linalg.inv(A.mH / noise_var @ A + (1 / var).diag())
    post = entry(A, vt.Gaussian(0, var), vt.AWGN(noise_var), 2).infer(y)
    rel = 1e-3 if dtype == torch.float32 else 1e-6
    assert relative(post.mean, (covariance @ A.mH @ (y / noise_var)[..., None])[..., 0]) < rel
    for got, wanted in ((post.variance, covariance), (post.z_variance, A @ covariance @ A.mH)):
        assert relative(got[1], wanted.diagonal(dim1=1, dim2=2).real) < rel


@pytest.mark.parametrize("noise_var", [1e-4, 0.0])
@pytest.mark.parametrize("rows", [40, 64, 128])
@pytest.mark.usefixtures("same_draws")
def test_float32_holds_under_a_blur(rows, noise_var):
    A = torch.exp(-0.5 * ((torch.linspace(0, 63, rows)[:, None] - torch.arange(64)) / 1.2) ** 2)
    x = vt.sparse_signal((16, 64), 3)
    net = entry(A, vt.BernoulliGaussian(0.05), vt.AWGN(noise_var), 40, damping=0.4, learn=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", vt.ConvergenceWarning)
        errors = vt.nmse(net(net.channel.sample(x @ A.T)), x)
    assert mean_db(errors.median()) < -35
    # With no noise, about one signal in a hundred diverges, and rounding decides which.
    assert not caught or (noise_var == 0 and errors.max() > 0.1)
    errors.mean().backward()
    assert all(p.grad.isfinite().all() for p in net.parameters())


@pytest.mark.parametrize("shape", [(7, 4), (4, 7), (2, 5, 4)])
def test_gradients_and_chunks(shape, monkeypatch):
    A = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    y = torch.randn(3, *shape[:-1], dtype=torch.float64, requires_grad=True)
    net = entry(A.detach(), vt.BernoulliGaussian(0.4), vt.AWGN(0.3), 3, damping=0.5, init="prior")
    whole = net(y)
    monkeypatch.setattr(cholesky, "_ENTRIES_IN_A_CHUNK", 60)
    assert relative(net(y), whole) < 1e-12
    assert torch.autograd.gradcheck(net, (y, A), fast_mode=True)


def test_any_form_of_the_matrix_gives_one_answer_and_a_plain_one_has_no_svd(monkeypatch):
    fast, y = vt.RandomDCT(12, 20, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    A, model = fast.to_dense(), (vt.BernoulliGaussian(0.3), vt.AWGN(0.1))
    answers = [entry(each, *model)(y) for each in (fast, vt.Dense(A), vt.Normalised(A))]
    monkeypatch.delattr(torch.linalg, "svd")
    assert max(relative(each, entry(A, *model)(y)) for each in answers) < 1e-9


def test_it_saves_exports_and_compiles(tmp_path, device):
    net, _, y = one_bit(precisions="entry", damping=0.5, learn=True, iterations=2)
    expected = disturb(net)(y)
    vt.save(net, tmp_path / "net.pt")
    loaded = vt.load(tmp_path / "net.pt", device)
    assert loaded.precisions == "entry" and torch.equal(loaded(y), expected)
    batch = {"y": {0: torch.export.Dim("batch")}}
    exported = torch.export.export(loaded, (y,), dynamic_shapes=batch).module()
    assert relative(exported(y[:3]), expected[:3]) < 1e-3
    assert relative(torch.compile(net, fullgraph=True, backend="eager")(y), expected) < 1e-3


def test_masks_tuning_and_warm_starts():
    A, x = torch.randn(40, 20, dtype=torch.float64), vt.sparse_signal((4, 20), 3).double()
    y, mask = vt.AWGN(0.01).sample(x @ A.T), torch.arange(40) % 4 > 0
    model = vt.BernoulliGaussian(0.2), vt.AWGN(0.01)
    assert relative(entry(A, *model)(y, mask=mask), entry(A[mask], *model)(y[:, mask])) < 1e-6
    shared = vt.GLMVAMP(A, *model).infer(y).messages
    post = entry(A, model[0], vt.AWGN(1.0), 40).infer(y, tune=True, adaptive=True, init=shared)
    assert post.parameters["channel.noise_var"].median().item() == pytest.approx(0.01, rel=0.4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: entry(torch.ones(()).expand(2**14, 2**13), vt.Gaussian(), vt.AWGN(1)), "hours"),
        (lambda: entry(vt.RandomDCT(2**14, 2**15), vt.Gaussian(), vt.AWGN(1)), "hours"),
        (lambda: entry(torch.eye(4), vt.PlugIn(torch.nn.Tanh(), (4,)), vt.AWGN(1)), "PlugIn"),
        (lambda: vt.VAMP(torch.eye(4), vt.Gaussian(), 1, precisions="each"), "'entry'"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
