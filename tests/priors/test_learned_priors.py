import pytest
import torch
from helpers import disturb, one_bit, relative
from torch import nn

import vamp_torch as vt


class Scaling(nn.Module):
    """The exact denoiser for N(0, 1)."""

    def forward(self, x, sigma):
        return x / (1 + sigma.square()).reshape(-1, *[1] * (x.ndim - 1))


@pytest.mark.parametrize(
    "refine",
    [vt.Shrinkage, vt.Convolutional,
     lambda base: vt.Convolutional(base, 3, period=2, shape=(4, 4))],
)  # fmt: skip
def test_a_refined_prior_starts_equal_to_its_base_and_learns(refine):
    plain, x, y = one_bit()
    net = vt.GLMVAMP(
        plain.operator, refine(plain.prior), plain.channel, 5, learn="prior", tied=True
    )
    assert relative(net(y), plain(y)) < 1e-4
    vt.debiased_nmse(disturb(net)(y), x).sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in net.prior.parameters() if p.requires_grad)


def test_a_plug_in_equals_the_prior_that_it_imitates():
    A, y = torch.randn(10, 16, dtype=torch.float64), torch.randn(3, 10, dtype=torch.float64)
    plugged = vt.VAMP(A, vt.PlugIn(Scaling(), (1, 4, 4)), 0.5, 4)
    assert relative(plugged(y), vt.VAMP(A, vt.Gaussian(), 0.5, 4)(y)) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_probes_estimate_the_trace_of_the_jacobian(dtype):
    denoiser = nn.Sequential(nn.Conv1d(1, 1, 3, padding=1), nn.Tanh()).to(dtype)
    denoiser[0].weight.data = torch.tensor([[[0.2, 0.6, 0.2]]], dtype=dtype)
    r, precision = torch.randn(200, dtype=dtype), torch.tensor([9.0], dtype=dtype)
    exact = torch.autograd.functional.jacobian(lambda r: denoiser(r[None])[0], r).trace() / 200
    for training in (True, False):
        prior = vt.PlugIn(denoiser, (1, 200), probes=64).train(training)
        assert relative(prior(r, precision)[1].mean() * 9, exact) < 0.02


def test_a_plug_in_is_differentiable_repeatable_and_needs_no_autograd():
    plain, _, y = one_bit(dtype=torch.float64)
    prior = vt.PlugIn(disturb(vt.CNNDenoiser(hidden=4, scales=2)), (1, 4, 4))
    net = vt.GLMVAMP(plain.operator, prior, vt.AWGN(0.1), 2, learn=True, tied=True)
    assert not torch.equal(net(y), net(y))
    expected = net.eval()(y)
    with torch.inference_mode():
        assert torch.equal(net(y), expected)
        assert relative(net(y[1]), expected[1]) < 1e-9
    assert net(y[:0]).shape == (0, 16)
    assert torch.autograd.gradcheck(net, y[0].clone().requires_grad_(), fast_mode=True)
    expected.square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in net.prior.parameters())


def test_a_denoiser_in_eval_mode_stays_so_while_it_is_frozen():
    denoiser = nn.Sequential(nn.BatchNorm1d(16)).eval()
    net = vt.VAMP(torch.randn(8, 16), vt.PlugIn(denoiser, (16,)), 0.1, 3, tied=True).train()
    net(torch.randn(4, 8))
    assert not net.prior.denoiser[0].running_mean.any()


def test_the_cnn_takes_odd_sizes_and_starts_as_the_linear_estimate():
    x = torch.rand(2, 3, 5, 7)
    assert relative(vt.CNNDenoiser(3)(x, 0.2), 0.5 + (x - 0.5) * 0.1 / 0.14) < 1e-6


def test_the_straight_through_sign():
    z = torch.tensor([-2.0, 0.0, 0.3], requires_grad=True)
    signs = vt.straight_through_sign(z, 0.5)
    assert signs.tolist() == [-1, 1, 1]
    assert relative(torch.autograd.grad(signs.sum(), z)[0], 2 / torch.cosh(2 * z) ** 2) < 1e-4


