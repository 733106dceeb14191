"""Each tensor that a user hands to a part gets its right gradient, or a warning of none."""

import pytest
import torch
from helpers import relative
from torch import nn

import vamp_torch as vt

DOUBLE, COMPLEX = torch.float64, torch.complex128
PRIORS = {
    "Gaussian": lambda: vt.Gaussian(0.1, 2.0),
    "BernoulliGaussian": lambda: vt.BernoulliGaussian(0.3, 0.1, 2.0),
    "GaussianMixture": lambda: vt.GaussianMixture([0.3, 0.7], [-1.0, 0.5], [0.2, 1.0]),
    "Discrete": lambda: vt.Discrete([-1.0, 0.0, 2.0], [0.2, 0.5, 0.3]),
    "Laplace": lambda: vt.Laplace(0.7),
    "BernoulliExponential": lambda: vt.BernoulliExponential(0.3, 1.5),
    "L1": lambda: vt.L1(0.8),
    "JointSparse": lambda: vt.JointSparse(0.3, vectors=3),
    "WaveletShrinkage": lambda: vt.WaveletShrinkage((6,)),
}
CHANNELS = {
    "AWGN": lambda: vt.AWGN(0.1),
    "OutlierNoise": lambda: vt.OutlierNoise(0.1, 3.0, 0.1),
    "Probit": lambda: vt.Probit(0.1, 0.05),
    "Quantized": lambda: vt.Quantized([-0.5, 0.5], 0.1),
    "Logistic": lambda: vt.Logistic(0.5),
    "Poisson": lambda: vt.Poisson(2.0, 9.0),
    "Magnitude": lambda: vt.Magnitude(0.1),
}


def gradcheck(function, *inputs):
    return torch.autograd.gradcheck(function, inputs, fast_mode=True, atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize("name", PRIORS | CHANNELS)
def test_each_declared_value_can_be_given_for_a_call(name):
    role = "prior" if name in PRIORS else "channel"
    parts = {"prior": vt.Gaussian(), "channel": vt.AWGN(0.1), role: (PRIORS | CHANNELS)[name]()}
    A, init = torch.randn(9, 6, dtype=DOUBLE) / 3, "spectral" if name == "Magnitude" else "paper"
    net = vt.GLMVAMP(A, *parts.values(), 3, damping=0.8, init=init)
    y = parts["channel"].sample(torch.randn(3, 6, dtype=DOUBLE) @ A.T)
    names = list(parts[role].constraints())
    values = [getattr(parts[role], each).detach().requires_grad_() for each in names]

    def run(*values):
        return net(y, parameters={f"{role}.{k}": v for k, v in zip(names, values, strict=True)})

    assert relative(run(*values), net(y)) < 1e-9
    assert gradcheck(run, *values)


@pytest.mark.parametrize("shape", [(4,), (4, 1)])
@pytest.mark.parametrize("tied", [False, True])
def test_a_value_for_each_signal_equals_a_network_for_each(shape, tied):
    A, rates, noises = torch.randn(4, 6), torch.rand(4) / 2 + 0.1, torch.rand(4)
    y, given = (
        torch.randn(4, 4),
        {"prior.rate": rates.view(shape), "channel.noise_var": noises.view(shape)},
    )
    net = vt.VAMP(A, vt.BernoulliGaussian(0.9), 0.0, 2, tied=tied)
    own = [vt.VAMP(A, vt.BernoulliGaussian(rates[k]), noises[k], 2)(y[k]) for k in range(4)]
    assert relative(net(y, parameters=given), torch.stack(own)) < 1e-4
    assert relative(net.infer(y, parameters=given).mean, torch.stack(own)) < 1e-4
    assert net.channel.is_switched_off("noise_var") and net.prior.rate.item() == pytest.approx(0.9)


def test_tuned_values_can_be_given_back():
    A, x = vt.random_matrix(80, 100), vt.sparse_signal((3, 100), 5)
    prior = vt.GaussianMixture([0.5, 0.5], [0.0, 0.0], [0.01, 1.0])
    net, y = vt.VAMP(A, prior, 0.1, 40, damping=0.8, tied=True), vt.AWGN(1e-3).sample(x @ A.T)
    tuned = net.infer(y, tune=True)
    assert relative(net(y, parameters=tuned.parameters), tuned.mean) < 0.02


def test_a_noise_level_for_each_measurement_is_not_averaged():
    A, y, noise = (torch.rand(size, dtype=DOUBLE) for size in ((9, 4), 9, 9))
    found = vt.VAMP(A, vt.Gaussian(), 1.0, 60)(y, parameters={"channel.noise_var": noise + 0.5})
    weighted = A.T / (noise + 0.5)
    assert relative(found, torch.linalg.solve(weighted @ A + torch.eye(4), weighted @ y)) < 1e-6


def test_thresholds_a_wrapped_channel_and_the_held_out_loss():
    A, y = torch.randn(12, 4, dtype=DOUBLE), torch.randn(2, 12).sign()
    net = vt.GLMVAMP(A, vt.Gaussian(), vt.Calibrated(vt.Probit(0.1), 12), 3, init="prior")
    loss = vt.HeldOutLoss().double().eval()

    def run(thresholds, noise):
        given = {"channel.base.thresholds": thresholds, "channel.base.noise_var": noise}
        return loss(net, y, parameters=given)

    assert gradcheck(run, *(torch.rand(size, dtype=DOUBLE, requires_grad=True) for size in (12, 2)))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"noise_var": 1.0}, "keys are like"),
        ({"channel.noise": 1.0}, "declares noise_var"),
        ({"prior.var": -1.0}, "positive"),
        ({"prior.var": torch.ones(5)}, "shape"),
        ({"prior.var": torch.ones(5, 1)}, "batch"),
    ],
)
def test_a_bad_value_is_named(given, cause):
    with pytest.raises(ValueError, match=cause):
        vt.VAMP(torch.randn(6, 4), vt.Gaussian(), 0.1)(torch.randn(3, 6), parameters=given)


