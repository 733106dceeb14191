"""Every entrywise prior and channel, each beside its density as written independently."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pytest
import torch
from helpers import disturb
from scipy import special, stats

import vamp_torch as vt


class StudentNoise(vt.LikelihoodChannel):
    def log_likelihood(self, z, y):
        return torch.distributions.StudentT(3.0, z, 0.2, validate_args=False).log_prob(y)

    def sample(self, z, generator=None):
        return z + 0.2 * torch.distributions.StudentT(3.0).sample(z.shape).to(z)


@dataclasses.dataclass
class Case:
    """A denoiser, and its density or likelihood written independently."""

    make: Callable
    density: Callable | None = None  # Of x; or of y given z, as f(z, y).
    atoms: tuple = ()  # Point masses, as (place, mass).
    ys: tuple = (None,)
    complex_ys: tuple = ()
    kinks: tuple = (0.0,)
    penalty: Callable | None = None  # For a MAP form, in place of the density.


def normal(x, mean, var):
    if np.iscomplexobj(x):
        return np.exp(-(abs(x - mean) ** 2) / var) / (np.pi * var)
    return stats.norm.pdf(x, mean, var**0.5)


def by_parts(likelihood):
    def either(z, y):
        if np.iscomplexobj(z):
            return likelihood(z.real, y.real, 0.5) * likelihood(z.imag, y.imag, 0.5)
        return likelihood(z, y, 1.0)

    return either


def probit(flip_prob, threshold):
    return by_parts(
        lambda z, y, share: (
            flip_prob
            + (1 - 2 * flip_prob) * special.ndtr(y * (z - threshold) / (0.1 * share) ** 0.5)
        )
    )


@by_parts
def quantized(z, y, share):
    edges, deviation = [-np.inf, -1, 0, 0.5, np.inf], (0.05 * share) ** 0.5
    low, high = ((edge - z) / deviation for edge in edges[int(y) : int(y) + 2])
    return special.ndtr(np.minimum(high, -low)) - special.ndtr(np.minimum(low, -high))


def magnitude(z, y):
    if np.iscomplexobj(z):
        return stats.rice.pdf(y.real, abs(z) / 0.05**0.5, scale=0.05**0.5)
    return normal(z, y, 0.1) + normal(z, -y, 0.1)


def photons(z, y):
    return stats.poisson.pmf(y, np.maximum(3 * z + 0.6, 0)) * (z > -0.2)


QAM = (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j)
BITS, COUNTS, NO_Y = (-1.0, 1.0), (0.0, 1.0, 7.0), (None,)
CASES = {
    "Gaussian": Case(lambda: vt.Gaussian(0.3, 2), lambda x: normal(x, 0.3, 2), complex_ys=NO_Y),
    "BernoulliGaussian": Case(
        lambda: vt.BernoulliGaussian(0.2, 0.5, 2),
        lambda x: 0.2 * normal(x, 0.5, 2),
        ((0, 0.8),),
        complex_ys=NO_Y,
    ),
    "GaussianMixture": Case(
        lambda: vt.GaussianMixture([0.3, 0.7], [-1, 0.5], [0.2, 1]),
        lambda x: 0.3 * normal(x, -1, 0.2) + 0.7 * normal(x, 0.5, 1),
        complex_ys=NO_Y,
    ),
    "Discrete": Case(
        lambda: vt.Discrete([-1, 0, 2], [0.2, 0.5, 0.3]),
        np.zeros_like,
        ((-1, 0.2), (0, 0.5), (2, 0.3)),
    ),
    "QAM": Case(
        lambda: vt.Discrete(QAM), lambda x: 0 * x.real, tuple((v, 0.25) for v in QAM), (), NO_Y
    ),
    "Laplace": Case(lambda: vt.Laplace(0.7), stats.laplace(0, 0.7).pdf),
    "BernoulliExponential": Case(
        lambda: vt.BernoulliExponential(0.3, 1.5),
        lambda x: 0.3 * stats.expon.pdf(x, 0, 1.5),
        ((0, 0.7),),
    ),
    "L1": Case(lambda: vt.L1(0.8), penalty=lambda x: 0.8 * abs(x), complex_ys=NO_Y),
    "Shrinkage": Case(lambda: disturb(vt.Shrinkage(vt.BernoulliGaussian(0.2)))),
    "Convolutional": Case(
        lambda: disturb(vt.Convolutional(vt.BernoulliGaussian(0.2), 5, period=2))
    ),
    "AWGN": Case(
        lambda: vt.AWGN(0.3), lambda z, y: normal(z, y, 0.3), (), (0.4, -2.0), (0.4 - 1j,)
    ),
    "OutlierNoise": Case(
        lambda: vt.OutlierNoise(0.05, 4, 0.1),
        lambda z, y: 0.9 * normal(z, y, 0.05) + 0.1 * normal(z, y, 4),
        (),
        (0.4, -3.0),
        (0.4 - 1j,),
    ),
    "Probit": Case(lambda: vt.Probit(0.1), probit(0, 0), (), BITS, (1 - 1j,)),
    "Probit, flips, dither": Case(
        lambda: vt.Probit(0.1, 0.05, thresholds=0.4), probit(0.05, 0.4), (), BITS, (-1 + 1j,)
    ),
    "Quantized": Case(
        lambda: vt.Quantized([-1, 0, 0.5], 0.05),
        quantized,
        (),
        (0.0, 1.0, 2.0, 3.0),
        (2 + 0j, 1 + 3j),
    ),
    "Magnitude": Case(lambda: vt.Magnitude(0.1), magnitude, (), (0.3, 1.5), (0.3 + 0j, 1.5 + 0j)),
    "Logistic": Case(lambda: vt.Logistic(0.5), lambda z, y: special.expit(2 * y * z), (), BITS),
    "Poisson": Case(lambda: vt.Poisson(3, 0.6), photons, (), COUNTS, kinks=(-0.2,)),
    "Poisson, exp": Case(
        lambda: vt.Poisson(2, link="exp"),
        lambda z, y: stats.poisson.pmf(y, 2 * np.exp(z)),
        (),
        COUNTS,
    ),
    "LikelihoodChannel": Case(
        StudentNoise, lambda z, y: stats.t.pdf(y, 3, z, 0.2), (), (0.4, -3.0)
    ),
    "Logistic, MAP": Case(
        lambda: vt.Logistic(0.5, mode="map"),
        ys=BITS,
        penalty=lambda z, y: -special.log_expit(2 * y * z),
    ),
    "Probit, MAP": Case(
        lambda: vt.Probit(0.1, mode="map"),
        ys=BITS,
        penalty=lambda z, y: -special.log_ndtr(y * z / 0.1**0.5),
    ),
    "Quantized, MAP": Case(
        lambda: vt.Quantized([-1, 0, 0.5], 0.05, mode="map"),
        ys=(0.0, 2.0, 3.0),
        penalty=lambda z, y: -np.log(quantized(z, y)),
    ),
    "Poisson, MAP": Case(
        lambda: vt.Poisson(3, 0.6, mode="map"),
        ys=COUNTS,
        penalty=lambda z, y: -np.log(photons(z, y) + 1e-300),
    ),
    "Poisson, exp, MAP": Case(
        lambda: vt.Poisson(2, link="exp", mode="map"),
        ys=COUNTS,
        penalty=lambda z, y: 2 * np.exp(z) - y * z,
    ),
}


def over(wanted=lambda case: True):
    """Each case that qualifies, in each field that it is defined on."""
    pairs = [
        pytest.param(case, is_complex, id=name + ", complex" * is_complex)
        for name, case in CASES.items()
        for is_complex, ys in ((False, case.ys), (True, case.complex_ys))
        if ys and wanted(case)
    ]
    return pytest.mark.parametrize(("case", "is_complex"), pairs)
