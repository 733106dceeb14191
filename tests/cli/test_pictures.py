"""Photographs at the command line."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import photograph, psnr, ten_pictures
from PIL import Image

import vamp_torch as vt
from vamp_cli.main import main
from vamp_training.data.crops import PhotoCrops

pytestmark = pytest.mark.host
RECOVER = "recover --matrix A.npy --measurements y.npy --block 16 16 --prior photo"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("VAMP_DEBUG", raising=False)


def vamp(line):
    return main(line.split())


def measured(x):
    """A row for each block of x, which is padded to 48 × 48."""
    np.save("A.npy", A := torch.randn(128, 256) / 16)
    padded = torch.nn.functional.pad(x, (0, 48 - x.shape[-1], 0, 48 - x.shape[-2]))
    return vt.Blocks(A, padded.shape, (16, 16))(padded.flatten()).reshape(-1, 128)


def written(path="x.png"):
    with Image.open(path) as picture:
        return torch.tensor(np.asarray(picture)) / 255


@pytest.mark.parametrize(("laid_out", "unit"), [(torch.flatten, 1), (torch.t, 255), (None, None)])
def test_a_grey_picture_comes_at_its_own_size(laid_out, unit, capsys):
    x = photograph(45, 40).reshape(45, 40)
    np.save("y.npy", laid_out(measured(unit * x)) if unit else measured(5000 * x - 9000))
    assert vamp(f"{RECOVER} --shape 45 40 --out x.png --variances v.npy") == 0
    assert written().shape == (45, 40) and np.load("v.npy").shape == (1800,)
    if unit:
        assert psnr(written(), x) > 28 and f"{unit} as white" in capsys.readouterr().out
    else:
        assert np.corrcoef(written().flatten(), x.flatten())[0, 1] > 0.95


def test_a_colour_picture():
    grey = photograph(48, 48).reshape(48, 48)
    x = torch.stack([grey, grey.T, 1 - grey])
    np.save("y.npy", measured(x))
    assert vamp(f"{RECOVER} --shape 3 48 48 --noise-var 1e-6 --no-tune --out x.png") == 0
    assert psnr(written().movedim(-1, 0), x) > 30


def test_signs_with_one_dither_for_all_blocks():
    x = photograph(48, 48).reshape(48, 48)
    z = measured(x)
    np.save("t.npy", dither := 0.45 * np.load("A.npy").sum(1) + 0.2 * torch.randn(128).numpy())
    np.save("y.npy", z.numpy() > dither)
    flags = "--channel probit --thresholds t.npy --noise-var 1e-4 --no-tune"
    assert vamp(f"{RECOVER} --shape 48 48 {flags} --out x.png") == 0
    assert psnr(written(), x) > 19


def test_a_saved_network_on_blocks():
    x = photograph(48, 48).reshape(48, 48)
    np.save("y.npy", measured(x))
    A, prior = vt.Blocks(np.load("A.npy"), x.shape, (16, 16)), vt.photo_prior(x.shape)
    vt.save(vt.GLMVAMP(A, prior, vt.AWGN(1e-6), 8, precisions="block", tied=True), "net.pt")
    for matrix in ("", "--matrix A.npy"):
        assert vamp(f"recover --model net.pt --measurements y.npy {matrix} --out x.png") == 0
        assert psnr(written(), x) > 30
        Path("x.png").unlink()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "give --shape HEIGHT WIDTH"),
        ("--shape 64 48", "12 blocks of 128"),
        ("--shape 48 48 3", "colours first"),
        ("--shape 16 16", "9 signals"),
        ("--shape 48 48 --photo-weights A.npy", "not a file of vamp train-photo-prior"),
    ],
)
def test_what_cannot_be_a_picture(flags, words, capsys):
    np.save("y.npy", measured(torch.rand(48, 48)))
    assert vamp(f"{RECOVER} {flags} --out x.png") == 1
    assert words in capsys.readouterr().err and not Path("x.png").exists()


def test_reproduce_photographs(capsys):
    np.savez("set11.npz", portrait=(255 * photograph(44, 48)).byte().reshape(44, 48))
    np.savez("block_matrices.npz", half=torch.randn(128, 256) / 16)
    assert vamp("reproduce photographs --data . --out runs") == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if "| 50% " in line)
    wavelets, ours = map(float, row.split("|")[2:4])
    assert ours > max(wavelets, 28) and Path("runs/version_0/photographs.png").exists()


def test_training_resumes_and_gives_weights_that_denoise(monkeypatch, capsys):
    ten_pictures(".")
    monkeypatch.setattr("vamp_training.photos._STEPS_PER_EPOCH", 20)
    monkeypatch.setattr("vamp_training.photos._gains_from_bfloat16", lambda _: False)
    train, draw = "train-photo-prior pictures --steps 40 --batch-size 4", PhotoCrops.training_item
    assert vamp(f"{train} --hidden 4 --out whole") == 0

    def fail_later(self, step, rank):
        if step == 30:
            raise OSError("The power is off.")
        return draw(self, step, rank)

    monkeypatch.setattr(PhotoCrops, "training_item", fail_later)
    assert vamp(f"{train} --hidden 4 --out cut") == 1 and not Path("cut/photo.npz").exists()
    monkeypatch.setattr(PhotoCrops, "training_item", draw)
    assert vamp(f"{train} --hidden 8 --out cut") == 1 and "another run" in capsys.readouterr().err
    assert vamp(f"{train} --hidden 4 --out cut") == 0
    whole, cut = (vt.photo_prior((64, 64), weights=f"{f}/photo.npz") for f in ("whole", "cut"))
    torch.testing.assert_close(cut.state_dict(), whole.state_dict(), rtol=0, atol=0)
    x = photograph(64, 64)
    noisy = x + 0.1 * torch.randn_like(x)
    assert psnr(cut(noisy, torch.tensor([100.0]))[0], x) > psnr(noisy, x) + 0.5
