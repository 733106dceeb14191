"""State evolution against quadrature and against large runs; calibration of the variances."""

import numpy as np
import pytest
import torch
from helpers import array, mean_db
from scipy import special, stats

import vamp_torch as vt
from vamp_cli.experiments import paper


def fixed_point_by_quadrature(squares, rows, rate, noise_var):
    """The same recursion for a probit channel and a tall A, with integrals in place of draws."""
    u = np.linspace(-12, 12, 4801)

    def x_error(gamma):
        r = np.concatenate([np.linspace(0, 12, 2400) / gamma**0.5, np.linspace(0, 8, 2400)])
        r = np.unique(r)
        slab, spike = (
            rate * stats.norm.pdf(r, 0, (1 + 1 / gamma) ** 0.5),
            (1 - rate) * stats.norm.pdf(r, 0, gamma**-0.5),
        )
        unsure = slab * spike / (slab + spike + 1e-300) * (r * gamma / (1 + gamma)) ** 2
        return rate / (1 + gamma) + 2 * np.trapezoid(unsure, r)

    energy, gamma, tau = rate * squares.sum() / rows, 1e3, 1e3
    for _ in range(100):
        total = noise_var + 1 / tau
        density = stats.norm.pdf(u, 0, ((energy - 1 / tau) / total) ** 0.5)
        information = stats.norm.pdf(u) ** 2 / (special.ndtr(u) * special.ndtr(-u))
        shrink = np.trapezoid(density * information, u) / (tau * total)
        gamma2, tau2 = 1 / x_error(gamma) - gamma, tau * shrink / (1 - shrink)
        fitted = (squares / (squares + gamma2 / tau2)).sum()
        gamma, tau = gamma2 * fitted / (len(squares) - fitted), tau2 * (rows - fitted) / fitted
    return x_error(gamma) / rate


@pytest.mark.parametrize(("condition", "tree_amp"), [(1, -36.4), (316, -35.4), (1e6, -33.6)])
def test_the_papers_fixed_points(condition, tree_amp):
    s = vt.geometric_spectrum(2048, 512, condition)
    predicted = mean_db(vt.state_evolution(s, *paper.model(), 25, shape=(2048, 512))[-1])
    exact = fixed_point_by_quadrature(array(s) ** 2, 2048, paper.RATE, paper.NOISE_VAR)
    assert predicted == pytest.approx(10 * np.log10(exact), abs=0.15)
    assert predicted == pytest.approx(tree_amp, abs=0.5)


@pytest.mark.parametrize("kind", ["linear", "complex", "one bit", "dithered"])
def test_a_large_run_follows_it_and_knows_its_own_error(kind):
    columns, dtype = 16384, torch.complex64 if kind == "complex" else torch.float32
    rows = columns // 2 if kind in ("linear", "complex") else 4 * columns
    A = vt.RandomDCT(
        rows, columns, singular_values=vt.geometric_spectrum(rows, columns, 30), dtype=dtype
    )
    prior, energy = vt.BernoulliGaussian(1 / 16), columns / rows / 16
    dither = torch.randn(rows) * energy**0.5 if kind == "dithered" else None
    channel = (
        vt.Probit(1e-4 * energy, thresholds=dither) if rows > columns else vt.AWGN(1e-4 * energy)
    )
    x = prior.sample((8, columns), dtype=dtype)
    post = vt.GLMVAMP(A, prior, channel, 20).infer(channel.sample(A(x)), trace=True)
    metric = vt.debiased_nmse if kind == "one bit" else vt.nmse
    errors = [mean_db(metric(iterate.mean, x)) for iterate in post.trace]
    predicted = vt.decibels(vt.state_evolution(A, prior, channel, 20)).tolist()
    errors[1] = mean_db(vt.nmse(post.trace[1].mean, x))  # Still near 0: debiasing would inflate it.
    assert errors == pytest.approx(predicted, abs=1)
    assert errors[-1] == pytest.approx(predicted[-1], abs=0.5)
    if kind != "one bit":
        for variance, error in (
            (post.variance, post.mean - x),
            (post.z_variance, post.z_mean - A(x)),
        ):
            assert variance.mean().item() == pytest.approx(
                error.abs().square().mean().item(), rel=0.15
            )