def test_unknown_noise_finds_each_signals_level_and_then_is_the_plain_channel():
    truth = torch.tensor([[1e-3], [1e-1]], dtype=torch.float64)
    p, precision = torch.randn(2, 20_000, dtype=torch.float64), torch.full_like(truth, 1e3)
    y = vt.Probit(truth).sample(p + torch.randn_like(p) * precision.rsqrt())
    channel, plain = vt.UnknownNoise(vt.Probit(0), 1e-4, 1), vt.Probit(truth)
    assert relative(channel.noise_var(p, precision, y, None).log(), truth.log()) < 1e-6
    got = *channel(p, precision, y), *channel.estimate(p, precision, y, None)[:3]
    wanted = *plain(p, precision, y), *plain.estimate(p, precision, y, None)[:3]
    assert max(map(relative, got, wanted)) < 1e-5


def test_a_denoiser_is_given_only_the_noise_that_it_knows(tmp_path):
    prior, seen = vt.PlugIn(Scaling(), (16,), noise_range=(0.1, 0.5)), []
    prior.denoiser.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[1]))
    for update in ("paper", "admm"):
        net = vt.VAMP(torch.randn(40, 16), prior, 1e-6, 5, update=update, tied=True)
        net(torch.randn(40))
    assert torch.stack(torch.cat(seen).aminmax()).tolist() == pytest.approx([0.1, 0.5])
    vt.save(net, tmp_path / "net.pt")
    assert vt.load(tmp_path / "net.pt", denoiser=Scaling()).prior.noise_range == (0.1, 0.5)
    with pytest.raises(ValueError, match="noise_range"):
        vt.PlugIn(Scaling(), (16,), noise_range=(0.5, 0.1))


def test_a_denoiser_that_keeps_state_gives_one_answer():
    class Forgetful(nn.Module):
        def __init__(self):
            super().__init__()
            self.calls = 0
            self.register_buffer("gain", torch.tensor(0.6))

        def forward(self, x):
            self.calls += 1
            return x * self.gain.mul_(0.9) / self.calls

    prior, r = vt.PlugIn(Forgetful(), (4,)), torch.randn(4)
    for _ in range(2):
        assert relative(prior(r, torch.ones(1))[0], 0.54 * r) < 1e-6


@pytest.mark.parametrize("shape", [(1, 4, 4), (2, 4, 4)])
@pytest.mark.parametrize("update", ["paper", "admm"])
def test_a_complex_image_is_denoised_by_parts(shape, update):
    A, y = torch.randn(10, 16, dtype=torch.complex128), torch.randn(3, 10, dtype=torch.complex128)
    plugged = vt.VAMP(A, vt.PlugIn(Scaling(), shape, var=2), 0.5, 150, update=update, tied=True)
    error = relative(plugged(y), vt.VAMP(A, vt.Gaussian(var=2), 0.5, 4)(y))
    assert error < (1e-5 if update == "paper" else 0.1)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("damping", [1.0, 0.7])
def test_corrections_start_at_none_and_each_layer_has_its_own(tied, damping, tmp_path):
    plain, x, y = one_bit(dtype=torch.float64, damping=damping)
    parts = plain.operator, plain.prior, plain.channel
    net = vt.GLMVAMP(*parts, 5, damping=damping, tied=tied, learn="corrections")
    assert relative(net(y), plain(y)) < 1e-6
    assert "corrections" not in vt.GLMVAMP(*parts, learn=True).learn
    vt.debiased_nmse(disturb(net)(y), x).sum().backward()
    assert net.raw_corrections.grad[2].all() and net.raw_corrections.grad.any(1).all()
    vt.save(net, tmp_path / "net.pt")
    assert torch.equal(vt.load(tmp_path / "net.pt", y.device).infer(y).mean, net(y))
