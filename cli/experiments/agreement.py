"""Each main path of the library on a device, beside its result on the CPU."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.floats import on_the_cpu

Path = Callable[[torch.device], Tensor]
# The least agreement, in dB. Iterations magnify the rounding, and a fault is near 0 dB.
_LEAST, _LEAST_IN_BFLOAT16 = 40.0, 25.0


def rows(device: torch.device) -> Iterator[list[str]]:
    yield ["path", "difference from the CPU, dB", "verdict"]
    with torch.random.fork_rng([]), on_the_cpu():
        torch.manual_seed(0)
        paths = dict(_paths())
    for name, path in paths.items():
        with on_the_cpu():
            expected = path(torch.device("cpu")).flatten()
        try:
            difference = float(vt.decibels(vt.nmse(path(device).cpu().flatten(), expected)))
        except Exception as error:  # The other paths are still worth knowing of.
            cause = " ".join(str(error).split())[:80]
            yield [name, f"{type(error).__name__}: {cause}", "FAILED"]
            continue
        least = _LEAST_IN_BFLOAT16 if "bfloat16" in name else _LEAST
        shown = "none" if difference == -torch.inf else f"{difference:.0f}"
        yield [name, shown, "ok" if difference < -least else "FAILED"]


def _called(module: torch.nn.Module, *inputs: Tensor, call: Any = None) -> Path:
    def path(device: torch.device) -> Tensor:
        moved: list[Any] = [copy.deepcopy(module).to(device), *(each.to(device) for each in inputs)]
        return (call(*moved) if call else moved[0](*moved[1:])).detach()

    return path


def _gradient(net: vt.GLMVAMP, y: Tensor, x: Tensor) -> Tensor:
    loss = vt.debiased_nmse(net(y), x).mean() + vt.HeldOutLoss().to(y.device).eval()(net, y)
    trained = [each for each in net.parameters() if each.requires_grad]
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, trained)])


def _verdict(net: vt.GLMVAMP, y: Tensor) -> Tensor:
    post: Any = net.infer(y)
    variances = post.variance.mean(-1)
    return torch.cat([variances / variances.mean(), post.fit, post.reliable])


def _samples(net: vt.GLMVAMP, y: Tensor) -> Tensor:
    return net.sample(y, 2, steps=8, generator=torch.Generator().manual_seed(0))


def _solved(A: Tensor, y: Tensor, *model: Any, **options: Any) -> Path:
    return lambda device: vt.solve(A.to(device), y.to(device), *model, **options).mean


def _paths() -> Iterator[tuple[str, Path]]:
    A, x = vt.random_matrix(256, 64, 10), vt.sparse_signal((8, 64), 4)
    z, prior, probit = x @ A.T, vt.BernoulliGaussian(1 / 16), vt.Probit(1e-4)
    signs, noisy = probit.sample(z), vt.AWGN(1e-4).sample(z)
    network = partial(vt.GLMVAMP, iterations=6, damping=0.8, init="prior")
    net = network(A, prior, probit, learn=True)
    yield "the paper's algorithm", _called(net, signs)
    yield "gradients", _called(net, signs, x, call=_gradient)
    rounded = network(vt.Dense(A, products=torch.bfloat16), prior, probit)
    yield "products in bfloat16", _called(rounded, signs)
    yield "entry precisions", _called(network(A, prior, probit, precisions="entry"), signs)
    yield "the ADMM update", _called(network(A, prior, probit, update="admm"), signs)
    dithered = vt.Probit(1e-4, thresholds=0.1 * torch.randn(256))
    yield (
        "the step in amplitude",
        _called(network(A, prior, dithered, rescale=True), dithered.sample(z)),
    )
    tuned = _called(net, signs, call=lambda net, y: net.infer(y, tune=True, adaptive=True).mean)
    yield "self-tuning", tuned
    for channel in (
        vt.Logistic(0.02),
        vt.Quantized(0.1 * torch.arange(-3.0, 4), 1e-4),
        vt.Poisson(100, link="exp"),
    ):
        yield type(channel).__name__, _called(network(A, prior, channel), channel.sample(z))
    for name, operator in (
        ("complex values", vt.Dense(vt.random_matrix(48, 64, dtype=torch.cfloat))),
        ("a fast operator", vt.RandomDCT(48, 64)),
        ("a sparse matrix", vt.Sparse((A * (torch.rand(A.shape) < 0.2)).to_sparse())),
    ):
        y = operator(x.to(operator.dtype))
        yield name, _called(network(operator, prior, vt.AWGN(1e-3)), y)
    for image in (vt.WaveletShrinkage((8, 8)), vt.PlugIn(vt.CNNDenoiser(hidden=4), (1, 8, 8))):
        restorer = network(A, image, vt.AWGN(1e-3), update="admm", tied=True).eval()
        yield type(image).__name__, _called(restorer, noisy)
    walks, neural = 0.1 * torch.randn(200, 64).cumsum(-1), vt.NeuralPrior((8, 8), hidden=4)
    for weight in neural.set_units(walks).parameters():  # Its last layer starts at zero.
        weight.detach().add_(0.02 * torch.randn_like(weight))
    for learned in (vt.LowRankMixture.from_signals(walks, 2, 8), neural):
        decoder = network(A, learned, vt.AWGN(1e-2), tied=True)
        yield type(learned).__name__, _called(decoder, vt.AWGN(1e-2).sample(walks[:8] @ A.T))
    judging = network(A, prior, dithered, tied=True)
    judging.fit_error_bars(dithered.sample(vt.sparse_signal((64, 64), 4) @ A.T))
    yield "variances and the verdict", _called(judging, dithered.sample(z), call=_verdict)
    yield "posterior samples", _called(network(A, prior, vt.AWGN(1e-4)), noisy, call=_samples)
    blocks = vt.Blocks(torch.randn(100, 256) / 16, (32, 32), (16, 16))
    scene = torch.rand(4, 4).repeat_interleave(8, 0).repeat_interleave(8, 1).flatten()
    photo = network(blocks, vt.photo_prior((32, 32)), vt.AWGN(1e-4), precisions="block", tied=True)
    yield "a photograph in blocks", _called(photo, blocks(scene))
    yield "solve", _solved(A, noisy, "bernoulli-gaussian", "outliers", intercept=True)
    yield "a Lasso", _solved(A, noisy, vt.L1(0.01), vt.AWGN(1.0))
    qpsk = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    h = torch.randn(32, 8, 4, dtype=torch.cfloat)
    received = vt.AWGN(1.0).sample((h @ qpsk[torch.randint(4, (32, 4, 1))])[..., 0])
    yield "MIMODetector", _called(vt.MIMODetector(qpsk), received, h, torch.ones(()))
