"""What users wait for besides the layer: set-up, other parts, tuning, the Lasso and `solve`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby, product

import torch
from sklearn.linear_model import Lasso
from torch import Tensor

import vamp_torch as vt

from . import paper
from .plain_denoiser import as_plug_in
from .speed import ITERATIONS, floor_of, race

Run = Callable[[], object]
_PRODUCTS = "the four products"


def rows(device: torch.device, rounds: int) -> Iterator[list[str]]:
    yield ["what", "ms", "over", "ratio"]
    generator = torch.Generator().manual_seed(0)
    with torch.inference_mode():
        for cases in (_factorising, _channels, _mixtures, _neural_priors, _lassos, _solving):
            # Cases with one yardstick race together, so that all their ratios have one base.
            for (yardstick, other), group in groupby(cases(device, generator), lambda c: c[2:]):
                runs = {name: run for name, run, *_ in group}
                times = race(runs | {yardstick: other}, device, rounds)
                for name in runs:
                    base = f"{yardstick}, {times[yardstick] * 1e3:.0f} ms"
                    ratio = times[name] / times[yardstick]
                    yield [name, f"{times[name] * 1e3:.0f}", base, f"{ratio:.2f}"]
    yield _matrix_free(device, generator)


Cases = Iterator[tuple[str, Run, str, Run]]


def _factorising(device: torch.device, generator: torch.Generator) -> Cases:
    for shape in ((4096, 1024), (600, 6000)):
        A = torch.randn(shape, generator=generator).to(device)
        svd = partial(torch.linalg.svd, A.double(), full_matrices=False)
        yield f"Dense(A), {shape[0]} x {shape[1]}", partial(vt.Dense, A), "a float64 SVD", svd


def _channels(device: torch.device, generator: torch.Generator) -> Cases:
    operator, x, y = paper.draw(1.0, 32, generator)
    z, (prior, probit) = operator(x), paper.model()
    rms, floor = float(z.std()), floor_of(operator.to(device), x.to(device), y.to(device))
    channels = {
        "Logistic": vt.Logistic(0.1 * rms),
        "Poisson": vt.Poisson(3 / rms, 30),
        'Poisson(link="exp")': vt.Poisson(100, link="exp"),
        "Quantized": vt.Quantized(0.586 * rms * torch.arange(-3.0, 4), paper.NOISE_VAR),
    }
    for name, channel in channels.items():
        net = vt.GLMVAMP(operator, prior, channel, ITERATIONS, damping=0.9, init="prior")
        measured = channel.sample(z, generator).to(device)
        yield f"{name}, batch 32", partial(net, measured), _PRODUCTS, floor
    net = vt.GLMVAMP(operator, prior, probit, ITERATIONS)
    tuned = partial(net.infer, y.to(device), tune=True, adaptive=True)
    yield "Probit, tune and adaptive, batch 32", tuned, _PRODUCTS, floor


def _one_layer(operator: vt.Dense, prior: vt.Prior, x: Tensor) -> Run:
    """A layer in the middle of a run on the signs of A x."""
    net = vt.GLMVAMP(operator, prior, vt.Probit(1e-3), 2, init="prior", tied=True).eval()
    y = operator(x).sign()
    return partial(net.layers[0], net.infer(y).messages, y, net.operator)


def _mixtures(device: torch.device, generator: torch.Generator) -> Cases:
    """The small A is the hard case: its products hide little of the work on each entry."""

    def products(x: Tensor, z: Tensor, U: Tensor, V: Tensor, rows: Tensor) -> object:
        return x @ V @ V.T, z @ U @ U.T, x @ rows.T @ rows

    for (height, width), components in product(((2048, 512), (512, 256)), (16, 64)):
        walks = torch.randn(4000, width, generator=generator).cumsum(-1) / 10
        operator = vt.Dense(vt.random_matrix(height, width, generator=generator).to(device))
        (U, V), x = (operator.arguments()[name] for name in "UV"), walks[:256].to(device)
        prior = vt.LowRankMixture.from_signals(walks, components, 32).to(x)
        floor = partial(products, x, operator(x), U, V, prior.directions.flatten(0, 1))
        name = f"a layer with {len(prior.weights)} components, {height} x {width}, batch 256"
        yield name, _one_layer(operator, prior, x), "its six products", floor


def _neural_priors(device: torch.device, generator: torch.Generator) -> Cases:
    x = torch.rand(256, 784, generator=generator).to(device)
    operator = vt.Dense(vt.random_matrix(400, 784, generator=generator).to(device))
    prior = vt.NeuralPrior((28, 28), generator=generator).to(device).set_units(x)
    probed = _one_layer(operator, as_plug_in(prior), x)
    yield "a layer with NeuralPrior, batch 256", _one_layer(operator, prior, x), "PlugIn", probed


def _lassos(device: torch.device, generator: torch.Generator) -> Cases:
    A = torch.randn(500, 2000, generator=generator).double() / 500**0.5
    x = vt.sparse_signal((128, 2000), 60, generator=generator).double()
    y = vt.AWGN(1e-4).sample(x @ A.T, generator)

    def ours(y: Tensor) -> None:
        net = vt.VAMP(A.to(device), vt.L1(0.03), 1.0, 1)
        net.infer(y.to(device), adaptive=True, tol=1e-6, iterations=2000)

    theirs = Lasso(0.03 / 500, fit_intercept=False, tol=1e-6, max_iter=10_000)
    for name, some in (("128 Lassos", y), ("one Lasso", y[:1])):
        fit = partial(theirs.fit, A.numpy(), some.T.numpy())
        yield f"{name}, 500 x 2000, with set-up", partial(ours, some), "scikit-learn", fit


def _solving(device: torch.device, generator: torch.Generator) -> Cases:
    operator, x, y = paper.draw(100, 128, generator, torch.float64)
    solver, y = vt.Solver(operator.to_dense(), device=device), y.to(device)
    floor = floor_of(operator.to(device), x.to(device), y)
    yield (
        "solve, as vamp recover runs it, batch 128",
        partial(solver, y),
        "20 times the products",
        floor,
    )


def _matrix_free(device: torch.device, generator: torch.Generator) -> list[str]:
    A = vt.random_matrix(512, 128, 100, generator=generator).to(device)
    x = vt.sparse_signal((128, 128), 4, generator=generator).to(device)
    calls: list[None] = []

    def times(matrix: Tensor, vectors: Tensor) -> Tensor:
        calls.append(None)
        return vectors @ matrix

    free = vt.MatrixFree(partial(times, A.T), partial(times, A), A.shape, device=device)
    y, errors = (x @ A.T).sign(), []
    calls.clear()
    for operator in (free, A):
        net = vt.GLMVAMP(operator, *paper.model(), ITERATIONS, damping=0.8)
        errors.append(float(vt.decibels(vt.debiased_nmse(net(y), x)).mean()))
    name = f"MatrixFree, condition 100: {len(calls) / ITERATIONS / 2:.0f} pairs of products a layer"
    return [name, "", "the error of Dense, dB", f"{errors[0] - errors[1]:+.2f}"]
