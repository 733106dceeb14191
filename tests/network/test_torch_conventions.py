"""Hooks, parametrizations, transforms and replaced modules act as they do on any module."""

import copy

import pytest
import torch
from helpers import disturb, mean_db, one_bit, relative
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrize, prune

import vamp_torch as vt
from vamp_torch.support.readback import fails, holds


@pytest.fixture
def linear():
    A = vt.random_matrix(100, 200, dtype=torch.float64)
    x = vt.sparse_signal((4, 200), 8, dtype=torch.float64)
    return vt.VAMP(A, vt.BernoulliGaussian(0.04), 1e-4, 14), x, vt.AWGN(1e-4).sample(x @ A.T)


@pytest.mark.parametrize(
    "transform",
    [
        lambda run, y: torch.func.vmap(run)(y),
        lambda run, y: make_fx(run)(y)(y),
        lambda run, y: torch.compile(run, backend="eager")(y),
    ],
    ids=["vmap", "trace", "compile"],
)
def test_a_run_with_a_tolerance_is_not_cut_short(transform, linear):
    net, x, y = linear
    mean = transform(lambda y: net.infer(y, tol=1e-2).mean, y)
    assert relative(mean, net.infer(y, tol=1e-2).mean) < 1e-9
    assert mean_db(vt.nmse(mean, x)) < -35


def test_bad_input_is_refused_under_vmap():
    net, _, y = one_bit()
    with pytest.raises(ValueError, match="±1"):
        torch.func.vmap(net)(y * torch.tensor([[1], [1], [2], [1]]))


def test_an_unreadable_condition_neither_holds_nor_fails_and_a_device_error_is_raised(monkeypatch):
    unknown = torch.ones(2, dtype=torch.bool, device="meta")
    assert not holds(unknown) and not fails(unknown)

    def lost(tensor):
        raise RuntimeError("CUDA error: an illegal memory access")

    net, _, y = one_bit()
    monkeypatch.setattr(torch.Tensor, "tolist", lost)
    with pytest.raises(RuntimeError, match="CUDA error"):
        net(y)


def test_the_gradient_ceiling_goes_by_the_length_of_the_run():
    A, y = vt.random_matrix(32, 8, 1e8), torch.randn(16, 32).sign()
    parts = vt.BernoulliGaussian(0.25), vt.Probit(0.0)
    gradients = []
    for depth in (10, 300):
        net = vt.GLMVAMP(A, *parts, depth, learn=True, tied=True)
        net.infer(y, iterations=300).mean.square().mean().backward()
        gradients.append(torch.stack([p.grad for p in net.parameters()]))
    assert gradients[0].isfinite().all() and torch.equal(*gradients)


@pytest.mark.parametrize("wrap", [vt.LearnedMatrix, lambda A: A])
def test_a_layer_alone_trains_its_matrix(wrap):
    net, _, y = one_bit(dtype=torch.float64)
    A, messages = nn.Parameter(net.operator.to_dense()), net.infer(y, iterations=2).messages
    fresh = net.layers[0](messages, y, wrap(A))
    assert relative(fresh.r, net.layers[0](messages, y, net.operator).r) < 1e-9
    assert torch.autograd.gradcheck(
        lambda A: net.layers[0](messages, y, wrap(A)).r, A, fast_mode=True
    )


@pytest.mark.parametrize("kind", ["one bit", "linear"])
def test_hooks_fire_and_watching_changes_nothing(kind, linear):
    net, _, y = one_bit(learn=True) if kind == "one bit" else linear
    expected, seen = net(y), []
    for layer in net.layers:
        for part in (layer.prior, layer.channel):
            part.register_forward_hook(lambda module, inputs, output: seen.append(output[0].shape))
    assert relative(net(y), expected) < (1e-30 if kind == "one bit" else 1e-9)
    assert seen == [expected.shape, y.shape] * net.iterations


@pytest.mark.parametrize(
    "prior", [vt.BernoulliGaussian(0.1), vt.L1(1.0)], ids=["damping", "splitting"]
)
@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"adaptive": True, "tune": "channel"}])
def test_hooks_on_layers_see_every_step_of_every_stepper(prior, options, linear):
    net, seen = vt.VAMP(linear[0].operator, prior, 1e-2, 6), []
    expected = net.infer(linear[2], **options)
    for layer in net.layers:
        layer.register_forward_hook(lambda module, inputs, output: seen.append(output))
    assert torch.equal(net.infer(linear[2], **options).mean, expected.mean)
    assert len(seen) == 6 and torch.equal(seen[-1].r, expected.messages.r)


