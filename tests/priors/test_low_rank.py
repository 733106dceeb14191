"""`LowRankMixture`, against dense Gaussian algebra, and on awkward signals."""

import pytest
import torch
from helpers import mean_db, relative

import vamp_torch as vt

pytestmark = pytest.mark.host
DOUBLES = torch.float64, torch.complex128


def mixture(dtype=torch.float64, components=3, rank=2, size=8, white=0.05):
    directions = torch.linalg.qr(torch.randn(components, size, rank, dtype=dtype))[0].mT
    weights = torch.rand(components).add(1).double()
    return vt.LowRankMixture(
        weights / weights.sum(),
        2 + torch.randn(components, size, dtype=dtype),
        directions,
        1 + 9 * torch.rand(components, rank).double(),
        white * (1 + torch.rand(components).double()),
    ).requires_grad_(False)


def covariances(prior):
    rows, eye = prior.directions, torch.eye(prior.means.shape[-1])
    return (rows.mT * prior.variances[:, None]) @ rows.conj() + prior.white[:, None, None] * eye


def dense_posterior(prior, r, precision):
    own, half = covariances(prior), 1.0 if r.is_complex() else 0.5
    total = own + torch.eye(len(r)) / precision
    pulled = torch.linalg.solve(total, (r - prior.means)[..., None])
    misfits = ((r - prior.means).conj() * pulled[..., 0]).sum(-1).real
    weights = (prior.weights.log() - half * (misfits + total.slogdet()[1])).softmax(0)[:, None]
    means = prior.means + (own @ pulled)[..., 0]
    within = (torch.linalg.solve(total, own) / precision).diagonal(dim1=-2, dim2=-1).real
    mean = (weights * means).sum(0)
    return mean, (weights * (within + (means - mean).abs().square())).sum(0)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("precision", [1e-8, 0.03, 1.0, 1e3, 1e9])
def test_the_denoiser_is_exact(dtype, precision):
    prior, gamma = mixture(dtype, components=6), torch.tensor([precision], dtype=torch.float64)
    r = prior.sample((8,), dtype=dtype) + min(precision**-0.5, 100) * torch.randn(8, dtype=dtype)
    mean, variance = dense_posterior(prior, r, gamma)
    alpha, single = (gamma * variance).mean(), torch.complex64 if r.is_complex() else torch.float32
    for own, tolerance in ((dtype, 1e-6), (single, 2e-3)):
        message = r.to(own), gamma.to(own.to_real())
        found, estimate = prior.to(own.to_real())(*message), prior.estimate(*message)
        assert found[0].dtype == own and relative(found[0], mean) < tolerance
        assert relative(found[1], variance) < tolerance
        assert relative(estimate.mean, mean) < tolerance
        assert relative(estimate.odds, (1 - alpha) / alpha) < max(tolerance, 1e-14 * precision)


@pytest.mark.parametrize("dtype", DOUBLES)
def test_the_contract_and_the_gradients(dtype):
    prior = mixture(dtype).requires_grad_()
    vt.check_part(prior, size=8, complex_signals=dtype.is_complex)
    net, y = (
        vt.VAMP(torch.randn(6, 8, dtype=dtype), prior, 0.1, 2, learn="prior", tied=True),
        torch.randn(6, dtype=dtype),
    )
    names, values = zip(
        *((k, v) for k, v in net.named_parameters() if v.requires_grad), strict=True
    )

    def run(*values):
        return torch.func.functional_call(net, dict(zip(names, values, strict=True)), (y,))

    assert len(names) == 4 and torch.autograd.gradcheck(run, values, fast_mode=True)


@pytest.mark.parametrize("dtype", DOUBLES)
def test_samples_have_its_moments_and_give_it_back(dtype):
    prior = mixture(dtype)
    x = prior.sample((20_000, 8), dtype=dtype)
    mean, variance = prior.moments(x[0])
    assert relative(x.mean(0), mean) < 0.02 and relative(x.var(0), variance) < 0.04
    fitted, gamma = vt.LowRankMixture.from_signals(x, 12, 2), torch.ones(1)
    r = x[:2000] + torch.randn_like(x[:2000])
    true, found = (mean_db((each(r, gamma)[0] - x[:2000]).abs() ** 2) for each in (prior, fitted))
    assert found < true + 0.2


