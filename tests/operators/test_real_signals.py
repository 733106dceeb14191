"""Real signals under a complex matrix, beside the real problem of twice the rows."""

import pytest
import torch
from helpers import mean_db

import vamp_torch as vt
import vamp_training
from vamp_torch.io.arrays.tensors import with_real_signals
from vamp_training.automatic.examples import examples_for


def stacked(values, axis=-1):
    return torch.cat([values.real, values.imag], axis)


def operators(dtype):
    A = torch.randn(10, 16, dtype=dtype) / 4
    products = lambda x: x @ A.T, lambda z: z @ A.conj()
    fourier = vt.MaskedFourier(torch.arange(16) % 3 > 0, dtype=dtype)
    return vt.Dense(A), fourier, vt.MatrixFree(*products, A.shape, dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("kind", range(3), ids=["dense", "fourier", "matrix-free"])
def test_a_gaussian_prior_gives_the_real_posterior_mean_and_its_gradient(dtype, kind):
    given = operators(dtype)[kind]
    operator, A = with_real_signals(given), stacked(given.to_dense(), 0)
    torch.testing.assert_close(operator.to_dense(), given.to_dense())
    y = torch.randn(3, 10, dtype=dtype, requires_grad=True)
    wanted = stacked(y) @ torch.linalg.solve(A.T @ A + 0.05 * torch.eye(16), A.T).T
    for net in (
        vt.GLMVAMP(operator, vt.Gaussian(), vt.AWGN(0.1), 2),
        vt.VAMP(operator, vt.Gaussian(), 0.1, 2),
    ):
        found = net(y)
        assert found.dtype == net.infer(y).mean.dtype == net.sample(y, 1, steps=4).dtype == dtype
        torch.testing.assert_close(found, wanted + 0j, rtol=1e-3, atol=1e-3)
        slopes = (torch.autograd.grad(v.real.sum(), y, retain_graph=True) for v in (found, wanted))
        torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


def test_signs_give_the_iterates_of_the_real_problem(tmp_path):
    A, x = torch.randn(40, 16, dtype=torch.cdouble), vt.sparse_signal((4, 16), 3).double()
    thresholds, prior = torch.randn(40, dtype=torch.cdouble), vt.BernoulliGaussian(0.2)
    channel, options = vt.Probit(0.02, thresholds=thresholds), {"init": "prior", "damping": 0.8}
    y = channel.sample((x + 0j) @ A.T)
    real = vt.GLMVAMP(
        stacked(A, 0), prior, vt.Probit(0.01, thresholds=stacked(thresholds)), 6, **options
    )
    vt.save(
        vt.GLMVAMP(with_real_signals(vt.Dense(A)), prior, channel, 6, **options), tmp_path / "n"
    )
    net, wanted = vt.load(tmp_path / "n", y.device), real(stacked(y)) + 0j
    for found in net(y), net(y, A), net.with_operator(vt.Dense(A))(y):
        torch.testing.assert_close(found, wanted)
    again = net.infer(y, iterations=3, init=net.infer(y, iterations=3).messages)
    torch.testing.assert_close(again.mean, wanted)
    assert mean_db(vt.nmse(net.infer(y, tune="prior").mean, x + 0j).median()) < -10
    torch.testing.assert_close(*(vt.solve(m, y[0], prior, channel).mean for m in (net.operator, A)))


@pytest.mark.host
@pytest.mark.parametrize("as_complex", [False, True])
def test_fit_needs_only_half_of_the_spectrum(as_complex):
    A, channel = vt.MaskedFourier(torch.arange(24) <= 12), vt.AWGN(1e-3)
    x, new = torch.randn(400, 24).cumsum(-1).split(300)
    x = torch.fft.ifft(torch.fft.fft(x)) if as_complex else x
    quick = {"effort": 0.01, "iterations": 3, "out": None, "enable_progress_bar": False}
    estimate = vamp_training.fit(A, x, channel=channel, **quick)(channel.sample(A(new + 0j)))
    assert estimate.dtype == torch.complex64
    assert (estimate - new).abs().square().mean() < 1.2 * 1e-3  # The noise of y, and no more.


@pytest.mark.host
def test_a_prior_for_complex_signals_still_trains_on_real_ones():
    A, x = torch.randn(8, 8, dtype=torch.cfloat), torch.randn(40, 8)
    priors = vt.NeuralPrior((8,), hidden=2, complex_signals=True), vt.Gaussian()
    found = [examples_for(A, x, None, None, 0.01, each)[0].operator.signal_dtype for each in priors]
    assert found == [torch.complex64, torch.float32]
