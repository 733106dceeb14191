"""Bad input gets an error that names its cause."""

import math

import pytest
import torch

import vamp_torch as vt


def net(channel=None, A=None, prior=None, **options):
    A = torch.randn(8, 4) if A is None else A
    return vt.GLMVAMP(A, prior or vt.BernoulliGaussian(0.5), channel or vt.Probit(0.1), **options)


class Broken(vt.Prior):
    def forward(self, r, precision):
        return r * math.nan, 1 / precision


BAD = [
    (lambda: net()(torch.ones(5)), r"shape \(5,\).*needs \(..., 8\)"),
    (lambda: net()(torch.ones(8, 3)), "y looks transposed"),
    (lambda: net()(torch.ones(4)), "A looks transposed"),
    (lambda: net(A=torch.randn(3, 8, 4))(torch.ones(2, 8)), r"needs \(..., 3, 8\)"),
    (lambda: net(A=torch.ones(8)), r"shape \(M, N\)"),
    (lambda: net(A=torch.full((8, 4), math.inf)), "A holds NaN or infinity"),
    (lambda: net(A=torch.zeros(8, 4)), "all zeros"),
    (lambda: net(A=torch.randn(8, 4).half()), "single or double precision"),
    (lambda: net().bfloat16()(torch.ones(8)), "single or double precision"),
    (lambda: net(A="A.npy"), "must be a tensor"),
    (lambda: net()(torch.full((8,), math.nan)), "y holds NaN"),
    (lambda: net(vt.AWGN(1))(torch.full((8,), math.inf)), "y holds NaN or infinity"),
    (lambda: net()(torch.randn(8)), "±1, or of 0/1"),
    (lambda: net()(torch.tensor([-1, 0, 1, 1] * 2)), "mixture"),
    (lambda: net(vt.Quantized([0.0], 0.1))(torch.full((8,), 2)), "from 0 to 1"),
    (lambda: net(vt.Poisson())(torch.full((8,), 0.5)), "counts"),
    (lambda: net(vt.Magnitude(0.1), init="spectral", damping=0.8)(-torch.ones(8)), "negative"),
    (lambda: net(vt.AWGN(1))(torch.ones(8) * 1j), "operator is real"),
    (lambda: net(A=torch.randn(8, 4) * 1j)(torch.ones(8)), "needs a complex y"),
    (lambda: net()(torch.ones(8), mask=torch.ones(5)), "mask has shape"),
    (lambda: net()(torch.ones(8, device="meta")), "y is on meta"),
    (lambda: net()(torch.ones(8), vt.Dense(torch.randn(8, 4).double())), "move one"),
    (lambda: vt.BernoulliGaussian(1.0), r"rate must be in \(0, 1\)"),
    (lambda: vt.BernoulliGaussian(math.nan), r"rate must be in \(0, 1\)"),
    (lambda: vt.Gaussian(var=-1), "var must be positive"),
    (lambda: vt.AWGN(-1), "noise_var must be finite and not negative"),
    (lambda: vt.Probit(0.1, 0.5), r"flip_prob must be in \[0, 0.5\)"),
    (lambda: vt.Probit(0.1, 0.1, mode="map"), "flip_prob=0"),
    (lambda: vt.Logistic(mode="MAP"), "Unknown mode"),
    (lambda: vt.Quantized([1.0, 0.0], 0.1), "increase"),
    (lambda: vt.GaussianMixture([0.5, 0.6], [0, 0], [1, 1]), "sum to 1"),
    (lambda: vt.GaussianMixture([0.5, 0.5], [0], [1, 1]), "one length"),
    (lambda: net(vt.Probit(0.1, thresholds=torch.zeros(5))), "thresholds has shape"),
    (lambda: net(prior=vt.Gaussian(torch.zeros(5))), "mean has shape"),
    (lambda: net(learn=("priors",)), "learn.*'priors'.*'prior'"),
    (lambda: net(damping=0), "damping"),
    (lambda: net(iterations=0), "iterations"),
    (lambda: net(init="zero"), "Unknown init"),
    (lambda: net(prior=vt.AWGN(1)), "order is"),
    (lambda: net()(torch.ones(8), init=vt.Messages(*[torch.ones(3)] * 4)), "init.r has shape"),
    (lambda: net()(torch.ones(8), init=vt.Messages(*[torch.zeros(1)] * 4)), "positive"),
    (lambda: net().infer(torch.ones(8), tol=-1), "tol"),
    (lambda: net().infer(torch.ones(8), tune="prior.scale"), "Cannot tune.*prior.rate"),
    (lambda: net(prior=Broken())(torch.ones(8)), "not finite"),
]


@pytest.mark.parametrize(("action", "message"), BAD, ids=[message for _, message in BAD])
def test_the_error_names_the_cause(action, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        action()


def test_phase_retrieval_warns_of_settings_that_cannot_work():
    with pytest.warns(UserWarning, match='init="spectral" and damping=0.8'):
        net(vt.Magnitude(0.1))
