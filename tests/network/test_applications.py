"""Whole problems that the paper names."""

import pytest
import torch
from helpers import mean_db

import vamp_torch as vt
from vamp_cli.experiments import figures
from vamp_cli.experiments.gamp import Schedule
from vamp_training.data.draws import generator_for


def test_phase_retrieval_succeeds_in_95_of_100_draws():
    A = vt.Dense(torch.randn(10, 1024, 256, dtype=torch.complex64) / 16)
    x, channel = torch.randn(10, 10, 256, dtype=torch.complex64), vt.Magnitude(1e-5)
    net = vt.GLMVAMP(A, vt.Gaussian(), channel, 50, init="spectral", damping=0.8)
    errors = vt.phase_invariant_nmse(net(channel.sample(A(x))), x)
    assert (vt.decibels(errors) < -35).sum() >= 95


def test_dither_restores_the_amplitude():
    A, x = vt.RandomDCT(4096, 512), 2 * vt.sparse_signal((8, 512), 16)
    errors = []
    for thresholds in (None, 0.1 * torch.randn(4096)):
        channel = vt.Probit(1e-6, thresholds=thresholds)
        errors.append(
            mean_db(
                vt.nmse(
                    vt.GLMVAMP(A, vt.BernoulliGaussian(1 / 32), channel)(channel.sample(A(x))), x
                )
            )
        )
    assert errors[0] > -10 and errors[1] < -30


@pytest.mark.host
def test_damped_gamp_matches_vamp_on_an_easy_matrix_and_fails_on_a_hard_one():
    draws = [figures.draw((1, 1e6), generator_for("check", index)) for index in range(3)]
    gamp = torch.stack([figures.gamp_errors(draw, 150, Schedule())[:, -1] for draw in draws])
    vamp = torch.stack([figures.vamp_errors(draw, damping=0.8)[:, -1] for draw in draws])
    assert abs(mean_db(gamp[:, 0]) - mean_db(vamp[:, 0])) < 1
    assert mean_db(gamp[:, 1]) > mean_db(vamp[:, 1]) + 5
