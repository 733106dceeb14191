"""`NeuralPrior`: its start, its units, its gradients, and what pretraining makes of it."""

import copy
import math

import pytest
import torch
from helpers import disturb, mean_db, quiet_trainer, relative
from torch.utils.data import DataLoader, TensorDataset

import vamp_torch as vt
from vamp_training.data import MeasurementData
from vamp_training.module import VAMPModule

pytestmark = pytest.mark.host


@pytest.mark.parametrize("shape", [(1,), (70,), (9, 13), (3, 6, 5), (2, 1, 30), (20, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_it_starts_as_the_wiener_estimate(shape, dtype):
    x = 5 + 3 * torch.randn(4000, math.prod(shape), dtype=dtype)
    prior = vt.NeuralPrior(shape, hidden=4, complex_signals=dtype.is_complex).to(dtype.to_real())
    r, precision = x[:6].unflatten(0, (2, 3)), torch.rand(2, 3, 1, dtype=dtype.to_real())
    found = prior.set_units(x.unflatten(1, shape))(r, precision)
    for value, wanted in zip(found, vt.Gaussian(5.0, 9.0)(r, precision), strict=True):
        assert relative(value, wanted) < 0.03


def shaken(shape=(4, 4), **options):
    return disturb(vt.NeuralPrior(shape, hidden=4, **options).double())


@pytest.mark.parametrize(("unit", "offset"), [(1e-7, 0.0), (1e6, 0.0), (1.0, 1e4)])
def test_its_answer_follows_the_units(unit, offset):
    x, prior = torch.randn(50, 16).double(), shaken()
    moved, precision = (
        copy.deepcopy(prior).set_units(unit * x + offset),
        torch.full((1,), 2.0).double(),
    )
    mean, variance = prior.set_units(x)(x, precision)
    found = moved(unit * x + offset, precision / unit**2)
    assert relative((found[0] - offset) / unit, mean) < 1e-6
    assert relative(found[1] / unit**2, variance) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_and_extreme_noise(dtype):
    prior, r = shaken(complex_signals=dtype.is_complex), torch.randn(2, 16, dtype=dtype)
    precision = torch.tensor([[0.5], [30.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(prior, (r.requires_grad_(), precision), fast_mode=True)
    mean, variance = prior(r * 1e6, precision.new_tensor([1e-12]))
    assert mean.abs().max() < 1e-3 and relative(variance, torch.ones(2, 16)) < 1e-3
    assert relative(prior(r, precision.new_tensor([1e12]))[0], r) < 1e-3


def pulses(count, size=32):
    places = torch.arange(size) - size * torch.rand(count, 1)
    return 300 + 40 * torch.exp(-places.square() / 4)


@pytest.fixture(scope="module")
def trained():
    """Pretrained on a plain DataLoader, from which it must take its units."""
    torch.manual_seed(0)
    x, A = pulses(3200), vt.random_matrix(16, 32)
    prior = vt.NeuralPrior((32,), hidden=8, noise_range=(1.0, 20.0))
    net = vt.VAMP(A, prior, 1.0, 8, damping=0.8, init="prior", tied=True, learn="prior")
    module = VAMPModule(net=net, error="mse", weight_lr=0.01, pretrain_steps=200)
    quiet_trainer(max_epochs=2).fit(module, DataLoader(TensorDataset(x, x @ A.T), 32))
    return net.eval().requires_grad_(False)


def test_it_learns_to_denoise_with_honest_error_bars(trained):
    x, precision = pulses(500), torch.tensor([1 / 25])
    r = x + 5 * torch.randn_like(x)
    mean, variance = trained.prior(r, precision)
    linear = vt.LowRankMixture.from_signals(pulses(2000), 1)(r, precision)[0]
    assert mean_db((mean - x) ** 2) < mean_db((linear - x) ** 2) - 3
    assert 0.85 < ((mean - x).abs() < 1.645 * variance.sqrt()).float().mean() < 0.97


def test_solve_takes_cautious_steps_only_where_the_matrix_needs_them(trained):
    x, blur = pulses(8), vt.CircularConvolution(torch.ones(5) / 5, 32)
    for A, method in ((vt.RandomDCT(24, 32), "vamp"), (blur.to_dense(), "admm")):
        post = vt.solve(
            A,
            vt.AWGN(1.0).sample(x @ A.T if torch.is_tensor(A) else A(x)),
            trained.prior,
            vt.AWGN(1.0),
        )
        assert post.method.count(method) >= 6
        assert mean_db((post.mean - x) ** 2) < mean_db(x.var()) - 10


def test_it_is_saved_with_its_units_and_error_bars_and_exported(trained, tmp_path):
    net, x = copy.deepcopy(trained), pulses(200)
    y = vt.AWGN(1.0).sample(net.operator(x))
    net.fit_error_bars(y, x)
    vt.save(net, tmp_path / "net.pt")
    post = vt.load(tmp_path / "net.pt").infer(y)
    assert torch.equal(post.mean, trained(y))
    covered = ((post.mean - x).abs() < 1.645 * post.variance.sqrt()).float().mean()
    assert covered == pytest.approx(0.9, abs=0.005)
    short = vt.VAMP(net.operator, net.prior, 1.0, 1, init="prior", tied=True)
    assert relative(torch.export.export(short, (y,)).module()(y), short(y)) < 1e-5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: vt.NeuralPrior((1, 2, 3, 4)), "shape must be"),
        (lambda: vt.NeuralPrior((8,)).set_units(torch.randn(5, 9)), "needs the shape"),
        (lambda: vt.NeuralPrior((8,)).set_units(1j * torch.randn(5, 8)), "complex_signals"),
        (lambda: vt.VAMP(torch.randn(3, 9), vt.NeuralPrior((8,)), 1.0), "N = 9"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wild_variance_does_not_derail_the_run(trained, dtype):
    """With the paper's α = γ · variance, this run would end no better than the mean signal."""
    net, x = copy.deepcopy(trained).to(dtype), pulses(100).to(dtype)
    net.prior.register_forward_hook(lambda _, inputs, outputs: (outputs[0], 300 * outputs[1]))
    r, precision = x + 5 * torch.randn_like(x), torch.tensor([1 / 25], dtype=dtype)
    wiener = vt.Gaussian(0.0, net.prior.var).to(dtype).requires_grad_(False).estimate(r, precision)
    assert (net.prior.estimate(r, precision).odds / wiener.odds).min() == pytest.approx(1, 1e-4)
    errors = net(vt.AWGN(1.0).sample(net.operator(x))) - x
    assert mean_db(errors**2) < mean_db(x.var()) - 10


def test_an_untrained_network_already_has_the_units_of_its_data():
    x, given = pulses(400), vt.NeuralPrior((32,), hidden=4)
    net = VAMPModule(given).untrained(MeasurementData(vt.random_matrix(16, 32), x))
    assert relative(net.prior.moments(x[0])[0], x.mean(0)) < 0.01
    assert not given.has_units


def test_it_pretrains_on_some_noise_below_what_the_layers_give():
    x, levels = torch.randn(4000, 8), []
    prior = vt.NeuralPrior((8,), hidden=2).set_units(x)
    prior.expect_noise(0.1, 0.5)
    prior.register_forward_hook(lambda _, inputs, __: levels.append(inputs[1].rsqrt()))
    with torch.no_grad():
        for count in [100] + [2] * 240 + [4000]:
            prior.denoising_loss(x[:count], lambda estimate, truth: (estimate - truth).norm())
    assert levels[0].min() >= 0.1  # It learns the usual noise first.
    assert prior.noise_range == pytest.approx((0.025, 0.5))
    assert 0.025 <= levels[-1].min() < 0.026 and 0.49 < levels[-1].max() <= 0.5
    assert (levels[-1] < 0.1).float().mean() == pytest.approx(0.35, abs=0.03)
