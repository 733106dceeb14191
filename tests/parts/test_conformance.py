"""`check_part` passes our own parts, and names what is wrong with broken ones."""

import pytest
import torch
from denoiser_cases import CASES, over
from helpers import disturb
from operator_cases import OPERATORS

import vamp_torch as vt

pytestmark = pytest.mark.host


@over()
def test_each_prior_and_channel_passes(case, is_complex):
    vt.check_part(case.make(), size=6, complex_signals=is_complex)


def test_parts_that_pool_their_entries_pass():
    vt.check_part(vt.PlugIn(disturb(vt.CNNDenoiser(1, 4, 2)), (1, 8, 8), probes=32), size=64)
    channel = vt.UnknownNoise(CASES["Probit"].make(), 0.01, 0.1)
    vt.check_part(channel, size=64, y=torch.randn(64) > 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_passes(name, dtype):
    vt.check_part(OPERATORS[name](dtype)[0])


def test_normalised_and_batched_operators_pass():
    vt.check_part(vt.Normalised(torch.randn(9, 5) * torch.arange(1, 6)))
    vt.check_part(vt.Dense(torch.randn(2, 9, 5)))


def prior(forward, **attributes):
    return type("Own", (vt.Prior,), {"forward": lambda _, r, g: forward(r, g), **attributes})()


def normal(r, precision):
    return precision * r / (1 + precision), 1 / (1 + precision)


def signs(r, precision):
    return (mean := torch.tanh(precision * r)), 1 - mean**2


class Scaled(vt.Operator):
    def __init__(self, back=2.0, square=4.0, solved=4.0):
        super().__init__((5, 5))
        self.back, self.square, self.solved = back, square, solved

    def forward(self, x):
        return 2 * x

    def adjoint(self, z):
        return self.back * z

    def spectrum(self):
        return self.anchor.new_full((5,), self.square), None

    def correction(self, r, projected, ratio):
        return 2 * (projected - 2 * r) / (self.solved + ratio)


def test_sound_parts_of_a_users_pass():
    for part in (prior(normal, is_convex=True), prior(signs), Scaled()):
        vt.check_part(part)


@pytest.mark.parametrize(
    ("part", "complaint"),
    [
        (prior(lambda r, g: normal(r, g)[0]), "must return two tensors"),
        (prior(lambda r, g: (r.mean(-1), 1 / g)), "returned shapes"),
        (prior(lambda r, g: (normal(r, g)[0].double(), 1 / (1 + g))), "mean is torch.float64"),
        (prior(lambda r, g: (normal(r, g)[0], g / (1 + g))), "variance is the derivative"),
        (prior(lambda r, g: (signs(r, g)[0], signs(r, g)[1].sqrt())), "variance is the derivative"),
        (prior(lambda r, g: normal(r - r.mean(), g)), "affect each other"),
        (prior(lambda r, g: normal(r + (0 * r).sqrt(), g)), "that of r is not finite"),
        (prior(lambda r, g: normal(r, g[..., :1])), "one entry's precision serves all"),
        (prior(signs, is_convex=True), "convex penalty"),
        (prior(normal, log_partition=lambda _, r, g: -r * r), "follows from log_partition"),
        (Scaled(back=1.0), "adjoint of forward"),
        (Scaled(square=2.0), "energy of the matrix"),
        (Scaled(solved=2.0), "normal equations"),
    ],
)
def test_a_fault_is_named(part, complaint):
    with pytest.raises(AssertionError, match=complaint):
        vt.check_part(part)


def test_the_part_and_the_random_state_are_left_alone():
    channel, state = vt.Probit(0.1).float(), torch.get_rng_state()
    vt.check_part(channel)
    assert channel.noise_var.dtype == torch.float32 and channel.raw_noise_var.grad is None
    assert torch.equal(torch.get_rng_state(), state)
