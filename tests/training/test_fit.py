"""`vamp_training.fit` and `vamp fit --signals`."""

import re

import numpy as np
import pytest
import torch
from helpers import mean_db, quiet_trainer
from training_helpers import in_subprocess

import vamp_torch as vt
import vamp_training
from vamp_cli.main import main
from vamp_training import data
from vamp_training.automatic.trainers import Trainers
from vamp_training.module import VAMPModule

pytestmark = pytest.mark.host


def fit(*arguments, **options):
    quick = {"effort": 0.03, "iterations": 5, "out": None, "enable_progress_bar": False}
    return vamp_training.fit(
        *arguments, **quick | {"validation_size": 50, "test_size": 50} | options
    )


def two_families(count, size=24, dtype=torch.float32):
    """Each signal lies near one of two planes, so no linear decoder is the best."""
    planes = torch.randn(2, 2, size, dtype=dtype, generator=torch.Generator().manual_seed(1))
    x = torch.randn(count, 1, 2, dtype=dtype) @ planes[torch.randint(2, (count,))]
    return x[:, 0] + 0.03 * torch.randn(count, size, dtype=dtype)


def dithered(A, x):
    rms = float((x @ A.T).abs().square().mean().sqrt())
    return vt.Probit(1e-3 * rms**2, thresholds=0.5 * rms * torch.randn(len(A), dtype=A.dtype))


def printed_errors(text):
    rows = [line.split("|")[1:-1] for line in text.splitlines() if line.startswith("| ")]
    return {row[0].strip().split()[0].strip(","): float(row[2]) for row in rows[2:]}


@pytest.mark.parametrize(
    ("dtype", "unit"), [(torch.float32, 1e4), (torch.float64, 1e-5), (torch.complex64, 1.0)]
)
def test_it_beats_the_linear_decoder_with_honest_error_bars(dtype, unit, capsys, tmp_path):
    A, (x, test) = (
        torch.randn(96, 24, dtype=dtype),
        (unit * two_families(12_000, dtype=dtype)).split(10_000),
    )
    channel = dithered(A, x)
    # A few large signals hold most of the error, so a test set of 33 would scatter by 1.5 dB.
    net = fit(
        A.numpy(), x.numpy(), channel=channel, out=tmp_path, test_size=333, validation_size=300
    )
    assert isinstance(net.prior, vt.LowRankMixture) and not net.training
    y, printed = channel.sample(test @ A.T), printed_errors(capsys.readouterr().out)
    post = net.infer(y)
    found = mean_db((post.mean - test).abs().square() / test.abs().square().mean())
    assert found == pytest.approx(printed["LowRankMixture"], abs=2)
    assert printed["LowRankMixture"] < printed["linear"] - 1
    assert printed["mean"] == pytest.approx(0, abs=0.2)
    reach = (2.303 if dtype.is_complex else 2.706) * post.variance
    assert 0.85 < ((post.mean - test).abs().square() < reach).float().mean() < 0.95
    assert torch.equal(vt.load(tmp_path / "version_0/best.pt").infer(y).variance, post.variance)
    assert (tmp_path / "version_0/examples.png").stat().st_size > 10_000


def test_the_papers_signals_get_the_sparse_prior_and_its_accuracy():
    A, (x, test) = vt.random_matrix(256, 64), vt.sparse_signal((1000, 64), 2).split(600)
    net, y = fit(A, x, iterations=10), (test @ A.T).sign()
    true = vt.GLMVAMP(
        A, vt.BernoulliGaussian(2 / 64), vt.Probit(1e-6), 10, damping=0.9, init="prior"
    )
    assert isinstance(net.prior, vt.BernoulliGaussian)
    ours, best = (vt.debiased_nmse(each(y), test) for each in (net, true))
    assert mean_db(ours) < mean_db(best) + 1.5
    assert mean_db(ours.median()) < mean_db(best.median()) + 1.5


def test_images_bring_their_shape_and_try_the_neural_prior(capsys, tmp_path):
    x = two_families(300, 48).reshape(-1, 3, 4, 4)
    fit(vt.RandomDCT(24, 48), x, channel=vt.AWGN(0.01), effort=0.02, out=tmp_path)
    printed = printed_errors(capsys.readouterr().out)
    assert printed["NeuralPrior"] < printed["BernoulliGaussian"] - 4


@pytest.mark.parametrize("channel", [vt.Probit(0.5), vt.AWGN(0.5)], ids=["signs", "noise"])
def test_recorded_pairs_tell_their_channel(channel):
    A, x = torch.randn(64, 24), two_families(500)
    net = fit(A, x, channel.sample(x @ A.T), learn=())
    assert type(net.channel) is type(channel)
    assert float(net.channel.noise_var) == pytest.approx(0.5, rel=0.4)


@pytest.mark.filterwarnings("ignore:VAMP has diverged")
def test_measurements_alone_train_a_given_prior():
    A, x = vt.random_matrix(128, 32), vt.sparse_signal((400, 32), 2)
    y, start = (x @ A.T).sign(), vt.BernoulliGaussian(0.8)
    net = fit(A, y=y, prior=start, effort=0.2, lr=0.2)
    untrained = vt.GLMVAMP(A, start, vt.Probit(1e-4, 0.01), 5, init="prior")
    ours, before = (mean_db(vt.debiased_nmse(each(y), x)) for each in (net, untrained))
    assert ours < before - 3 and float(start.rate.detach()) == pytest.approx(0.8)


