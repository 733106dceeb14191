"""The ADMM update has the paper's fixed points, and stays stable where the paper's does not."""

import numpy as np
import pytest
import reference
import torch
from helpers import array, disturb, mean_db, one_bit, relative

import vamp_torch as vt


def test_it_is_admm_with_vamps_step_size():
    A = vt.random_matrix(20, 30, 5, dtype=torch.float64)
    y = vt.AWGN(0.01).sample(A @ vt.sparse_signal(30, 3, dtype=torch.float64))
    net = vt.VAMP(A, vt.BernoulliGaussian(0.1), 0.01, 8, update="admm")
    denoise, matrix = reference.bernoulli_gaussian(0.1, 0, 1), array(A)
    gram, r, gamma = matrix.T @ matrix / 0.01, np.zeros(30), 1e-8
    for _ in range(8):
        x1, alpha = denoise(r, gamma)
        dual, gamma2 = gamma * (r - x1), gamma * abs(1 - alpha) / alpha
        gamma1 = 30 / np.trace(np.linalg.inv(gram + gamma2 * np.eye(30))) - gamma2
        gamma = max(np.sqrt(gamma * gamma1), gamma1 / 30)
        target = matrix.T @ array(y) / 0.01 + gamma * x1 - dual
        r = np.linalg.solve(gram + gamma * np.eye(30), target) + dual / gamma
    assert relative(net(y), denoise(r, gamma)[0]) < 1e-6
    assert relative(vt.GLMVAMP(A, net.prior, net.channel, 8, update="admm")(y), net(y)) < 1e-6


@pytest.mark.parametrize("precisions", ["shared", "entry"])
@pytest.mark.parametrize("kind", ["linear", "complex", "dithered", "masked"])
def test_it_reaches_the_papers_fixed_point(kind, precisions):
    dtype = torch.complex128 if kind == "complex" else torch.float64
    A = vt.random_matrix(160 if kind == "dithered" else 40, 40, 4, dtype=dtype)
    channel = vt.Probit(1e-3, thresholds=0.2 * torch.randn(160)) if kind == "dithered" else None
    channel = channel or vt.AWGN(1e-3, mask=torch.arange(40) % 5 > 0 if kind == "masked" else None)
    y = channel.sample(vt.sparse_signal((2, 40), 4, dtype=dtype) @ A.T)
    paper, admm = (
        vt.GLMVAMP(
            A, vt.BernoulliGaussian(0.1), channel, 1, damping=0.7, update=u, precisions=precisions
        ).infer(y, tol=1e-7, iterations=3000)
        for u in ("paper", "admm")
    )
    assert paper.converged.all() and admm.converged.all()
    assert relative(admm.mean, paper.mean) < 1e-4
    assert relative(admm.variance, paper.variance) < 1e-3


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("rows", [64, 512])
def test_it_does_not_diverge_under_a_blur(rows):
    A = torch.exp(-0.5 * ((torch.linspace(0, 127, rows)[:, None] - torch.arange(128)) / 1.5) ** 2)
    x = vt.sparse_signal((32, 128), 6)
    channel = vt.AWGN(1e-4) if rows == 64 else vt.Probit(1e-4, thresholds=0.3 * torch.randn(rows))
    y, prior = channel.sample(x @ A.T), vt.BernoulliGaussian(6 / 128)
    paper, admm = (vt.GLMVAMP(A, prior, channel, 60, update=u)(y) for u in ("paper", "admm"))
    assert mean_db(vt.nmse(admm, x)) < 0 < 10 < mean_db(vt.nmse(paper, x))


def test_it_trains_and_saves(tmp_path, device):
    net, _, y = one_bit(24, 8, 2, dtype=torch.float64, learn=True, update="admm", init="prior")
    names, values = zip(*disturb(net).named_parameters(), strict=True)

    def output(*values):
        return torch.func.functional_call(net, dict(zip(names, values, strict=True)), y)

    assert torch.autograd.gradcheck(output, values, fast_mode=True)
    vt.save(net, tmp_path / "net.pt")
    assert torch.equal(vt.load(tmp_path / "net.pt", device)(y), net(y))
