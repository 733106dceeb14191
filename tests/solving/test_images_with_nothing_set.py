"""`solve` with wavelets: the noise level, the flat level, gaps, masks and the verdict."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import vamp_torch as vt

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]
SHAPE = 30, 36
SIZE, PRIOR = SHAPE[0] * SHAPE[1], vt.WaveletShrinkage(SHAPE)


def error_db(estimate, x):
    return float(10 * ((estimate - x).abs().square().mean() / x.var()).log10())


def blobs():
    rows, columns = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
    box = (rows.abs() < 0.7) & ((columns + 0.3).abs() < 0.4)
    return (0.5 * box + ((rows - 0.3) ** 2 + (columns - 0.4) ** 2 < 0.1) + 0.2 * rows).flatten()


def texture(width, shape=SHAPE):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), width)
    return torch.tensor(noise / noise.std()).float().flatten()


def bell():
    line = torch.exp(-(torch.arange(-3.0, 4) ** 2) / 2)
    return vt.CircularConvolution(torch.outer(line, line) / line.sum() ** 2, SHAPE)


OPERATORS = {
    "identity": lambda: vt.Mask(torch.ones(SHAPE) > 0),
    "pixels": lambda: vt.Mask(torch.rand(SHAPE) < 0.6),
    "blur": bell,
    "signs": lambda: vt.Dense(torch.randn(SIZE // 3, SIZE).sign()),
    "on or off": lambda: vt.Dense(torch.rand(SIZE // 3, SIZE).round()),
    "fourier": lambda: vt.MaskedFourier(torch.ones(SHAPE) > 0),
}


def measured(A, x, snr_db):
    z = A(x - x.mean())
    noise_var = float(z.abs().square().mean()) * 10 ** (-snr_db / 10)
    return vt.AWGN(noise_var).sample(A(x)), noise_var


@pytest.mark.parametrize(("snr_db", "unit"), [(5, 1e3), (35, 1e-3)])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_noise_that_is_found_serves_as_the_true_one_does(name, snr_db, unit):
    A, x = OPERATORS[name](), unit * blobs()
    y, noise_var = measured(A, x, snr_db)
    found, told = (vt.solve(A, y, PRIOR, channel) for channel in ("awgn", vt.AWGN(noise_var)))
    assert error_db(found.mean, x) < min(error_db(told.mean, x) + 2, -2)
    assert 1 / 100 < (found.mean - x).abs().square().mean() / found.variance.mean() < 30
    assert found.reliable or snr_db == 5


def test_a_fine_texture_is_not_taken_for_noise():
    A, x = OPERATORS["identity"](), texture(0.6)
    y, _ = measured(A, x, 25)
    assert error_db(vt.solve(A, y, PRIOR, "awgn").mean, x) < -23


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["pixels", "blur", "on or off"])
def test_a_flat_level_changes_nothing_but_the_level(name, dtype):
    A, x = OPERATORS[name]().to(dtype), blobs().to(dtype)
    y, noise_var = measured(A, x, 20)
    levels = torch.tensor([[0.0], [200.0], [-float(x.mean())]], dtype=dtype)
    for channel in ("awgn", vt.AWGN(noise_var)):
        shifted = vt.solve(A, y + A(levels.expand(-1, SIZE)), PRIOR, channel).mean - levels
        assert max(error_db(each, x) for each in shifted[1:]) < error_db(shifted[0], x) + 1.5
        if dtype is torch.float64:  # In float32, the level leaves too few digits for the rest.
            assert max(error_db(each, shifted[0]) for each in shifted[1:]) < -50


def test_a_signal_does_not_depend_on_its_batch():
    A, x = bell(), blobs()
    y = torch.stack([measured(A, x, snr_db)[0] for snr_db in (3, 40)])
    together = vt.solve(A, y, PRIOR, "awgn")
    for k in range(2):
        alone = vt.solve(A, y[k], PRIOR, "awgn")
        assert error_db(together.mean[k], alone.mean) < -60
        assert together.iterations[k] == alone.iterations


@pytest.mark.parametrize("name", ["identity", "blur", "signs"])
def test_noise_on_a_flat_level_is_not_reliable(name):
    A = OPERATORS[name]()
    y = A(torch.full((SIZE,), 7.0)) + torch.randn(4, A.shape[0])
    assert not vt.solve(A, y, PRIOR, "awgn").reliable.any()


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_flat_image_comes_back(level):
    post = vt.solve(bell(), torch.full((SIZE,), level), PRIOR, "awgn")
    assert torch.allclose(post.mean, torch.tensor(level), atol=1e-3)


def test_noise_that_is_far_understated_under_a_blur_is_not_reliable():
    y, noise_var = measured(bell(), blobs(), 10)
    post = vt.solve(bell(), y, PRIOR, vt.AWGN(noise_var / 1000))
    assert error_db(post.mean, blobs()) > 0 and not post.reliable


@pytest.mark.parametrize("held_by", ["call", "channel"])
def test_a_mask_for_each_signal_does_what_one_in_the_operator_does(held_by):
    x, seen = blobs(), torch.rand(2, SIZE) < 0.5
    y = (x + 0.02 * torch.randn(2, SIZE)).where(seen, torch.nan)
    seen, y = (seen, y) if held_by == "call" else (seen[:1], y[:1])
    channel = vt.AWGN(4e-4, mask=seen[0] if held_by == "channel" else None)
    post = vt.solve(
        OPERATORS["identity"](), y, PRIOR, channel, mask=seen if held_by == "call" else None
    )
    for k, each in enumerate(seen):
        inside = vt.solve(vt.Mask(each), y[k, each], PRIOR, vt.AWGN(4e-4))
        assert error_db(post.mean[k], x) < error_db(inside.mean, x) + 0.3
    assert torch.allclose(post.z_mean[~seen], post.mean[~seen])


@pytest.mark.parametrize("axis", [0, 1])
def test_missing_lines_are_filled_as_by_interpolation(axis):
    x = texture((4, 0.7) if axis == 0 else (0.7, 4)).reshape(SHAPE)
    lines = torch.rand(SHAPE[axis]) < 0.5
    seen = lines.unsqueeze(1 - axis).expand(SHAPE)
    places = np.arange(len(lines))
    rival = np.apply_along_axis(
        lambda each: np.interp(places, places[lines], each[lines]), axis, x.numpy()
    )
    post = vt.solve(vt.Mask(seen), x[seen], PRIOR, "awgn")
    assert error_db(post.mean, x.flatten()) < error_db(torch.tensor(rival), x) + 0.5


@pytest.mark.parametrize(("shape", "nonzeros"), [((20, 24), 3), ((40, 64), 30), ((40, 64), None)])
def test_missing_lines_under_a_basis_are_reliable_only_if_they_are_filled(shape, nonzeros):
    basis, seen = vt.DCTBasis(shape), (torch.rand(shape[0], 1) < 0.7).expand(shape)
    image = basis(vt.sparse_signal(seen.numel(), nonzeros)) if nonzeros else texture((5, 1), shape)
    y = image[seen.flatten()] + 1e-3 * torch.randn(int(seen.sum()))
    post = vt.solve(vt.Mask(seen) @ basis, y, channel="awgn")
    assert post.reliable == (error_db(basis(post.mean), image) < -25) == (nonzeros == 3)
    assert post.reliable or "whole rows or columns" in post.advice


def test_a_hole_has_a_variance_like_its_error():
    x, seen = blobs(), torch.ones(SHAPE, dtype=torch.bool)
    seen[8:20, 10:24] = False
    post = vt.solve(vt.Mask(seen), x[seen.flatten()], PRIOR, "awgn")
    hole, errors = ~seen.flatten(), (post.mean - x).square()
    assert 0.1 < errors[hole].mean() / post.variance[hole].mean() < 10
    assert post.variance[~hole].max() < 0.1 * post.variance[hole].max()


@pytest.mark.parametrize("gain", [1e-3, 50.0])
def test_a_plain_matrix_of_any_size_gives_what_its_operator_does(gain):
    A, x = OPERATORS["signs"](), blobs()
    y, _ = measured(A, x, 15)
    found, wanted = (
        vt.solve(*problem, PRIOR, "awgn") for problem in ((gain * A.to_dense(), gain * y), (A, y))
    )
    assert error_db(found.mean, wanted.mean) < -40
    assert torch.allclose(found.variance, wanted.variance, rtol=0.05)


@pytest.mark.parametrize(("width", "snr_db"), [(2, 50), (3, 60)])
def test_a_scene_behind_a_diffuser_comes_to_agree_with_y(width, snr_db, monkeypatch):
    caustics = torch.tensor(gaussian_filter(torch.rand(SHAPE).numpy() ** 30, width, mode="wrap"))
    A = vt.CircularConvolution(caustics / caustics.sum(), SHAPE)
    x, prior = (
        (blobs() > 0.3) * (1 + 0.3 * texture(0.8)),
        vt.WaveletShrinkage(SHAPE, non_negative=True),
    )
    y, noise_var = measured(A, x, snr_db)

    def misfit():
        return A(vt.solve(A, y, prior, vt.AWGN(noise_var)).mean - x).square().mean()

    with_growing_step = misfit()
    monkeypatch.setattr("vamp_torch.rules.updates._MOST_STIFFENING", 1)
    assert with_growing_step < misfit() / 4
