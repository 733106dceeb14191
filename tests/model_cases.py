"""Operators, priors and channels that between them reach every path through a layer."""

import torch
from helpers import disturb

import vamp_torch as vt

MODELS = {
    "one bit": lambda: (
        torch.randn(16, 8),
        vt.BernoulliGaussian(0.2),
        vt.Probit(0.1, 0.01, thresholds=torch.randn(16)),
    ),
    "few bits": lambda: (vt.RandomDCT(16, 8), vt.Laplace(1.0), vt.Quantized([-1.0, 0.0, 1.0], 0.1)),
    "wavelets": lambda: (
        vt.RandomHadamard(16, 32) @ vt.HaarBasis(32),
        vt.L1(1.0),
        vt.Logistic(mode="map"),
    ),
    "counts": lambda: (torch.randn(16, 8), vt.BernoulliExponential(0.2), vt.Poisson(2.0, 0.1)),
    "learned": lambda: (
        torch.randn(16, 16),
        vt.Convolutional(vt.BernoulliGaussian(0.2), 3),
        vt.OutlierNoise(0.1, 2, 0.1),
    ),
    "neural": lambda: (
        torch.randn(16, 16),
        vt.PlugIn(vt.CNNDenoiser(1, 4, 2), (1, 4, 4)),
        vt.AWGN(0.1),
    ),
    "any noise": lambda: (
        torch.randn(16, 8),
        vt.Shrinkage(vt.Gaussian()),
        vt.UnknownNoise(vt.Probit(0), 0.01, 1),
    ),
    "labels": lambda: (torch.randn(16, 8), vt.Gaussian(), vt.Calibrated(vt.Logistic(), 16)),
    "spikes": lambda: (torch.randn(16, 8), vt.Gaussian(), vt.Poisson(link="exp")),
    "complex": lambda: (torch.randn(16, 8) * 1j, vt.Discrete([1j, -1j]), vt.AWGN(0.1)),
}

FITTED_PRIORS = {
    "sparse": lambda x: vt.BernoulliGaussian(0.9),
    "mixture": lambda x: vt.LowRankMixture.from_signals(x, 2, 4),
    "neural": lambda x: vt.NeuralPrior((16,), hidden=2).set_units(x),
    "wavelets": lambda x: vt.WaveletShrinkage((16,)).at_size(x.square().mean().reshape(1)),
    "stationary": lambda x: vt.StationaryPrior((16,), hidden=2),
}


def as_fit_builds(prior, iterations=2, in_blocks=False):
    """A small network with the options that `fit` gives it and moved weights; x; and y."""
    x = torch.randn(60, 16).cumsum(-1) / 3
    A = vt.Blocks(torch.randn(32, 8) / 3, 16, 8) if in_blocks else vt.Dense(torch.randn(64, 16) / 4)
    channel, part = vt.Probit(0.01, thresholds=torch.randn(64)), FITTED_PRIORS[prior](x)
    options = {"damping": 0.85, "init": "prior", "tied": True, "rescale": True}
    options |= {"update": "admm", "damping": 1.0} if prior == "wavelets" else {}
    options |= {"precisions": "block"} if in_blocks and part.takes_entry_precisions else {}
    learn = "prior", "channel", "corrections"
    net = vt.GLMVAMP(A, part, channel, iterations, learn=learn, **options)
    return disturb(net, 0.02).eval(), x, channel.sample(A(x))
