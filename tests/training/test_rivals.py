"""`fit` beside the decoders that need no training, under drift, and from y alone."""

from dataclasses import replace

import pytest
import torch

import vamp_torch as vt
import vamp_training
from vamp_training.automatic import starts
from vamp_training.automatic.examples import examples_for
from vamp_training.automatic.runs import Runs
from vamp_training.automatic.search import Candidate, Search
from vamp_training.data.drift import drifted

pytestmark = pytest.mark.host
QUICK = {"effort": 0.01, "out": None, "enable_progress_bar": False}


def stairs(count, size=48):
    return (torch.randn(count, size) * (torch.rand(count, size) < 0.06)).cumsum(-1)


def wavelets(A, channel, x):
    prior = vt.WaveletShrinkage(x.shape[1:]).at_size(x.square().mean().reshape(1))
    return vt.GLMVAMP(A, prior, channel, 25, update="admm", init="prior", tied=True)


def lead(net, rival, y, x):
    return float(20 * ((rival(y) - x).norm() / (net(y) - x).norm()).detach().log10())


def test_untrained_wavelets_are_kept_when_the_examples_are_few(monkeypatch, capsys):
    monkeypatch.setattr(starts, "KINDS", (starts.mixtures,))
    A, channel = torch.randn(24, 48) / 5, vt.AWGN(1e-3)
    net = vamp_training.fit(A, stairs(20) + torch.randn(20, 1), None, channel, shape=(48,), **QUICK)
    assert isinstance(net.prior, vt.WaveletShrinkage)
    assert "Kept: untrained wavelets" in capsys.readouterr().out


def test_a_given_prior_that_is_behind_a_rival_is_named():
    A, x = torch.randn(24, 48) / 5, stairs(200)
    with pytest.warns(vt.ConvergenceWarning, match="dB behind the untrained wavelets.*the prior"):
        vamp_training.fit(A, x, None, vt.AWGN(1e-3), shape=(48,), prior=vt.Gaussian(), **QUICK)


def test_a_small_lead_does_not_outweigh_a_failure_under_drift():
    A, channel, x = torch.randn(24, 48) / 5, vt.AWGN(1e-3), stairs(200)
    data, shape = examples_for(A, x, None, (48,), 0.01, channel=channel)
    search = Search(Runs(data, channel, 0.01, {}, {}, None), channel, {}, shape)
    brittle = Candidate(vt.VAMP(A, vt.Gaussian(var=1e-6), 1e-3, 2), {}, -20.0, torch.zeros(2))
    robust = Candidate(wavelets(A, channel, x), {}, -19.8, torch.zeros(2))
    assert search.best_of([brittle, robust]) is robust
    assert search.best_of([brittle, replace(robust, error=-19.0)]) is brittle


def test_drift_changes_the_size_the_sign_and_the_baseline():
    x = (100 + 2 * (-1.0) ** torch.arange(64)).expand(4000, -1)
    later = drifted(x)
    gains = -later.diff()[:, ::2].mean(-1) / 4
    assert gains.sign().mean().abs() < 0.05
    assert float(gains.abs().log().std()) == pytest.approx(0.5, abs=0.05)
    assert 3 < later.mean(-1).std() < 3.7 and abs(later.mean() - 100) < 0.2


@pytest.mark.parametrize("unit", [1e-3, 255.0])
def test_from_y_alone_it_beats_the_wavelets_that_it_starts_from(unit):
    grid = torch.linspace(0, 1, 32)
    bands = torch.exp(-(grid - torch.tensor([[0.2], [0.5], [0.8]])).square() / 0.01)
    x, new = (unit * torch.rand(500, 3) @ bands).split(400)
    A = torch.randn(96, 32) / 32**0.5
    channel = vt.Probit(1e-4 * unit**2, thresholds=0.3 * unit * torch.randn(96))
    y, new_y = (channel.sample(each @ A.T) for each in (x, new))
    net = vamp_training.fit(A, y=y, channel=channel, shape=(32,), **QUICK | {"effort": 0.04})
    assert isinstance(net.prior, vt.LowRankMixture)
    assert lead(net, wavelets(A, channel, x), new_y, new) > 1.5
