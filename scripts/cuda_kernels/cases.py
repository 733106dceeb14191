"""Small networks that between them hold every kind of prior and channel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import vamp_torch as vt

_SIDE, _ROWS, _SIGNALS = 8, 96, 4
_SIZE = _SIDE**2
_AS_FIT: dict[str, Any] = {"learn": "corrections", "rescale": True}


class Case(NamedTuple):
    prior: Callable[[Tensor], vt.Prior]  # From example signals.
    channel: Callable[[], vt.Channel]
    options: dict[str, Any] = {}  # noqa: RUF012
    size: int = _SIZE


class _StudentNoise(vt.LikelihoodChannel):
    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        return -2 * torch.log1p(10 * (y - z) ** 2)

    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return z + 0.2 * torch.randn_like(z)


def _signs() -> vt.Channel:
    return vt.Probit(0.01, thresholds=0.3 * torch.randn(_ROWS))


def _two_bits() -> vt.Channel:
    return vt.Quantized([-0.7, 0.0, 0.7], 0.01)


CASES = {
    "sparse, signs": Case(lambda x: vt.BernoulliGaussian(0.3), _signs, _AS_FIT),
    "mixture, signs": Case(lambda x: vt.LowRankMixture.from_signals(x, 4, 8), _signs, _AS_FIT),
    "neural, signs": Case(lambda x: vt.NeuralPrior((512,)).set_units(x), _signs, _AS_FIT, 512),
    "stationary on blocks, AWGN": Case(
        lambda x: vt.StationaryPrior((_SIDE, _SIDE), hidden=2),
        lambda: vt.AWGN(0.01),
        {"precisions": "block"},
    ),
    "wavelets, Quantized": Case(
        lambda x: vt.WaveletShrinkage((_SIZE,)), _two_bits, {"update": "admm"}
    ),
    "PlugIn, flipped signs": Case(
        lambda x: vt.PlugIn(vt.CNNDenoiser(1, 2, 2), (1, 2, _SIZE // 2)),
        lambda: vt.Probit(0.01, 0.05),
        {"update": "admm"},
    ),
    "Gaussian, Magnitude": Case(lambda x: vt.Gaussian(1.0), lambda: vt.Magnitude(0.01)),
    "GaussianMixture, Logistic": Case(
        lambda x: vt.GaussianMixture([0.3, 0.7], [-1, 0.5], [0.2, 1]), lambda: vt.Logistic(0.3)
    ),
    "BernoulliExponential, Poisson": Case(
        lambda x: vt.BernoulliExponential(0.3), lambda: vt.Poisson(3.0, 20.0)
    ),
    "Laplace, OutlierNoise": Case(lambda x: vt.Laplace(1.0), lambda: vt.OutlierNoise(0.05, 4, 0.1)),
    "Discrete, UnknownNoise": Case(
        lambda x: vt.Discrete([-1.0, 0.0, 1.0]), lambda: vt.UnknownNoise(vt.AWGN(0.1), 0.05, 1)
    ),
    "L1, Calibrated": Case(lambda x: vt.L1(1.0), lambda: vt.Calibrated(vt.AWGN(0.1), _ROWS)),
    "Shrinkage, AWGN": Case(lambda x: vt.Shrinkage(vt.Gaussian()), lambda: vt.AWGN(0.1)),
    "Convolutional, AWGN": Case(
        lambda x: vt.Convolutional(vt.BernoulliGaussian(0.3), 3), lambda: vt.AWGN(0.1)
    ),
    "JointSparse, AWGN": Case(lambda x: vt.JointSparse(0.3, 2), lambda: vt.AWGN(0.1)),
    "Gaussian, general quadrature": Case(lambda x: vt.Gaussian(), _StudentNoise),
}
# Its search for the nodes unrolls into 400 kernels, which take ten minutes. Logistic and Poisson
# are LikelihoodChannels with short rules of their own.
ONLY_BY_NAME = {"Gaussian, general quadrature"}


@torch.no_grad()
def network_and_y(name: str) -> tuple[vt.GLMVAMP, Tensor]:
    torch.manual_seed(0)
    prior, make_channel, options, size = CASES[name]
    x, channel = torch.randn(200, size), make_channel()
    sensor: Any = getattr(channel, "base", channel)
    A: vt.Operator = vt.Dense(torch.randn(_ROWS, size) / size**0.5)
    if options.get("precisions") == "block":
        A = vt.Blocks(torch.randn(_ROWS // 8, size // 4) / 4, (_SIDE, _SIDE), (_SIDE // 2,) * 2)
    net = vt.GLMVAMP(A, prior(x), channel, 2, damping=0.8, init="prior", tied=True, **options)
    for weight in net.parameters():  # Many start at zero, which would hide the kernels before them.
        weight.add_(torch.randn_like(weight), alpha=0.02)
    return net.eval(), sensor.sample(A(x[:_SIGNALS]))
