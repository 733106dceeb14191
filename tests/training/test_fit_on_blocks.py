"""`fit` on `Blocks`, and a `StationaryPrior` that is trained on crops and used on more."""

import pytest
import torch
from helpers import mean_db, relative
from training_helpers import may_be_behind

import vamp_torch as vt
import vamp_training
from vamp_training.muon import orthogonalised

pytestmark = [pytest.mark.host, may_be_behind]
QUICK = {"iterations": 5, "enable_progress_bar": False, "out": None}


def steps(count, length):
    """Sequences that jump about every 16 entries."""
    jumps = (torch.rand(count, length) < 1 / 16).cumsum(-1)
    return torch.randn(count, length + 1).gather(-1, jumps)


def test_a_prior_that_was_trained_on_crops_serves_a_longer_signal():
    A, channel = torch.randn(16, 32) / 32**0.5, vt.AWGN(1e-4)
    start = vt.StationaryPrior((128,), hidden=8, symmetric=True)
    net = vamp_training.fit(
        vt.Blocks(A, 128, 32), steps(600, 128), channel=channel, prior=start, effort=0.1, **QUICK
    )
    assert net.precisions == "block" and not start.is_pretrained
    x, whole = steps(4, 1024), vt.Blocks(A, 1024, 32)
    post = vt.solve(whole, channel.sample(whole(x)), net.prior.with_shape(1024), channel)
    assert mean_db(vt.nmse(post.mean, x)) < -12


def test_fit_tries_it_unasked(capsys):
    A = vt.Blocks(torch.randn(8, 16), (8, 8), (4, 4))
    x = torch.randn(100, 8, 8).cumsum(1).cumsum(2)
    net = vamp_training.fit(A, x, channel=vt.AWGN(0.1), effort=0.01, **QUICK)
    assert "StationaryPrior" in capsys.readouterr().out
    assert (net.precisions == "block") == net.prior.takes_entry_precisions


@pytest.mark.parametrize("shape", [(5, 30), (30, 5)])
def test_muon_sets_every_singular_value_to_one(shape):
    matrix = torch.randn(shape, dtype=torch.float64)
    U, _, Vh = torch.linalg.svd(matrix, full_matrices=False)
    assert relative(orthogonalised(matrix), U @ Vh) < 1e-3
