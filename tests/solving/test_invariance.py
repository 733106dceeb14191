"""The answer of `solve` does not depend on units, gains, baselines, or the rest of the batch."""

import pytest
import torch
from helpers import relative
from hypothesis import given, settings
from hypothesis import strategies as st

import vamp_torch as vt
from vamp_cli.experiments import structured

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]
few = settings(max_examples=5)
seeds = st.integers(0, 1000)
units = st.integers(-12, 12).map(lambda power: 3.7 * 10.0**power)
families = st.sampled_from(["Gaussian", "banded", "genotypes"])


def linear(A, y, **options):
    return vt.solve(A, y, channel="awgn", **options)


def spread(count, decades, seed):
    uniform = torch.rand(count, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return 10 ** (decades * (uniform - 0.5))


@few
@given(families, seeds, units, units)
def test_the_units_of_A_and_y(family, seed, of_A, of_y):
    A, _, y, _, _ = structured.draw(family, "noise", 2, seed)
    plain, scaled = linear(A, y), linear(A * of_A, y * of_y)
    assert relative(scaled.mean * (of_A / of_y), plain.mean) < 1e-6
    assert relative(scaled.variance * (of_A / of_y) ** 2, plain.variance) < 1e-5
    assert relative(scaled.fit, plain.fit) < 1e-6


@few
@given(seeds, units)
def test_the_gain_of_each_row_under_signs(seed, unit):
    A, x, *_ = structured.draw("Gaussian", "signs", 2, seed)
    y, gains = (x @ A.T).sign(), unit * spread(len(A), 6, seed)[:, None]
    assert vt.debiased_nmse(vt.solve(A * gains, y).mean, vt.solve(A, y).mean).max() < 1e-6


@few
@given(families, seeds, st.floats(-1e6, 1e6))
def test_a_baseline_given_an_intercept(family, seed, baseline):
    A, _, y, _, _ = structured.draw(family, "noise", 2, seed)
    plain, raised = linear(A, y, intercept=True), linear(A, y + baseline, intercept=True)
    assert relative(raised.mean, plain.mean) < 1e-5
    assert (raised.intercept - baseline - plain.intercept).abs().max() < 1e-5


@few
@given(families, seeds, units, st.integers(1, 3))
def test_the_other_signals_and_the_chunks(family, seed, loudness, chunk_size):
    A, _, y, _, _ = structured.draw(family, "noise", 4, seed)
    batch = linear(A, torch.cat([y[:3] * loudness, y[3:]]), chunk_size=chunk_size)
    alone = linear(A, y[3])
    assert relative(batch.mean[3], alone.mean) < 1e-7
    assert (batch.method[3], batch.iterations[3]) == (alone.method, alone.iterations)


@few
@given(seeds, st.booleans())
def test_columns_in_different_units(seed, x_matches):
    A, x, *_ = structured.draw("Gaussian", "noise", 5, seed)
    sizes = spread(A.shape[1], 4 if x_matches else 2, seed)
    A, x = A * sizes, x / sizes if x_matches else x
    z = x @ A.T
    y = vt.AWGN(1e-6 * z.square().mean(-1, True)).sample(z, torch.Generator().manual_seed(seed))
    weights = sizes if x_matches else 1
    assert vt.decibels(vt.nmse(linear(A, y).mean * weights, x * weights).median()) < -40