def test_state_evolution_predicts_its_error():
    prior, A = mixture(components=2, rank=40, size=400), vt.random_matrix(300, 400).double()
    x, channel = prior.sample((50, 400), dtype=torch.float64), vt.AWGN(0.1)
    predicted = vt.state_evolution(A, prior, channel, 6, init="prior", samples=20_000)[-1]
    found = vt.GLMVAMP(A, prior, channel, 6, init="prior", tied=True)(channel.sample(x @ A.T))
    assert mean_db(vt.nmse(found, x)) == pytest.approx(mean_db(predicted), abs=0.3)


def walks(count, size=48):
    return torch.randn(count, size, dtype=torch.float64).cumsum(-1)


def error_and_coverage(train, test, sigma):
    prior = vt.LowRankMixture.from_signals(train).float()
    r = (test + sigma * torch.randn_like(test)).float()
    mean, variance = prior(r, torch.tensor([sigma**-2.0]))
    covered = (mean - test).abs() < 1.645 * variance.sqrt()
    return float((mean.detach() - test).square().mean()) / sigma**2, float(covered.double().mean())


@pytest.mark.parametrize(("unit", "offset"), [(1.0, 0.0), (1e-6, 0.0), (1e5, 0.0), (1.0, 3e4)])
def test_any_units_and_offset(unit, offset):
    error, coverage = error_and_coverage(*(unit * walks(n) + offset for n in (3000, 300)), 3 * unit)
    assert error < 0.18 and 0.85 < coverage < 0.95  # The true Wiener filter leaves 0.16.


@pytest.mark.parametrize("count", [2, 5, 30, 200])
def test_few_signals_are_not_trusted_too_far(count):
    error, coverage = error_and_coverage(walks(count), walks(300), 1.0)
    assert error < 1.1 and coverage > 0.75


def test_constant_entries_repeated_signals_and_an_exact_rank():
    x = torch.cat([torch.randn(5, 2) @ torch.randn(2, 12), torch.full((5, 4), 7.0)], -1).repeat(
        40, 1
    )
    A = torch.randn(10, 16)
    post = vt.VAMP(A, vt.LowRankMixture.from_signals(x.numpy()), 1e-6, init="prior").infer(x @ A.T)
    assert mean_db(vt.nmse(post.mean, x)) < -50 and (post.variance > 0).all()


def test_it_is_saved_and_exported(tmp_path):
    A, prior = torch.randn(6, 8, dtype=torch.complex64), mixture(torch.complex128)
    net, y = vt.VAMP(A, prior, 0.1, 2, tied=True), torch.randn(3, 6, dtype=torch.complex64)
    vt.save(net, tmp_path / "net.pt")
    assert torch.equal(vt.load(tmp_path / "net.pt")(y), net(y))
    assert relative(torch.export.export(net, (y,)).module()(y), net(y)) < 1e-5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: vt.LowRankMixture.from_signals(torch.ones(9, 4)), "all the same"),
        (lambda: vt.LowRankMixture.from_signals(torch.randn(4)), "two signals"),
        (lambda: vt.LowRankMixture.from_signals(torch.full((9, 4), torch.nan)), "NaN"),
        (lambda: vt.LowRankMixture([1.0], [[0.0]], [[[2.0]]], [[1.0]], [1.0]), "orthonormal"),
        (lambda: vt.LowRankMixture([1.0], [0.0], [1.0], [1.0], [1.0]), "from_signals"),
        (lambda: vt.VAMP(torch.randn(3, 9), mixture(), 1.0), "8 entries"),
        (lambda: mixture(torch.complex128)(torch.ones(8), torch.ones(1)), "complex operator"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
