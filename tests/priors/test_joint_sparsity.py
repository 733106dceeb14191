"""Several signals with one support."""

import itertools

import pytest
import torch
from helpers import mean_db, relative

import vamp_torch as vt

pytestmark = pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


def by_enumeration(A, y, rate, var, noise_var):
    """The activities, the posterior mean and log p(y), from every support."""
    A, y = (each.to(torch.complex128 if each.is_complex() else torch.float64) for each in (A, y))
    supports = torch.tensor(list(itertools.product([0.0, 1], repeat=A.shape[1]))).double()
    chosen = A * supports[:, None] * var
    covariance, half = chosen @ A.mH + noise_var * torch.eye(len(A)), 1 if A.is_complex() else 0.5
    solved = torch.linalg.solve(covariance, y.T.expand(len(supports), -1, -1))
    misfit = (y.T.conj() * solved).real.sum((1, 2))
    logs = -half * (misfit + len(y) * torch.linalg.slogdet(covariance * torch.pi / half)[1])
    logs = logs + (supports * rate + (1 - supports) * (1 - rate)).log().sum(1)
    weights = logs.softmax(0)
    return (
        weights @ supports,
        (weights[:, None, None] * (chosen.mH @ solved)).sum(0).T,
        logs.logsumexp(0),
    )


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_denoiser_is_exact(dtype):
    prior, r = vt.JointSparse(0.3, 3, 2.0).to(dtype.to_real()), torch.randn(3, 5, dtype=dtype)
    precision = torch.full((3, 1), 2.0, dtype=dtype.to_real())
    activity, mean, evidence = by_enumeration(torch.eye(5, dtype=dtype), r, 0.3, 2.0, 0.5)
    assert relative(prior.activity(r, precision)[1], activity) < 1e-5
    assert relative(prior(r, precision)[0], mean) < 1e-5
    assert relative(prior.log_partition(r, precision).sum(), evidence) < 1e-5


def test_its_contract_and_gradients():
    vt.check_part(prior := vt.JointSparse(0.3, 4))
    r, precision = torch.randn(4, 3).double().requires_grad_(), torch.rand(4, 1).double() + 1
    assert torch.autograd.gradcheck(prior, (r, precision.requires_grad_()))
    drawn = prior.sample((500, 4, 20)) != 0
    assert (drawn.all(1) == drawn.any(1)).all() and float(drawn.float().mean()) == pytest.approx(
        0.3, abs=0.02
    )
    with pytest.raises(ValueError, match="4 signals at a time"):
        vt.VAMP(torch.randn(5, 8), prior, 0.1)(torch.randn(3, 5))


@pytest.mark.parametrize("dtype", DTYPES[1:3])
def test_activities_match_enumeration(dtype):
    A, prior = torch.randn(9, 10, dtype=dtype) / 3, vt.JointSparse(0.2, 3)
    y = vt.AWGN(0.2).sample(prior.sample((20, 3, 10), dtype=dtype) @ A.T)
    post = vt.VAMP(A, prior, 0.2, 60, damping=0.4, precisions="entry", init="prior").infer(y)
    exact = torch.stack([by_enumeration(A, each, 0.2, 1.0, 0.2)[0] for each in y])
    assert (post.activity[:, 0] - exact).abs().mean() < 0.02


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.usefixtures("same_draws")
def test_it_tunes_itself_and_beats_separate_recovery(dtype):
    A = torch.randn(50, 200, dtype=dtype) / 50**0.5
    x = vt.JointSparse(0.1, 8, 3.0).sample((3, 8, 200), dtype=dtype)
    y, active = vt.AWGN(0.01).sample(x @ A.T), x[:, 0] != 0
    post = vt.solve(A, y, vt.JointSparse(0.5, 8, 0.1), "awgn", chunk_size=5)
    separate = vt.VAMP(A, vt.BernoulliGaussian(0.1, var=3.0), 0.01, 50, damping=0.7)(y)
    assert mean_db(vt.nmse(post.mean, x)) < mean_db(vt.nmse(separate, x)) - 2
    assert torch.equal(post.activity[:, 0] > 0.5, active)
    rates = post.parameters["prior.rate"]
    assert relative(rates, active.double().mean(1, True).expand(3, 8)) < 0.25
    assert relative(post.parameters["prior.var"], torch.full((3, 8), 3.0)) < 0.25
    assert (post.iterations == post.iterations[:, :1]).all()