COPIED = {
    "noise": lambda t: vt.AWGN(t[0]),
    "VAMP's noise": lambda t: vt.VAMP(torch.eye(2), vt.Gaussian(), t[0]),
    "rate": lambda t: vt.BernoulliGaussian(t),
    "dither": lambda t: vt.Probit(0.1, thresholds=t),
    "edges": lambda t: vt.Quantized(t, 0.1),
    "values": lambda t: vt.Discrete(t),
    "constellation": lambda t: vt.MIMODetector(t),
    "means": lambda t: vt.LowRankMixture([1.0], t[None], [[[1.0, 0.0]]], [[1.0]], [1.0]),
    "Dense": lambda t: vt.Dense(t.diag()),
    "Normalised": lambda t: vt.Normalised(t.diag()),
    "singular values": lambda t: vt.SVDOperator(None, t, None),
    "a factor": lambda t: vt.SVDOperator((t / t).diag(), [1.0, 1.0], None),
    "a basis": lambda t: vt.RandomDCT(2, 2) @ (t / t).diag(),
    "a spectrum": lambda t: vt.RandomDCT(2, 2, singular_values=t),
    "a start": lambda t: vt.VAMP(
        torch.eye(2),
        vt.Gaussian(),
        1.0,
        init=vt.Messages(t, t[:1].detach(), t.detach(), t[:1].detach()),
    ),
}


@pytest.mark.parametrize("name", COPIED)
def test_a_copied_tensor_that_requires_grad_is_warned_of(name):
    values = torch.tensor([0.2, 0.7], requires_grad=True)
    with pytest.warns(UserWarning, match=r"no gradient will reach it.*\.detach\(\)"):
        COPIED[name](values)
    COPIED[name](values.detach())


def matrix_free(A, **options):
    products = lambda x: x @ A.T, lambda z: z @ A.conj()
    options |= {"generator": torch.Generator().manual_seed(0), "dtype": A.dtype}
    return vt.MatrixFree(*products, A.shape, **{"steps": 30, "probes": 4} | options)


