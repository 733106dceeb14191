"""`fit` from a network or a prior that has been trained, in the same units or in others."""

import copy

import pytest
import torch
from helpers import mean_db
from training_helpers import may_be_behind

import vamp_torch as vt
import vamp_training
from vamp_training.automatic import starts
from vamp_training.data import Sensor

pytestmark = [pytest.mark.host, may_be_behind]
QUICK = {"effort": 0.02, "enable_progress_bar": False, "out": None}


def bumps(count, width=3.0):
    centres = 24 * torch.rand(count, 1)
    return (1 + torch.rand(count, 1)) / torch.cosh((torch.arange(24) - centres) / width * 2)


def error(net, A, x, unit=1):
    return mean_db(vt.nmse(net(vt.AWGN(1e-3 * unit**2).sample(unit * x @ A.T)), unit * x))


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    A, prior = torch.randn(14, 24) / 4, vt.NeuralPrior((24,), hidden=8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(starts, "_MIXTURES", [(8, 4)])
        options = QUICK | {"iterations": 4, "effort": 0.04}
        return A, vamp_training.fit(A, bumps(400), channel=vt.AWGN(1e-3), prior=prior, **options)


def test_a_frozen_network_learns_other_signals_and_is_left_as_it_was(trained):
    A, net = trained[0], copy.deepcopy(trained[1]).requires_grad_(False)
    state, new = copy.deepcopy(net.state_dict()), -bumps(200, 6.0)
    further = vamp_training.fit(A, -bumps(400, 6.0), net=net, **QUICK)
    with pytest.warns(vt.ConvergenceWarning):  # These signals are unlike its examples.
        before = error(net, A, new)
    assert error(further, A, new) < before - 3
    assert further.infer(new @ A.T).reliable.float().mean() > 0.9
    torch.testing.assert_close(net.state_dict(), state, rtol=0, atol=0)


@pytest.mark.parametrize("start", ["net", "prior"])
def test_a_change_of_units_loses_nothing(trained, start):
    (A, net), new = trained, bumps(200)
    given = {"net": net} if start == "net" else {"prior": net.prior, "iterations": 4}
    channel, brief = vt.AWGN(1e-3 * 255**2), QUICK | {"effort": 0.005}
    further = vamp_training.fit(A, 255 * bumps(400), channel=channel, **given, **brief)
    assert error(further, A, new, 255) < error(net, A, new) + 1


def test_a_mixture_is_fitted_again_on_another_matrix():
    A, B, prior = torch.randn(12, 24), torch.randn(16, 24) / 4, vt.LowRankMixture.from_signals
    options = {"init": "prior", "tied": True, "damping": 0.85, "learn": "corrections"}
    net = vt.GLMVAMP(A, prior(torch.randn(300, 24), 8, 4), vt.AWGN(1e-3), 6, **options)
    further = vamp_training.fit(B, bumps(600), net=net, **QUICK)
    assert error(further, B, bumps(200)) < -20


def test_from_y_alone_a_neural_prior_takes_the_units_of_y():
    A, x, new = torch.randn(48, 24) / 5, bumps(300), bumps(200)
    noise, errors = torch.randn(300, 48) * 1e-3**0.5, []
    for unit in (1, 255):
        prior = vt.NeuralPrior((24,), hidden=4, generator=torch.Generator().manual_seed(0))
        net = vamp_training.fit(A, y=unit * (x @ A.T + noise), prior=prior, iterations=3, **QUICK)
        errors.append(error(net, A, new, unit))
    assert errors[1] == pytest.approx(errors[0], abs=1) and errors[1] < -20


def test_a_matrix_that_requires_a_gradient_is_said_not_to_train():
    A = torch.randn(12, 24, requires_grad=True)
    with pytest.warns(UserWarning, match="does not train it"):
        vamp_training.fit(A, bumps(50), channel=vt.AWGN(0.1), prior=vt.Gaussian(), **QUICK)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"channel": "probit"}, "instance of vt.Channel"),
        ({"channel": Sensor(2)}, "sensor="),
        ({"net": vt.Gaussian()}, "instance of vt.GLMVAMP"),
        ({"net": vt.VAMP(torch.eye(24), vt.Gaussian(), 1.0), "iterations": 3}, "ignore iterations"),
    ],
)
def test_a_start_of_the_wrong_kind(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        vamp_training.fit(torch.randn(12, 24), bumps(50), **options)