def test_a_hook_that_changes_the_output_is_obeyed(linear):
    net, _, y = linear
    net = vt.VAMP(net.operator, vt.Gaussian(), 0.1, 3, tied=True)
    shifted = vt.Gaussian(1.0)
    net.prior.register_forward_hook(lambda module, inputs, output: shifted(*inputs))
    assert relative(net(y), vt.VAMP(net.operator, shifted, 0.1, 3)(y)) < 1e-6


@pytest.mark.parametrize(
    "wrap",
    [
        lambda part, name: parametrize.register_parametrization(part, name, nn.Identity()),
        prune.identity,
    ],
)
def test_a_wrapped_parameter_stays_on(wrap):
    net, _, y = one_bit(tied=True)
    expected = net(y)
    wrap(net.channel, "raw_flip_prob")
    assert torch.equal(net(y), expected)


def replace_parts(net):
    net.layers[0].prior = vt.Laplace(1.0)
    net.layers[1].channel = vt.Probit(1e-2, mode="map")


def replace_a_setting(net):
    net.layers[-1].channel.flip_prob = 0.0


def replace_a_layer(net):
    net.layers[1] = vt.GLMVAMPLayer(vt.Gaussian(), vt.Probit(0.1))


def replace_the_last_prior(net):
    net.prior = vt.Laplace(1.0)


@pytest.mark.parametrize(
    ("change", "tied"),
    [
        (replace_parts, False),
        (replace_parts, True),
        (replace_a_setting, False),
        (replace_a_layer, False),
        (replace_the_last_prior, False),
        (replace_the_last_prior, True),
    ],
)
def test_a_changed_network_is_saved_as_it_is(change, tied, tmp_path, device):
    net, _, y = one_bit(dtype=torch.float64, damping=0.8, tied=tied)
    before = net(y)
    change(net)
    vt.save(disturb(net), tmp_path / "net.pt")
    assert torch.equal(vt.load(tmp_path / "net.pt", device)(y), net(y))
    assert relative(net(y), before) > 1e-3


def test_a_tied_network_follows_its_layers_prior_and_the_channel_is_not_shadowed():
    net, _, y = one_bit(tied=True)
    net.layers[0].prior = vt.Laplace(1.0).float()
    assert torch.equal(net(y), vt.GLMVAMP(net.operator, vt.Laplace(1.0), net.channel, 5)(y))
    with pytest.raises(AttributeError, match=r"net.layers\[k\].channel"):
        net.channel = vt.Probit(0.1)


def test_a_complex_parameter_trains_copies_and_saves(tmp_path, device):
    A, y = nn.Parameter(torch.randn(8, 4, dtype=torch.cfloat)), torch.randn(8, dtype=torch.cfloat)
    net = vt.VAMP(A, vt.Gaussian(), 0.1, 2)
    assert [p for p in net.parameters() if p.requires_grad] == [A]
    net(y).abs().sum().backward()
    assert A.grad.abs().min() > 0
    vt.save(net, tmp_path / "net.pt")
    for other in (copy.deepcopy(net).double(), vt.load(tmp_path / "net.pt", device)):
        assert relative(other(y), net(y)) < 1e-5


def test_composing_leaves_the_basis_alone():
    basis = vt.DCTBasis(8)
    assert (vt.Dense(torch.randn(4, 8).double()) @ basis).basis.dtype == torch.float64
    assert basis.dtype == torch.float32


def test_matrix_free_follows_the_tensors_that_its_functions_read():
    A, y = vt.random_matrix(40, 20, 2), torch.randn(40)
    operator = vt.MatrixFree(lambda x: x @ A.T, lambda z: z @ A, A.shape, steps=20, probes=256)
    net = vt.VAMP(operator, vt.Gaussian(), 0.1, 3)
    A *= 5
    exact = vt.VAMP(A, vt.Gaussian(), 0.1, 3).infer(y)
    assert relative(net.infer(y).variance, exact.variance) < 0.05


@pytest.mark.host
@pytest.mark.parametrize(
    "channel",
    [
        vt.Probit(torch.full((16,), 0.1), 0.1, thresholds=torch.zeros(16)),
        vt.Quantized([0.0, 1.0], 0.1),
        vt.OutlierNoise(0.1, 1, torch.full((16,), 0.1)),
        vt.Logistic(torch.ones(16)),
        vt.Poisson(torch.ones(16), link="exp"),
        vt.Magnitude(torch.ones(16)),
    ],
    ids=lambda channel: type(channel).__name__,
)
@pytest.mark.parametrize("seeded", [False, True])
def test_a_channel_on_the_cpu_samples_on_cuda(channel, seeded):
    generator = torch.Generator() if seeded else None
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        assert channel.sample(torch.empty(3, 16, device="cuda"), generator).is_cuda
