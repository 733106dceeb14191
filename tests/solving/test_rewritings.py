"""Each transform of `solve`: when it applies, and that undoing it leads back to the user's A."""

import pickle

import pytest
import torch
from helpers import relative

import vamp_torch as vt
from vamp_torch.solving import rewritings
from vamp_torch.solving.answer import Answer
from vamp_torch.solving.models import Model

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]
KINDS = (*rewritings.OF_THE_MATRIX, rewritings.Units)


def model(prior="bernoulli-gaussian", channel="probit", tune=True):
    built = Model(prior, channel, None, None)
    built.choose_tuned(tune, 6)
    built.to("cpu", torch.float64)
    return built


def awkward(dtype=torch.float64):
    """Unequal rows and columns that are off centre, and a constant column."""
    A = (
        (torch.randn(20, 6, dtype=dtype) + 1)
        * torch.logspace(0, 2, 6)
        * torch.logspace(0, 2, 20)[:, None]
    )
    return A.index_fill(1, torch.tensor(2), 3.0)


def whole(matrix):
    rows = 1 if matrix.row_norms is None else matrix.row_norms[:, None]
    return rows * matrix.unit * (1 if matrix.column_norms is None else matrix.column_norms)


def exact_answer(matrix):
    """An answer for which z = A x + b holds exactly, and whose messages are its posterior."""
    A = whole(matrix)
    x, b = torch.randn(2, A.shape[1], dtype=A.dtype), torch.randn(2, 1, dtype=A.dtype)
    b = b * matrix.has_intercept
    z, variance = x @ A.T + b, torch.rand(x.shape).double()
    z_variance = torch.rand(z.shape).double()
    blank = Answer(*[torch.zeros(2, dtype=torch.bool)] * len(Answer._fields))
    on_x = {"mean": x, "r": x, "variance": variance, "gamma": 1 / variance, "activity": None}
    on_z = {"z_mean": z, "p": z, "z_variance": z_variance, "tau": 1 / z_variance}
    return blank._replace(**on_x, **on_z, intercept=b, intercept_variance=b.abs() + 1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_round_trip(kind, dtype):
    before = rewritings.Scaled(awkward(dtype), has_intercept=kind is rewritings.Intercept)
    if kind is rewritings.Units:
        before = rewritings.ColumnNorms.found_for(before, model()).apply(before)
    transform = kind.found_for(before, model())
    after = transform.apply(before)
    assert after.unit.shape != before.unit.shape or relative(after.unit, whole(before)) > 0.1
    answer = transform.undo(exact_answer(after))
    z = answer.mean @ whole(before).T + answer.intercept * before.has_intercept
    assert relative(answer.z_mean, z) < 1e-12
    assert relative(answer.r, answer.mean) < 1e-12 and relative(answer.p, answer.z_mean) < 1e-12
    assert relative(answer.gamma * answer.variance, torch.ones_like(answer.gamma)) < 1e-12


def test_the_baseline_comes_back():
    y, A = torch.randn(2, 21).double() + 500, awkward()
    baseline, answer = rewritings.Baseline.of(y, None), exact_answer(rewritings.Scaled(A, True))
    assert not (y - baseline.medians).median(-1).values.any()
    undone = baseline.undo(answer)
    assert relative(undone.z_mean, undone.mean @ A.T + undone.intercept) < 1e-12
    assert relative(undone.intercept, answer.intercept + y.median(-1, True).values) < 1e-12


@pytest.mark.parametrize(
    ("names", "instances", "expected"),
    [
        (("laplace", "awgn"), (vt.Laplace(2.0), vt.AWGN(1.0)), {"ConstantColumn"}),
        (("non-negative", "probit"), (vt.BernoulliExponential(0.2), vt.Probit(0.1)), {"RowGains"}),
        (("gaussian", "probit"), (vt.Gaussian(), vt.Probit(0.1)), {"ConstantColumn", "RowGains"}),
    ],
)
def test_names_and_instances_get_the_same_transforms(names, instances, expected):
    matrix, kinds = (
        rewritings.Scaled(awkward(), False),
        (rewritings.ConstantColumn, rewritings.RowGains),
    )
    for parts in (names, instances):
        assert {k.__name__ for k in kinds if k.found_for(matrix, model(*parts))} == expected
        assert not any(kind.found_for(matrix, model(*parts, tune=False)) for kind in kinds)


def test_notes_come_from_the_transforms():
    notes = " ".join(vt.Solver(awkward(), channel="awgn").notes())
    assert "constant column" in notes and "differ in norm" in notes
    assert vt.Solver(torch.randn(200, 60), channel="awgn").notes() == []


@pytest.mark.parametrize("sparse", [False, True])
def test_a_used_solver_pickles(sparse, monkeypatch):
    monkeypatch.setattr("vamp_torch.solving.matrices.MOST_ENTRIES_MADE_DENSE", 10)
    A, y = torch.randn(30, 8), torch.randn(30)
    solver = vt.Solver(A.to_sparse() if sparse else A, channel="awgn", intercept=True, iterations=5)
    assert torch.equal(solver(y).mean, pickle.loads(pickle.dumps(solver))(y).mean)


class Shares(vt.Prior):
    """Its `rate` is no probability, and its probability has another name."""

    rate = vt.natural("rate", "positive", power=-1)
    active = vt.natural("active", "probability")

    def __init__(self, rate, active):
        super().__init__()
        self.rate, self.active = rate, active

    def forward(self, r, precision):
        return vt.BernoulliGaussian(self.active.detach(), var=self.rate.detach() ** -2)(
            r, precision
        )


def test_a_prior_is_made_dense_by_its_probability_whatever_the_names():
    sparse = Model(Shares(2.0, 0.25), "awgn", None, None)
    sparse.tuned = ["prior.rate"]
    assert sparse.tuned_share is None
    sparse.tuned = ["prior.rate", "prior.active"]
    with torch.no_grad():
        dense = sparse.made_dense()
        assert dense.tuned == ["prior.rate"] and float(dense.prior.active) > 0.99
        energies = (float(each.prior.active / each.prior.rate**2) for each in (sparse, dense))
        assert next(energies) == pytest.approx(next(energies), rel=1e-4)