def test_the_last_signals_are_held_out():
    x = torch.arange(1.0, 301)[:, None].expand(-1, 4)
    problem = data.MeasurementData(torch.randn(6, 4), x, validation_size=40, test_size=10)
    seen = [problem.batch(split, 0, 5000).x[:, 0] for split in ("train", "validation", "test")]
    assert [(int(each.min()), int(each.max())) for each in seen] == [
        (1, 270),
        (271, 290),
        (291, 300),
    ]


def test_a_network_that_loses_to_the_mean_signal_is_announced():
    A, x = torch.randn(24, 24), 100 + two_families(100)
    with (
        pytest.warns(vt.ConvergenceWarning, match="behind the linear decoder"),
        pytest.warns(vt.ConvergenceWarning, match="worse than the mean signal"),
    ):
        fit(A, x, channel=vt.AWGN(1e4), prior=vt.Gaussian(var=1e-3))
    problem = data.MeasurementData(A, x, channel=vt.AWGN(1e4), steps_per_epoch=2)
    with pytest.warns(vt.ConvergenceWarning, match="worse than the mean signal"):
        quiet_trainer(max_epochs=1).fit(
            VAMPModule(vt.Gaussian(var=1e-3), iterations=2, error="mse"), problem
        )


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_wavelets_under_a_converter_start_at_its_scale(unit):
    """From the paper's vague start they ended 60 dB above zero."""
    A, x = torch.randn(256, 128) / 16, unit * torch.randn(16, 128).cumsum(-1)
    channel = dithered(A, x)
    net = vt.GLMVAMP(A, vt.WaveletShrinkage((128,)), channel, 10, update="admm")
    assert mean_db(vt.nmse(net(channel.sample(x @ A.T)), x)) < -6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "x, measurements y"),
        ({"x": torch.randn(24, 50)}, "transposed"),
        ({"x": torch.randn(3, 24)}, "need 4"),
        ({"x": torch.randn(9, 24), "y": torch.ones(8, 12)}, "9 signals"),
        ({"x": torch.randn(9, 24), "shape": (5, 5)}, "N = 24"),
        ({"x": torch.randn(9, 24), "epochs": 3}, "epochs"),
        ({"x": 1j * torch.randn(9, 24)}, "complex dtype"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit(torch.randn(12, 24), **arguments)


def command(folder, *more):
    np.save(folder / "A.npy", torch.randn(32, 24))
    np.save(folder / "X.npy", two_families(300))
    files = f"--matrix={folder}/A.npy", f"--signals={folder}/X.npy", f"--out={folder}/runs"
    return [
        *files,
        "--effort=0.03",
        "--model.iterations=3",
        "--data.validation_size=20",
        "--data.test_size=20",
        *more,
    ]


def test_the_command(tmp_path, capsys):
    assert main(["fit", *command(tmp_path, "--data.sensor.bits=2", "--model.rescale=false")]) == 0
    net = vt.load(tmp_path / "runs/version_0/best.pt")
    assert isinstance(net.channel, vt.Quantized) and (net.iterations, net.rescale) == (3, False)
    assert "Kept: LowRankMixture" in capsys.readouterr().out
    assert main(["fit", *command(tmp_path, "--data.fresh_matrix=true")]) == 1
    assert "--data.fresh_matrix" in capsys.readouterr().err


def test_the_command_on_two_processes(tmp_path):
    run = in_subprocess(command(tmp_path, "--trainer.devices=2", "--shape", "24"), cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Kept:") == 1 and "NeuralPrior" in run.stdout
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["version_0"]


def test_the_comparisons_of_the_manual_run(tmp_path, capsys):
    np.savez(tmp_path / "few.npz", spectra=two_families(300).numpy())
    assert main(f"reproduce signals --quick --data {tmp_path} --out {tmp_path}".split()) == 0
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "| few" in line]
    assert len(rows) == 2 and all(float(row[5]) < float(row[2]) for row in rows)
    assert main(["reproduce", "digits", "--data", str(tmp_path)]) == 1
    assert "mnist.npz" in capsys.readouterr().err


def test_scores_on_the_training_device_are_those_of_the_cpu(device, monkeypatch, capsys):
    A, x, tables = torch.randn(24, 16), torch.randn(300, 16).cumsum(-1), []
    for lone_gpu in None, device:
        monkeypatch.setattr(Trainers, "lone_gpu", lone_gpu)
        quick = {"effort": 0.02, "iterations": 3, "learn": (), "out": None}
        vamp_training.fit(A, x, channel=vt.AWGN(0.1), enable_progress_bar=False, **quick)
        tables.append(re.findall(r"-?\d+\.\d", capsys.readouterr().out))
    assert len(tables[0]) >= 12
    assert [*map(float, tables[1])] == pytest.approx([*map(float, tables[0])], abs=0.11)
