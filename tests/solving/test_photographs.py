"""`solve` with the photograph prior, and nothing set."""

import warnings

import pytest
import scipy.linalg
import torch
from helpers import photograph, psnr

import vamp_torch as vt
from vamp_torch.solving import design, plan

SHAPE = 64, 64


def solved(A, x, block=16, channel=None, **options):
    blocks = vt.Blocks(A, SHAPE, (block, block))
    channel = channel or vt.AWGN(1e-7 * float(x.square().mean()))
    return vt.solve(blocks, channel.sample(blocks(x)), vt.photo_prior(SHAPE), channel, **options)


def test_any_random_matrix_in_any_units():
    x, gaussian = photograph(*SHAPE), torch.randn(256, 1024)
    matrices = {1: torch.linalg.qr(gaussian.T)[0].T, 255: gaussian, 1e-4: (gaussian > 0).float()}
    posts = {unit: solved(A, unit * x, 32) for unit, A in matrices.items()}
    figures = [psnr(post.mean / unit, x) for unit, post in posts.items()]
    assert all(post.method == "block" and post.reliable for post in posts.values())
    blocks = vt.Blocks(gaussian, SHAPE, (32, 32))
    wavelets = vt.solve(blocks, blocks(x), vt.WaveletShrinkage(SHAPE), vt.AWGN(1e-5)).mean
    assert min(figures) > psnr(wavelets, x) + 2 and max(figures) - min(figures) < 0.5
    assert (
        0.83 < ((posts[1].mean - x).abs() < 1.645 * posts[1].variance.sqrt()).float().mean() < 0.95
    )


def test_it_leads_wavelets_from_three_bits():
    x, A = photograph(*SHAPE), vt.Blocks(torch.randn(96, 256) / 16, SHAPE, (16, 16))
    channel = vt.Quantized(0.28 * torch.arange(-3.0, 4), 1e-4)
    y, priors = channel.sample(A(x)), (vt.photo_prior(SHAPE), vt.WaveletShrinkage(SHAPE))
    ours, wavelets = (psnr(vt.solve(A, y, prior, channel).mean, x) for prior in priors)
    assert ours > wavelets + 1


def test_unknown_noise_is_found():
    x, A = photograph(*SHAPE), vt.Blocks(torch.randn(128, 256) / 16, SHAPE, (16, 16))
    y = vt.AWGN(2e-3).sample(A(x))
    found = vt.solve(A, y, "photo", "awgn", prior_options={"shape": SHAPE})
    known = vt.solve(A, y, vt.photo_prior(SHAPE), vt.AWGN(2e-3))
    assert 1e-3 < found.parameters["channel.noise_var"] < 4e-3
    assert psnr(found.mean, x) > psnr(known.mean, x) - 0.5


def test_a_structured_matrix_takes_admm():
    pairs = torch.eye(8).repeat_interleave(2, 1)
    x, A = photograph(*SHAPE), torch.kron(pairs, pairs)  # Sums of 2 × 2 pixels.
    post = solved(A, x)
    assert post.method == "admm" and psnr(post.mean, x) > 25
    with pytest.warns(vt.ConvergenceWarning, match="unreliable"):
        solved(A, x, method="block")


def test_hadamard_rows_count_as_random_once_they_are_scrambled():
    A = torch.tensor(scipy.linalg.hadamard(256)).float()[torch.randperm(256)[:64]]
    assert not design._sees_evenly(vt.Blocks(A, SHAPE, (16, 16)))
    assert design._sees_evenly(vt.Blocks(A[:, torch.randperm(256)], SHAPE, (16, 16)))


def test_few_measurements_of_a_block_are_damped_more():
    x, A = photograph(*SHAPE), torch.randn(6, 64)
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        usual = solved(A, x, 8, method="block", damping=0.8)  # It may well diverge.
    assert psnr(solved(A, x, 8).mean, x) > 1 + psnr(usual.mean, x)


@pytest.mark.parametrize("mirrors", [False, True])
def test_junk_is_not_called_reliable(mirrors):
    A = torch.randn(32, 64)
    blocks = vt.Blocks((A > 0).float() if mirrors else A, (32, 32), (8, 8))
    y = blocks(torch.ones(1024)) + torch.randn(512)
    with pytest.warns(vt.ConvergenceWarning, match="chance"):
        assert not vt.solve(blocks, y, vt.photo_prior((32, 32)), vt.AWGN(1e-2)).reliable


@pytest.mark.parametrize("kind", ["blur", "pixels", "lines"])
def test_it_leads_wavelets_with_no_blocks(kind):
    bell, shape = torch.exp(-(torch.arange(-4.0, 5) ** 2) / 4), (40, 48)
    A = {
        "blur": vt.CircularConvolution(bell[:, None] * bell / bell.sum() ** 2, shape),
        "pixels": vt.Mask(torch.rand(shape) < 0.5),
        "lines": vt.Mask((torch.arange(40) % 3 < 2)[:, None].expand(shape)),
    }[kind]
    x = photograph(*shape) + 20
    y, priors = vt.AWGN(1e-3).sample(A(x)), (vt.photo_prior(shape), vt.WaveletShrinkage(shape))
    ours, wavelets = (psnr(vt.solve(A, y, prior, "awgn").mean, x) for prior in priors)
    assert ours > wavelets


def test_a_sparse_signal_in_blocks_of_unequal_activity():
    A = vt.Blocks(vt.random_matrix(60, 100), 400, 100)
    x = torch.cat([vt.sparse_signal(100, count) for count in (1, 3, 8, 16)])
    post = vt.solve(A, vt.AWGN(1e-6).sample(A(x)), channel="awgn")
    assert post.method == "block" and vt.nmse(post.mean, x) < 1e-3


def test_a_large_image_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(plan, "_MOST_ENTRIES_IN_SILENCE", 4000)
    solved(torch.randn(64, 256), photograph(*SHAPE))
    assert "0/24" in capsys.readouterr().err


def test_a_bright_picture_from_signs_whose_dither_follows_the_level():
    x, A = 0.6 + 0.4 * photograph(*SHAPE), torch.linalg.qr(torch.randn(1024, 256))[0].T
    channel = vt.Probit(1e-4, thresholds=(0.45 * A.sum(1) + 0.22 * torch.randn(256)).repeat(4))
    assert psnr(solved(A, x, 32, channel).mean, x) > psnr(x.mean(), x) + 1
