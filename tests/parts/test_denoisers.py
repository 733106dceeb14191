"""The contract that every prior and channel keeps."""

import copy
import dataclasses
import math

import numpy as np
import pytest
import torch
from denoiser_cases import CASES, NO_Y, normal, over, photons
from helpers import array, relative
from hypothesis import given, strategies

import vamp_torch as vt


def calls(case, is_complex, points, dtype=torch.float64):
    """For each y: the denoiser, r, y as arguments, and y as plain values."""
    r = torch.tensor(points, dtype=dtype)
    r = r * (0.8 + 0.6j) if is_complex else r
    denoiser = case.make().to(dtype)
    for y in case.complex_ys if is_complex else case.ys:
        yield denoiser, r, *(((), ()) if y is None else ((torch.full_like(r, y),), (y,)))


def quadrature_grid(centre, deviation, kinks):
    nodes, weights = np.polynomial.legendre.leggauss(12)

    def line(middle, panels):
        edges = np.linspace(middle - 14 * deviation, middle + 14 * deviation, panels)
        edges = np.unique(np.concatenate([edges, kinks]))
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()

    if not np.iscomplexobj(centre):
        return line(centre, 400)
    (a, a_weights), (b, b_weights) = line(centre.real, 50), line(centre.imag, 50)
    return (a[:, None] + 1j * b).ravel(), (a_weights[:, None] * b_weights).ravel()


def test_every_exported_class_is_covered():
    exported = {getattr(vt, name) for name in vt.__all__}
    kinds = {
        kind
        for kind in exported
        if isinstance(kind, type) and issubclass(kind, vt.Prior | vt.Channel)
    }
    covered = {kind for case in CASES.values() for kind in type(case.make()).__mro__}
    assert kinds - covered == {
        vt.PlugIn,
        vt.LowRankMixture,
        vt.NeuralPrior,
        vt.StationaryPrior,
        vt.UnknownNoise,
        vt.Calibrated,
        vt.JointSparse,
        vt.WaveletShrinkage,
    }  # These pool entries or have a size, and have tests of their own.


@over(lambda case: case.density)
@pytest.mark.parametrize("gamma", [0.8, 6.0])
def test_moments_and_evidence_match_quadrature(case, is_complex, gamma):
    for denoiser, r, y, plain_y in calls(case, is_complex, [-1.3, 0.0, 0.6]):
        precision = torch.tensor([gamma], dtype=torch.float64)
        got = *denoiser(r, precision, *y), denoiser.log_partition(r, precision, *y)
        for index, centre in enumerate(array(r)):
            x, weights = quadrature_grid(centre, gamma**-0.5, case.kinks)
            mass = np.append(weights * case.density(x, *plain_y), [m for _, m in case.atoms])
            x = np.append(x, [place for place, _ in case.atoms])
            mass = mass * normal(x, centre, 1 / gamma)
            mean = np.average(x, weights=mass)
            wanted = mean, np.average(abs(x - mean) ** 2, weights=mass), np.log(mass.sum())
            assert [value[index].item() for value in got] == pytest.approx(
                wanted, rel=1e-5, abs=1e-6
            )


@over(lambda case: case.penalty)
def test_map_forms_minimise_their_objective(case, is_complex):
    for denoiser, r, y, plain_y in calls(case, is_complex, [-2.0, -0.1, 0.0, 0.7, 3.0]):
        for gamma in (0.05, 2.0, 100.0):
            mode = array(denoiser(r, torch.tensor([gamma], dtype=torch.float64), *y)[0])
            moves = np.array([0, 1e-5, -1e-5] + [1e-5j, -1e-5j] * is_complex)[:, None]
            x = mode + 1e-12 + moves
            fit = gamma * abs(x - array(r)) ** 2 * (1 if is_complex else 0.5)
            assert ((fit + case.penalty(x, *plain_y)).argmin(0) == 0).all()


@over()
@pytest.mark.parametrize("gamma", [1e-3, 2.0, 300.0])
def test_variance_is_the_derivative_over_the_precision(case, is_complex, gamma):
    precision = torch.tensor([gamma], dtype=torch.float64)
    for denoiser, r, y, _ in calls(case, is_complex, [-2.1, -0.4, 0.0, 0.05, 1.2]):
        r, slopes = r.clone().requires_grad_(), []
        mean, variance = denoiser(r, precision, *y)
        for index, entry in enumerate(mean):
            slope = torch.autograd.grad(entry.real, r, retain_graph=True)[0][index].real
            if is_complex:
                slope = (
                    slope + torch.autograd.grad(entry.imag, r, retain_graph=True)[0][index].imag
                ) / 2
            slopes.append(slope.item() / gamma)
        assert array(variance) == pytest.approx(slopes, rel=1e-6, abs=1e-9)


@over()
def test_the_layers_shortcut_agrees_with_forward(case, is_complex):
    for dtype, rel in ((torch.float64, 1e-8), (torch.float32, 1e-4)):
        precision = torch.tensor([1.7], dtype=dtype)
        for denoiser, r, y, _ in calls(case, is_complex, [-2.1, -0.4, 0.0, 0.05, 1.2], dtype):
            mean, variance = denoiser(r, precision, *y)
            estimate = denoiser.estimate(r, precision, *((*y, None) if y else ()))
            alpha = precision * variance.mean()
            assert estimate.mean.dtype == r.dtype
            assert relative(estimate.mean, mean) < rel
            assert relative(estimate.step, mean - r) < rel
            if 0 < alpha != 1:
                assert relative(estimate.odds, (1 - alpha).abs() / alpha) < 10 * rel


