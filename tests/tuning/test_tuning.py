"""Self-tuning from a rate 5 times off and a noise variance 100 times off."""

import copy

import pytest
import torch
from helpers import mean_db

import vamp_torch as vt


@pytest.mark.parametrize("kind", ["linear", "one bit", "flips"])
def test_it_ends_within_a_decibel_of_the_true_model(kind):
    A = vt.Dense(vt.random_matrix(256 if kind == "linear" else 2048, 512, 10))
    x, noise_var = vt.sparse_signal((32, 512), 16), 1e-4 * 16 / A.shape[0]
    family, metric = (vt.AWGN, vt.nmse) if kind == "linear" else (vt.Probit, vt.debiased_nmse)
    truth = vt.Probit(noise_var, 0.02) if kind == "flips" else family(noise_var)
    y = truth.sample(A(x))
    best = mean_db(
        metric(vt.GLMVAMP(A, vt.BernoulliGaussian(1 / 32), truth, 40, damping=0.8)(y), x)
    )
    for rate_off, noise_off in ((5, 100), (0.2, 100), (5, 0.01), (0.2, 0.01)):
        net = vt.GLMVAMP(
            A, vt.BernoulliGaussian(rate_off / 32), family(noise_var * noise_off), 40, damping=0.8
        )
        before = copy.deepcopy(net.state_dict())
        post = net.infer(y, tune=True)
        assert mean_db(metric(post.mean, x)) < best + 1
        found = {name: value.median().item() for name, value in post.parameters.items()}
        assert found["prior.rate"] == pytest.approx(1 / 32, rel=0.15)
        if kind == "linear":
            assert found["channel.noise_var"] == pytest.approx(noise_var, rel=0.15)
        else:
            assert found["channel.flip_prob"] == pytest.approx(0.02 * (kind == "flips"), abs=0.004)
        torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)


def test_each_signal_gets_its_own_estimates_of_the_chosen_parameters():
    A, x = vt.random_matrix(400, 200), vt.sparse_signal((2, 200), 10)
    y = x @ A.T + torch.tensor([[0.01], [0.1]]) * torch.randn(2, 400)
    post = vt.VAMP(A, vt.BernoulliGaussian(0.05), 1.0, 30).infer(y, tune="channel.noise_var")
    assert list(post.parameters) == ["channel.noise_var"]
    assert post.parameters["channel.noise_var"].tolist() == pytest.approx([1e-4, 1e-2], rel=0.25)


def test_a_mixture_and_outliers():
    A, prior = vt.RandomDCT(8192, 2048), vt.GaussianMixture([0.3, 0.7], [-2, 1], [0.1, 0.1])
    y = vt.OutlierNoise(0.01, 10, 0.1).sample(A(prior.sample((2048,))))
    start = vt.GaussianMixture([0.5, 0.5], [-1, 0.5], [1, 1]), vt.OutlierNoise(0.1, 2, 0.02)
    found = vt.GLMVAMP(A, *start, 60, damping=0.8, init="prior").infer(y, tune=True).parameters
    assert found["prior.means"].tolist() == pytest.approx([-2, 1], abs=0.1)
    assert found["prior.weights"].tolist() == pytest.approx([0.3, 0.7], abs=0.05)
    assert found["channel.outlier_prob"].item() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_exact_slopes_are_those_of_the_evidence(dtype):
    r, precision = 2 * torch.randn(50, dtype=dtype), torch.rand(50).double() * 9
    probit = vt.Probit(0.2, 0.03, thresholds=torch.randn(50))
    bits = r, precision, probit.sample(torch.randn_like(r))
    counts = r.real / 2, precision, torch.poisson(3 * torch.rand(50).double())
    for part, message in (
        (vt.BernoulliGaussian(0.2, 0.4, 1.5), (r, precision)),
        (vt.Gaussian(0.4, 1.5), (r, precision)),
        (probit, bits),
        (vt.Probit(0.2), bits),
        (vt.AWGN(0.3), bits),
        (vt.OutlierNoise(0.3, 9.0, 0.1), bits),
        (vt.Poisson(2.0, link="exp"), counts),
    ):
        for name in filter(lambda name: part.raw(name) is not None, part.constraints()):
            raw = part.raw(name)
            (first,) = torch.autograd.grad(
                part.log_partition(*message).sum(), raw, create_graph=True
            )
            wanted = [first.item(), torch.autograd.grad(first, raw)[0].item()]
            found = [each.sum().item() for each in part.evidence_slopes(name, *message)]
            assert found == pytest.approx(wanted, rel=1e-6), name
