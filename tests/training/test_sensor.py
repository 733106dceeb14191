"""What recorded pairs show of their sensor."""

import warnings

import pytest
import torch
from helpers import mean_db

import vamp_torch as vt
import vamp_training
from vamp_training.automatic.sensor import learned
from vamp_training.data import Sensor

pytestmark = pytest.mark.host
QUICK = {"effort": 0.01, "learn": (), "out": None, "enable_progress_bar": False}


def pairs(dtype=torch.float32, count=300):
    A, x = torch.randn(24, 12, dtype=dtype) / 12**0.5, torch.randn(count, 12, dtype=dtype)
    return vt.Dense(A), x, x @ A.T


@pytest.mark.parametrize(
    ("gain", "offset"), [(2.0, 0.0), (-1e4, 3e4), (1e-5, 0.0), (1.0, 0.3), (3j, 1 - 2j)]
)
@pytest.mark.parametrize("stated", [None, vt.AWGN(0.01)], ids=["unstated", "stated"])
def test_a_gain_an_offset_and_the_noise(gain, offset, stated):
    A, x, z = pairs(torch.tensor(gain).dtype)
    channel, text, fault = learned(A, x, gain * vt.AWGN(0.01).sample(z) + offset, stated)
    offsets = torch.view_as_complex(channel.offsets) if z.is_complex() else channel.offsets
    assert channel.gain.item() == pytest.approx(gain, rel=0.01)
    assert (offsets + offset).abs().max() < 0.01 * abs(gain)
    assert channel.base.noise_var.item() == pytest.approx(0.01 * abs(gain) ** 2, rel=0.1)
    assert fault is None and "gain" in text


@pytest.mark.parametrize(
    "channel",
    [
        vt.AWGN(0.01),
        vt.Probit(1e-3, 0.05, thresholds=torch.linspace(-1, 1, 24)),
        vt.Quantized([-1.0, 0, 1], 0.01),
        vt.Poisson(10, 60),
        vt.Magnitude(0.01),
    ],
    ids=lambda channel: type(channel).__name__,
)
def test_a_true_channel_is_kept_and_a_gain_is_found_under_it(channel):
    A, x, z = pairs()
    kept = learned(A, x, channel.sample(z), channel)
    assert kept.channel is channel and kept.fault is None
    found = learned(A, x, channel.sample(1.25 * z), channel)
    assert found.channel.gain.item() == pytest.approx(1.25, rel=0.04) and found.fault is None


def test_each_measurement_may_have_its_own_threshold_and_gain():
    (A, x, z), own = pairs(count=1000), torch.linspace(0.5, 1.5, 24)
    signs = learned(A, x, vt.Probit(1e-3, thresholds=own - 1).sample(z), None).channel
    assert (signs.offsets / signs.gain - (own - 1)).abs().max() < 0.06
    assert (
        learned(A, x, vt.AWGN(1e-3).sample(own * z), None).channel.gain - own
    ).abs().max() < 0.02


@pytest.mark.parametrize("levels", [[0.0, 1, 2, 3], [-2.0, -1, 0, 1], [1.5, 0.4, -0.4, -1.5]])
def test_a_converters_codes_or_levels(levels):
    (A, x, z), true = pairs(), vt.Quantized([-0.5, 0.1, 0.9], 1e-3)
    levels = torch.tensor(levels)
    channel, text, fault = learned(A, x, levels[true.sample(z).long()], None)
    exact = levels[torch.bucketize(z, true.thresholds.float())]
    assert (channel.sample(z) == exact).float().mean() > 0.95
    assert "4 levels" in text and fault is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_levels_and_a_gain_give_the_estimates_of_indices_and_a_scaled_matrix(dtype, tmp_path):
    (A, _, z), edges, levels = pairs(dtype, 5), [-0.5, 0.1, 0.9], [-3.0, -1, 0.5, 4]
    by_index, by_level = (vt.Quantized(edges, 0.01, levels=each) for each in (None, levels))
    gain = torch.tensor(2j if dtype.is_complex else -2, dtype=dtype)
    y, as_levels = (
        c.sample(gain * z, torch.Generator().manual_seed(0)) for c in (by_index, by_level)
    )
    options = {"prior": vt.Gaussian(), "iterations": 4, "init": "prior"}
    vt.save(
        vt.GLMVAMP(A, channel=vt.Calibrated(by_level, 24, gain=gain), **options), tmp_path / "n"
    )
    wanted = vt.GLMVAMP(gain * A.to_dense(), channel=by_index, **options)(y)
    torch.testing.assert_close(vt.load(tmp_path / "n")(as_levels), wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_saturation_and_another_matrix_are_told_apart(dtype):
    (A, x, z), noise = pairs(dtype), vt.AWGN(1e-3)
    assert "saturates" in learned(A, x, noise.sample(z / (z.abs() / 1.5).clamp_min(1)), None).fault
    other = A.to_dense() * (1 + 0.05 * torch.randn(24, 12))
    assert "matrix" in learned(A, x, noise.sample(x @ other.T), noise).fault


def subspace(count):
    return torch.randn(count, 3) @ torch.randn(3, 16, generator=torch.Generator().manual_seed(0))


def test_fit_decodes_through_the_sensor_that_it_prints(capsys):
    A, (x, new) = torch.randn(8, 16) / 4, subspace(400).split(300)
    y, new_y = (2 * vt.AWGN(1e-3).sample(each @ A.T) + 5 for each in (x, new))
    net = vamp_training.fit(A, x, y, **QUICK)
    assert "AWGN, gain 2, offset 5, noise variance 0.00" in capsys.readouterr().out
    assert mean_db(vt.nmse(net(new_y), new).median()) < -28


def test_a_named_sensor_counts_with_pairs():
    A, x = torch.randn(24, 16) / 4, subspace(100)
    y = vt.Quantized(torch.arange(-7.5, 8) / 4, 1e-3).sample(x @ A.T)
    for bits, kind in (None, vt.AWGN), (5, vt.Quantized):
        with warnings.catch_warnings(action="ignore" if bits is None else "error"):  # It clips.
            channel = vamp_training.fit(A, x, y, sensor=Sensor(bits), **QUICK).channel
        assert isinstance(getattr(channel, "base", channel), kind)
    with pytest.warns(match="said to have 2 bits"):
        learned(vt.Dense(A), x, y, 2)


def test_fit_names_the_matrix_when_the_linear_decoder_wins():
    A, x = torch.randn(8, 16) / 4, subspace(300)
    y = vt.AWGN(1e-4).sample(x @ (A + 0.05 * torch.randn(8, 16)).T)
    with (
        pytest.warns(UserWarning, match="In the pairs"),
        pytest.warns(vt.ConvergenceWarning, match="behind the linear decoder.*matrix is not as"),
    ):
        vamp_training.fit(A, x, y, **QUICK)
