"""Operators, priors and channels that between them reach every path through a layer."""

import torch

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
