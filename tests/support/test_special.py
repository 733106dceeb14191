"""Values and gradients of the special functions, against mp."""

import math

import mpmath as mp
import pytest
import torch

from vamp_torch.support.special import (
    NormalTail,
    bessel_ratio,
    fused_probit_score,
    interval_log_mass,
    normal_interval,
    probit_score,
)

mp.mp.dps = 80
PRECISIONS = pytest.mark.parametrize(
    ("dtype", "rel"), [(torch.float32, 1e-4), (torch.float64, 1e-10)]
)


def hazard(c):
    return mp.npdf(c) / mp.ncdf(c)


TAIL = {
    "mean": (lambda tail: tail.mean(), hazard),
    "excess": (lambda tail: tail.excess(tail.mean()), lambda c: hazard(c) + c),
    "variance": (
        lambda tail: tail.variance(tail.mean()),
        lambda c: 1 - hazard(c) * (hazard(c) + c),
    ),
    "log_mass": (lambda tail: tail.log_mass(), lambda c: mp.log(mp.ncdf(c))),
    "log_mills": (lambda tail: tail.log_mills(), lambda c: -mp.log(hazard(c))),
}


def assert_matches(ours, exact, point, dtype, rel, floor=1e-18):
    x = torch.tensor(point, dtype=dtype, requires_grad=True)
    value, point = ours(x), mp.mpf(x.item())
    assert value.item() == pytest.approx(float(exact(point)), rel=rel, abs=floor)
    slope = float(mp.diff(exact, point))
    assert torch.autograd.grad(value, x)[0].item() == pytest.approx(slope, rel=30 * rel, abs=floor)


@PRECISIONS
@pytest.mark.parametrize("name", TAIL)
def test_normal_tail(name, dtype, rel):
    ours, exact = TAIL[name]
    floor = rel / 100 if name == "log_mills" else 1e-18  # It passes through zero.
    for c in (-1e5, -1e4, -300, -30, -12, -6, -2.5, -0.3, 0, 0.05, 0.7, 3, 6, 9, 15, 40, 1e5):
        assert_matches(lambda x: ours(NormalTail(x)), exact, float(c), dtype, rel, floor)


@pytest.mark.parametrize("c", [-1e9, -1e4, -20, -9, -1, -1e-3, 0, 1e-3, 2, 6, 10, 1e9])
def test_the_compiled_layers_score_and_its_gradient(c):
    given = torch.tensor(float(c), requires_grad=True)
    slope, curvature = fused_probit_score(given)
    wanted = hazard(c), hazard(c) * (hazard(c) + c)
    for got, value in zip((slope, curvature), wanted, strict=True):
        assert got.item() == pytest.approx(float(value), rel=1e-5, abs=1e-20)
    gradients = [
        torch.autograd.grad(each, given, retain_graph=True)[0] for each in (slope, curvature)
    ]
    assert -gradients[0].item() == pytest.approx(float(wanted[1]), rel=1e-4, abs=1e-20)
    of_curvature = wanted[0] - wanted[1] * (2 * wanted[0] + c)
    assert gradients[1].item() == pytest.approx(float(of_curvature), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("padding", [None, 0.02, 1e-9])
def test_the_layers_quick_score(padding):
    def slope(c):
        return mp.npdf(c) / (mp.ncdf(c) + (padding or 0))

    pad = padding and torch.tensor(padding)
    for c in (-1e4, -20, -11, -9, -4, 0, 2, 6, 50):
        got = probit_score(torch.tensor([c / 2]), torch.tensor(2.0), pad)
        rel = 1e-3 if c > -10 else 1e-2
        assert got[0].item() == pytest.approx(float(slope(c)), rel=rel / 3, abs=1e-10)
        assert got[1].item() == pytest.approx(float(-mp.diff(slope, c)), rel=rel, abs=1e-10)


@PRECISIONS
@pytest.mark.parametrize(
    ("low", "width"),
    [(-1e-4, 3e-4), (0, 1), (-0.9, 1.9), (-2, 5), (1, 1.1), (5, 0.3), (5, 0.5), (300, 1e-3),
     (300, 2), (-8, 30), (3, math.inf), (-7, math.inf)],
)  # fmt: skip
def test_normal_interval(low, width, dtype, rel):
    def moments(a):
        b = a + min(width, 1e3)
        mass = mp.ncdf(-a) - mp.ncdf(-b)
        mean = (mp.npdf(a) - mp.npdf(b)) / mass
        variance = 1 + (a * mp.npdf(a) - b * mp.npdf(b)) / mass - mean**2
        return mean, variance, 1 - variance, mp.log(mass)

    start = torch.tensor(float(low), dtype=dtype, requires_grad=True)
    for index, value in enumerate(normal_interval(start, torch.tensor(width, dtype=dtype))):
        point = mp.mpf(start.item())
        assert value.item() == pytest.approx(float(moments(point)[index]), rel=rel)
        slope = float(mp.diff(lambda a, index=index: moments(a)[index], point))
        gradient = torch.autograd.grad(value, start, retain_graph=True)[0].item()
        assert gradient == pytest.approx(slope, rel=30 * rel, abs=30 * rel * abs(value.item()))


@PRECISIONS
def test_bessel_ratio(dtype, rel):
    def ratio(square):
        return mp.besseli(1, mp.sqrt(square)) / mp.besseli(0, mp.sqrt(square))

    for x in (1e-4, 0.03, 0.2, 1, 9, 11, 24, 26, 100, 1e4, 1e6):
        assert_matches(
            lambda s: bessel_ratio(s)[0], lambda s: ratio(s) / mp.sqrt(s), x * x, dtype, rel
        )
        assert_matches(lambda s: bessel_ratio(s)[1], lambda s: 1 - ratio(s) ** 2, x * x, dtype, rel)


@pytest.mark.parametrize("width", [1e-12, 1e-7, 1e-3, 0.5, 8.0, math.inf])
def test_the_quick_log_mass_of_an_interval(width):
    low = torch.tensor([-min(width, 40) / 2, 0.0, 0.7, 6.0, 20.0, 34.9, 35.1, 300.0])
    span = torch.full_like(low, width)
    with mp.workdps(60):
        tails = [[mp.ncdf(-mp.mpf(a) - w) for w in (0, float(span[0]))] for a in low.tolist()]
        exact = [float(mp.log(near - far)) for near, far in tails]
    assert interval_log_mass(low, span).tolist() == pytest.approx(exact, rel=1e-5, abs=1e-6)
