"""`StationaryPrior`, and the weights that ship for it."""

import numpy as np
import pytest
import torch
from helpers import ROOT, disturb, photograph, psnr, relative
from skimage.restoration import denoise_tv_chambolle

import vamp_torch as vt
from vamp_torch.priors import stationary

SHAPE = 72, 88


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("shape", [(1,), (37,), (1, 9), (13, 7), (3, 9, 10)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_untrained_it_returns_its_input_at_any_size(shape, dtype):
    r = torch.randn(2, 3, np.prod(shape), dtype=dtype)
    mean, variance = vt.StationaryPrior(shape, hidden=2).to(r.real)(r, torch.ones(1).to(r.real))
    assert torch.equal(mean, r)
    assert variance.shape == r.shape and variance.isfinite().all() and (variance > 0).all()


@pytest.mark.parametrize("sigma", [0.03, 0.1, 0.3])
def test_it_denoises_better_than_tuned_total_variation_and_knows_its_error(sigma):
    x = photograph(*SHAPE)
    r = x + sigma * torch.randn_like(x)
    mean, variance = vt.photo_prior(SHAPE)(r, torch.tensor([sigma**-2]))
    noisy = r.reshape(SHAPE).numpy(force=True)
    rivals = [denoise_tv_chambolle(noisy, weight=k * sigma) for k in (0.3, 0.5, 0.7, 1, 1.4)]
    assert psnr(mean, x) > 0.8 + max(psnr(torch.tensor(each).flatten(), x) for each in rivals)
    assert 0.85 < ((mean - x).abs() < 1.645 * variance.sqrt()).float().mean() < 0.95


def test_it_follows_a_map_of_precisions():
    x, prior = photograph(*SHAPE), vt.photo_prior(SHAPE)
    sigma = torch.where(torch.arange(len(x)) < len(x) // 2, 0.01, 0.2)
    r = x + sigma * torch.randn_like(x)
    shared = prior(r, 1 / sigma.square().mean().reshape(1))[0]
    assert psnr(prior(r, sigma**-2)[0], x) > psnr(shared, x) + 1


@pytest.mark.parametrize(("unit", "level"), [(255, 0), (1e-6, 0), (1e6, 0), (1, 100)])
def test_it_works_in_any_units_and_about_any_level(unit, level):
    prior, r = vt.photo_prior(SHAPE), photograph(*SHAPE) + 0.1 * torch.randn(72 * 88)
    mean, variance = prior(r, torch.tensor([100.0]))
    moved = prior(unit * r + level, torch.tensor([100.0 / unit**2]))
    assert relative((moved[0] - level) / unit, mean) < 1e-3
    assert relative(moved[1] / unit**2, variance) < 1e-2


def test_colours_are_denoised_as_grey_pictures():
    grey, r = vt.photo_prior((24, 16)), torch.rand(3, 24 * 16)
    colour = grey.with_shape((3, 24, 16))(r.flatten(), torch.tensor([30.0]))
    for joint, apart in zip(colour, grey(r, torch.tensor([30.0])), strict=True):
        assert relative(joint, apart.flatten()) < 1e-5


def test_no_weight_is_tied_to_a_place():
    prior, r = (
        disturb(vt.StationaryPrior((8,), hidden=4), 0.05).double(),
        torch.randn(4352).double(),
    )
    first, later = (
        prior.with_shape(4096)(each, torch.ones(1).double())[0] for each in (r[:4096], r[256:])
    )
    assert relative(first, r[:4096]) > 0.01
    assert relative(first[1500:2500], later[1244:2244]) < 1e-6


def test_tiles_leave_no_seam(monkeypatch):
    x, prior = photograph(40, 400), vt.photo_prior((40, 400))
    message = x + 0.1 * torch.randn_like(x), torch.tensor([100.0])
    whole = prior(*message)[0]
    monkeypatch.setattr(stationary, "_TILE", 4)
    assert 0 < (prior(*message)[0] - whole).abs().max() < 0.5 / 255


def test_each_turn_is_as_good_and_their_mean_is_better():
    x = photograph(*SHAPE)
    message = x + 0.1 * torch.randn_like(x), torch.tensor([100.0])
    means = torch.stack([turn(*message)[0] for turn in vt.photo_prior(SHAPE).turned()])
    figures = [psnr(mean, x) for mean in means]
    assert len(figures) == 8 and np.ptp(figures) < 0.3 and psnr(means.mean(0), x) > max(figures)


def test_shapes_that_cannot_serve():
    with pytest.raises(ValueError, match="sequence"):
        vt.photo_prior((8, 8)).with_shape((64,))
    with pytest.raises(ValueError, match="movedim"):
        vt.photo_prior((32, 32, 3))
    with pytest.raises(ValueError, match="height, width"):
        vt.photo_prior((64,))


def test_the_weights_are_small_and_hold_no_pickle(tmp_path):
    assert (ROOT / "vamp_torch/priors/photo.npz").stat().st_size < 5e6
    state = torch.get_rng_state()
    vt.photo_prior((8, 8))
    assert torch.equal(torch.get_rng_state(), state)
    np.savez(tmp_path / "trap.npz", weight=np.array([print], object))
    with pytest.raises(ValueError, match="not a file of vamp train-photo-prior"):
        vt.photo_prior((8, 8), weights=tmp_path / "trap.npz")
