"""A precision for each block."""

import pytest
import torch
from helpers import disturb, photograph, psnr, relative

import vamp_torch as vt
from vamp_cli.main import main
from vamp_torch.rules.block_precisions import MeasuredPerBlock, PerBlock

SHAPE = 64, 64
CHANNELS = {
    "noise": lambda: vt.AWGN(0.01),
    "signs": lambda: vt.Probit(0.01, thresholds=0.3),
    "bits": lambda: vt.Quantized([-1.0, 0.0, 1.0], 0.01),
}


def photo_network(A, channel, iterations=12, **options):
    options = {"damping": 0.8, "precisions": "block", "init": "prior", "tied": True} | options
    blocks = vt.Blocks(A, SHAPE, (16, 16))
    prior = vt.photo_prior(SHAPE).at_size(torch.tensor([0.25]))
    return vt.GLMVAMP(blocks, prior, channel, iterations, **options).eval()


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize(
    ("dtype", "bound"), [(torch.float64, 1e-8), (torch.float32, 1e-3), (torch.complex128, 1e-8)]
)
def test_under_a_separable_prior_each_block_runs_the_papers_algorithm(name, dtype, bound):
    A, channel = vt.random_matrix(48, 32, 3, dtype=dtype), CHANNELS[name]()
    blocks, prior = vt.Blocks(A, (8, 16), (4, 8)), vt.BernoulliGaussian(0.3)
    y = channel.sample(blocks(vt.sparse_signal((2, 128), 30, dtype=dtype)))
    post = vt.GLMVAMP(blocks, prior, channel, 5, damping=0.8, precisions="block").infer(y)
    apart = vt.GLMVAMP(A, prior, channel, 5, damping=0.8).infer(y.unflatten(-1, (4, 48)))
    assert relative(blocks.split(post.mean), apart.mean) < bound
    assert relative(blocks.split(post.variance), apart.variance) < bound


def test_the_error_of_each_block_is_measured_whatever_is_claimed():
    blocks = vt.Blocks(torch.randn(400, 1000, dtype=torch.float64), 3000, 1000)
    deviations, x = torch.tensor([0.1, 1.0, 10.0]).double(), torch.randn(3000).double()
    r = x + (deviations[:, None] * torch.randn(3, 1000)).flatten()
    noisy = vt.AWGN(1.0).sample(blocks(x))
    claimed = vt.Messages(r, torch.ones_like(r), noisy, torch.ones_like(noisy))
    found = MeasuredPerBlock().measured(claimed, blocks).gamma[::1000].rsqrt()
    assert (found / deviations).tolist() == pytest.approx([1, 1, 1], abs=0.15)


@torch.no_grad()
def test_the_flat_level_settles_under_mirrors(monkeypatch):
    x, gaussian = photograph(*SHAPE), torch.randn(64, 256)

    def figure(A):
        net = photo_network(A, vt.AWGN(1e-6))
        return psnr(net.infer(net.operator(x)).mean, x)

    usual, mirrors = figure(gaussian), figure((gaussian > 0).float())
    assert usual > 25 and mirrors > usual - 0.5
    monkeypatch.setattr(MeasuredPerBlock, "_lmmse", PerBlock._lmmse)
    with pytest.warns(vt.ConvergenceWarning, match="diverged"):
        assert figure((gaussian > 0).float()) < 15


@torch.no_grad()
def test_the_flat_level_is_soon_found_under_signs(monkeypatch):
    x, A = photograph(*SHAPE), torch.randn(128, 256) / 16
    channel = vt.Probit(1e-4, thresholds=(0.45 * A.sum(1) + 0.15 * torch.randn(128)).repeat(16))
    net = photo_network(A, channel, 16)
    y = channel.sample(net.operator(x))
    stepped = psnr(net(y), x)
    monkeypatch.setattr(MeasuredPerBlock, "denoise_z", PerBlock.denoise_z)
    assert stepped > 20 and stepped > psnr(net(y), x) + 1


@torch.no_grad()
@pytest.mark.parametrize("options", [{"init": "paper"}, {"update": "admm", "iterations": 40}])
def test_other_starts_and_updates(options):
    x, net = photograph(*SHAPE), photo_network(torch.randn(64, 256), vt.AWGN(1e-6), **options)
    assert psnr(net(net.operator(x)), x) > 24


@torch.no_grad()
def test_what_a_mask_hides_is_ignored():
    x, net = photograph(*SHAPE), photo_network(torch.randn(96, 256), vt.AWGN(1e-6))
    seen = torch.rand(16 * 96) < 0.8
    assert psnr(net(net.operator(x).where(seen, torch.nan), mask=seen), x) > 24


def test_the_option_and_the_operator_ask_for_each_other():
    with pytest.warns(UserWarning, match='precisions="block"'):
        photo_network(torch.randn(64, 256), vt.AWGN(0.1), precisions="shared")
    with pytest.raises(TypeError, match=r"Blocks\(A, shape, block\)"):
        vt.GLMVAMP(torch.randn(4, 8), vt.Gaussian(), vt.AWGN(0.1), precisions="block")


def small_network(iterations, dtype=torch.float32):
    blocks = vt.Blocks(torch.randn(8, 16, dtype=dtype), (8, 12), (4, 4))
    prior = disturb(vt.StationaryPrior((8, 12), hidden=2), 0.03)
    parts = blocks, prior, vt.Probit(0.1, thresholds=torch.randn(48))
    return vt.GLMVAMP(
        *parts, iterations, precisions="block", init="prior", learn=True, tied=True
    ).eval()


def test_the_gradient_is_that_of_finite_differences():
    net, y = small_network(2, torch.float64), torch.randn(48).sign()
    assert torch.autograd.gradcheck(
        lambda v: net(y, parameters={"channel.noise_var": v}),
        torch.tensor(0.1, dtype=torch.float64, requires_grad=True),
        nondet_tol=1e-12,  # A GPU sums the gradient of an upsampling in any order.
    )
    net(y).square().sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in net.parameters())


@pytest.mark.host
def test_it_compiles_saves_and_exports(tmp_path):
    import onnxruntime

    net, y = small_network(1), torch.randn(3, 48).sign()
    torch.compiler.reset()
    assert relative(torch.compile(net, fullgraph=True, backend="eager")(y), net(y)) < 1e-4
    vt.save(net, tmp_path / "net.pt")
    assert torch.equal(vt.load(tmp_path / "net.pt")(y), net(y))
    assert main(["export", "--model", f"{tmp_path}/net.pt", "--out", f"{tmp_path}/net.onnx"]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    assert relative(session.run(None, {"y": y.numpy()})[0], net(y)) < 1e-3


def test_noise_far_above_its_mean_is_measured_too():
    blocks = vt.Blocks(torch.linalg.qr(torch.randn(800, 200))[0].T, 1600, 800)
    r, noise = torch.zeros(1600), torch.randn(2, 200) * torch.tensor([[1.0], [3.0]])
    claimed = vt.Messages(r, torch.full_like(r, 100), noise.flatten(), torch.ones(400))
    found = MeasuredPerBlock().measured(claimed, blocks)
    total = 1 / found.tau[::200] + 1 / found.gamma[::800]
    assert total.tolist() == pytest.approx([1, 9], rel=0.25)