@over()
@pytest.mark.parametrize("gamma", [1e-8, 1.0, 1e6])
def test_far_tails_in_float32(case, is_complex, gamma):
    """Values and gradients, of each entry apart, against the same in float64."""

    made = case.make()
    case = dataclasses.replace(case, make=lambda: copy.deepcopy(made))

    def outcomes(dtype):
        for point in (-1e4, -40.0, 40.0, 1e4):
            for denoiser, r, y, _ in calls(case, is_complex, [point], dtype):
                r, precision = (
                    r.requires_grad_(),
                    torch.tensor([gamma], dtype=dtype, requires_grad=True),
                )
                mean, variance = denoiser(r, precision, *y)
                inputs = [r, precision, *denoiser.parameters()]
                slopes, spreads = (
                    torch.autograd.grad(
                        out.real.sum(), inputs, retain_graph=True, materialize_grads=True
                    )
                    for out in (mean, variance)
                )
                assert all(t.isfinite().all() for t in (mean, variance, *slopes, *spreads))
                yield point, mean.item(), variance.item(), slopes[0].item()

    for single, double in zip(outcomes(torch.float32), outcomes(torch.float64), strict=True):
        point, mean, variance, slope = double
        assert single[1] == pytest.approx(mean, rel=1e-4, abs=1e-6 * abs(point))
        assert single[2] == pytest.approx(variance, rel=1e-3, abs=1e-12)
        assert single[3] == pytest.approx(slope, rel=1e-3, abs=1e-5)


@over(lambda case: case.density)
def test_samples_follow_the_model(case, is_complex):
    """For draws from the model itself, the posterior variance is the mean squared error."""
    dtype, denoiser = torch.complex128 if is_complex else torch.float64, case.make()
    count = 4000 if isinstance(denoiser, vt.LikelihoodChannel) else 50_000
    precision, noise = torch.tensor([4.0], dtype=torch.float64), torch.randn(count, dtype=dtype) / 2
    if isinstance(denoiser, vt.Prior):
        truth = denoiser.sample((count,), dtype=dtype)
        mean, variance = denoiser(truth + noise, precision)
    else:
        p = torch.full_like(noise, 3.0 if case.density is photons else 0.3)
        truth = p + noise
        y = denoiser.sample(truth)
        denoiser.check(y)
        mean, variance = denoiser(p, precision, y)
    error = (mean - truth).detach()
    assert error.mean().abs() < 4 * error.std() / count**0.5
    excess = error.abs().square() - variance
    assert excess.mean().abs() < 4 * excess.std() / count**0.5


@over(lambda case: case.ys != NO_Y and case.ys)
def test_missing_measurements_change_nothing(case, is_complex):
    channel, p, (y,), _ = next(calls(case, is_complex, [-0.4, 0.1, 1.2]))
    A = torch.randn(3, 2, dtype=p.dtype)
    mask = torch.tensor([True, False, True])
    holed = torch.where(mask, y, math.nan)
    net = vt.GLMVAMP(A, vt.Gaussian(0.1), channel, 2, damping=0.9, init="spectral")
    post = net.infer(holed, mask=mask)
    assert post.z_mean[1] == post.messages.p[1]
    assert torch.equal(net(torch.where(mask, y, 1e3), mask=mask), post.mean)


def test_a_channels_own_mask_equals_dropping_rows():
    A, y = torch.randn(30, 8, dtype=torch.float64), torch.randn(30, dtype=torch.float64)
    mask = torch.arange(30) % 3 > 0
    masked = vt.GLMVAMP(A, vt.Gaussian(), vt.AWGN(0.5, mask=mask), 300, damping=0.7)
    dropped = vt.VAMP(A[mask], vt.Gaussian(), 0.5)
    assert relative(masked(y.where(mask, math.nan)), dropped(y[mask])) < 1e-6
    p, precision = torch.ones(30, dtype=torch.float64), torch.tensor([2.0], dtype=torch.float64)
    mean, variance = masked.channel(p, precision, y.where(mask, math.nan))
    assert (mean[0], variance[0]) == (1, 0.5)


@given(strategies.floats(-1e30, 1e30))
def test_parameters_stay_valid_whatever_the_optimiser_does(raw):
    net = vt.GLMVAMP(torch.eye(2), vt.BernoulliGaussian(0.1), vt.Probit(0.1, 0.1), 1, learn=True)
    for parameter in net.parameters():
        parameter.data.fill_(raw)
    assert 0 < net.prior.rate < 1
    assert 0 < net.prior.var < math.inf
    assert 0 < net.channel.flip_prob < 0.5
    assert 0 < net.layers[0].damping < 2


def test_parameters_are_set_in_natural_units():
    channel = vt.Probit(0.1)
    channel.noise_var, channel.flip_prob = 0.25, 0.02
    assert (channel.noise_var.item(), channel.flip_prob.item()) == pytest.approx((0.25, 0.02))
    assert repr(channel) == "Probit(noise_var=0.25, flip_prob=0.02)"


def test_a_subclass_of_a_built_in_prior_is_obeyed():
    class Shifted(vt.Gaussian):
        def forward(self, r, precision):
            mean, variance = super().forward(r - 1, precision)
            return mean + 1, variance

    A, y = torch.randn(4, 6), torch.randn(4)
    assert relative(vt.VAMP(A, Shifted(), 0.1)(y), vt.VAMP(A, vt.Gaussian(1), 0.1)(y)) < 1e-4