@pytest.mark.parametrize("dtype", [DOUBLE, COMPLEX])
@pytest.mark.parametrize(("shape", "condition"), [((9, 6), 3), ((6, 9), 3), ((50, 44), 2)])
def test_the_gradient_through_conjugate_gradients_and_their_spectrum(shape, condition, dtype):
    A, y = vt.random_matrix(*shape, condition, dtype=dtype), torch.randn(2, shape[0], dtype=dtype)

    def run(A):
        return vt.GLMVAMP(matrix_free(A), vt.BernoulliGaussian(0.3), vt.AWGN(0.1), 3, init="prior")(
            y
        )

    assert gradcheck(run, A.requires_grad_())


def test_that_gradient_in_float32_is_that_of_the_dense_matrix_and_stores_no_step():
    A, y = nn.Parameter(vt.random_matrix(60, 80, 5)), torch.randn(4, 60)

    def gradient(operator):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(1) or t, lambda t: t):
            loss = vt.VAMP(operator, vt.Laplace(1.0), 0.1, 4)(y).abs().sum()
        return torch.autograd.grad(loss, A)[0], len(saved)

    (_, few), (found, many) = (gradient(matrix_free(A, steps=k, probes=256)) for k in (5, 40))
    assert few == many and relative(found, gradient(A)[0]) < 0.05


def test_an_operator_that_changes_before_the_backward_pass_is_refused():
    gains = [torch.rand(4, requires_grad=True) + 1]
    operator = vt.MatrixFree(lambda x: x * gains[0], lambda z: z * gains[0], (4, 4))
    estimate = vt.VAMP(operator, vt.Gaussian(), 0.1, 2)(torch.ones(4))
    gains[0] = 2 * gains[0]
    with pytest.raises(RuntimeError, match="changed since the forward pass"):
        estimate.sum().backward()


@pytest.mark.parametrize("dtype", [DOUBLE, COMPLEX])
def test_a_kernel_that_is_a_parameter_trains_and_saves(dtype, tmp_path):
    kernel, y = nn.Parameter(torch.randn(3, 2, dtype=dtype)), torch.randn(2, 20, dtype=dtype)

    def network(kernel):
        blur = vt.CircularConvolution(kernel, (4, 5))
        return vt.GLMVAMP(blur, vt.BernoulliGaussian(0.3), vt.AWGN(0.1), 2)

    assert gradcheck(lambda kernel: network(kernel)(y), kernel)
    net = network(kernel)
    assert [p for p in net.parameters() if p.requires_grad] == [kernel]
    kernel.detach().mul_(2)
    fixed = network(kernel.detach())
    vt.save(net, tmp_path / "net.pt")
    assert relative(vt.load(tmp_path / "net.pt", y.device)(y), fixed(y)) < 1e-9
    other = network(nn.Parameter(torch.ones_like(kernel)))
    other.load_state_dict(fixed.state_dict())
    assert relative(other(y), fixed(y)) < 1e-9


@pytest.mark.host
@pytest.mark.parametrize("name", ["Blur", "BlurFFT", "MultiCoilMRI"])
def test_the_tensors_of_a_deepinv_physics(name):
    physics = pytest.importorskip("deepinv").physics
    shape = (2 if name == "MultiCoilMRI" else 1, 6, 6)
    if name == "MultiCoilMRI":
        tensor = torch.randn(1, 2, 6, 6, dtype=torch.cfloat, requires_grad=True)
        theirs = physics.MultiCoilMRI(torch.ones(6, 6), tensor)
    else:
        tensor = (torch.rand(1, 1, 3, 3) / 4).requires_grad_()
        theirs = (
            physics.Blur(tensor, "circular") if name == "Blur" else physics.BlurFFT(shape, tensor)
        )
    operator = vt.DeepinvPhysics(theirs, shape)
    A = theirs.A(torch.eye(operator.shape[1]).view(-1, *shape)).flatten(1).T
    y = torch.randn(len(A))
    ridge = torch.linalg.solve(A.T @ A + 0.05 * torch.eye(A.shape[1]), A.T @ y)
    found, wanted = (
        torch.autograd.grad(each.abs().sum(), tensor, retain_graph=True)[0]
        for each in (vt.VAMP(operator, vt.Gaussian(), 0.05, 3)(y), ridge)
    )
    assert relative(found, wanted) < 0.01
