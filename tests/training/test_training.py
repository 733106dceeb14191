"""The data module, `vamp fit`, resuming, and several processes."""

import csv
import signal

import lightning
import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, STORED, mean_db, relative
from PIL import Image
from training_helpers import QUIET, Seen, fit_arguments, in_subprocess, small_data, weights

import vamp_torch as vt
from vamp_cli.main import main
from vamp_training import data as sources
from vamp_training.checkpoints import read_checkpoint
from vamp_training.fitting import Experiment, errors_on
from vamp_training.module import VAMPModule

pytestmark = pytest.mark.host
CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))
CONFIGS = [path for path in CONFIGS if "task: " not in path.read_text()]


def test_training_data_is_fresh_and_validation_data_is_fixed():
    seen = {}
    for workers in (0, 2):
        seen[workers] = Seen()
        trainer = lightning.Trainer(max_epochs=2, callbacks=[seen[workers]], **QUIET)
        trainer.fit(
            VAMPModule(vt.BernoulliGaussian(0.1), iterations=2), small_data(num_workers=workers)
        )
    assert len(set(seen[0].train)) == 6
    assert seen[2].train == seen[0].train
    assert len(set(seen[0].validation)) == 1 < len(seen[0].validation)
    data = small_data()
    assert (
        len({data.batch(split, 0, 4).x.sum().item() for split in ("train", "validation", "test")})
        == 3
    )


def test_the_sensor_keeps_its_noise_level_and_flips():
    batch = (data := small_data(sensor=sources.Sensor(None, 20))).batch("test", 0, 2000)
    z = data.operator(batch.x)
    assert mean_db((batch.y - z).square() / z.square().mean()) == pytest.approx(-20, abs=0.2)
    batch = small_data(sensor=sources.Sensor(1, 100, 0.1)).batch("test", 0, 2000)
    assert (batch.y != z.sign()).float().mean().item() == pytest.approx(0.1, abs=0.005)


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_fit_learns_flipped_bits_and_leaves_its_files(tmp_path, capsys, device):
    overrides = (
        "--trainer.max_epochs=4",
        "--data.steps_per_epoch=20",
        f"--trainer.accelerator={device.type}",
    )
    assert main(["fit", *fit_arguments(tmp_path, *overrides)]) == 0
    folder, printed = tmp_path / "version_0", capsys.readouterr().out
    assert {path.name for path in folder.iterdir()} >= {
        "best.pt",
        "last.ckpt",
        "metrics.csv",
        "config.yaml",
    }
    untrained, trained = (
        float(line.split()[3]) for line in printed.splitlines() if "trained " in line
    )
    assert trained < untrained - 2
    data = Experiment(["--config", str(folder / "config.yaml")]).datamodule
    best = vt.load(folder / "best.pt")
    assert mean_db(errors_on(best, data.fixed_batches("test"), "dnmse")) == pytest.approx(
        trained, abs=0.01
    )
    logged = [
        float(row["validation_db"])
        for row in csv.DictReader((folder / "metrics.csv").read_text().splitlines())
        if row["validation_db"]
    ]
    assert mean_db(errors_on(best, data.fixed_batches("validation"), "dnmse")) == pytest.approx(
        min(logged), abs=0.01
    )


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_each_shipped_config_lowers_its_loss(config, tmp_path):
    """Every step gets one batch, so that a few steps must show a gain on it."""
    short = [
        "--trainer.max_epochs=1",
        "--trainer.check_val_every_n_epoch=1",
        "--data.steps_per_epoch=8",
        "--data.validation_size=2",
        "--model.iterations=3",
        "--data.ground_truth=true",
    ]
    if "pretrain_steps" in yaml.safe_load(config.read_text())["model"]:
        short.append("--model.pretrain_steps=1")
    experiment = Experiment(["--config", config.stem, "--out", str(tmp_path), *short])
    data, model = experiment.datamodule, experiment.model
    batch = data.batch("train", 0, 2)
    data.batch = lambda *arguments, **options: batch
    before, trained = model.untrained(data), experiment.train()
    losses = [vt.decibels(errors_on(net, [batch], model.error)).mean() for net in (before, trained)]
    assert losses[1] < losses[0] - 0.1
    assert torch.equal(vt.load(experiment.keep_best.path)(batch.y), trained(batch.y))


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    prior = {
        "class_path": "vamp_torch.PlugIn",
        "init_args": {
            "shape": [1, 4, 4],
            "denoiser": {
                "class_path": "vamp_torch.CNNDenoiser",
                "init_args": {"hidden": 4, "scales": 1},
            },
        },
    }
    options = "--trainer.max_epochs=3", f"--model.prior={prior}", "--model.weight_lr=0.001"
    assert main(["fit", *fit_arguments(tmp_path / "whole", *options)]) == 0
    killed = in_subprocess(
        fit_arguments(tmp_path / "cut", *options, "--trainer.callbacks+=hooks.KillAtStep8")
    )
    assert killed.returncode == -signal.SIGKILL
    checkpoint = tmp_path / "cut/version_0/last.ckpt"
    assert read_checkpoint(checkpoint)["global_step"] == 5
    assert (
        main(["fit", *fit_arguments(tmp_path / "cut", *options, "--resume", str(checkpoint))]) == 0
    )
    for name in ("last.ckpt", "best.pt"):
        whole, resumed = (
            weights(tmp_path / run / name) for run in ("whole/version_0", "cut/version_1")
        )
        torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


@pytest.mark.parametrize("loss", ["--model.all_layers=true", "--data.ground_truth=false"])
def test_two_processes(loss, tmp_path):
    """DDP raises on an unused parameter, so finishing shows that there is none."""
    options = [
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
        "--trainer.callbacks+=hooks.ReportRank",
        "--model.grow_every=3",
        loss,
    ]
    run = in_subprocess(fit_arguments(tmp_path / "runs", *options), cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    first, second = (torch.load(tmp_path / f"rank_{rank}.pt") for rank in (0, 1))
    assert len({*first["seen"], *second["seen"]}) == 20
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["broadcast"] < 10
    assert first["written"] and not second["written"]
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["version_0"]
    assert run.stdout.count("| trained") == 1


def test_growing_trains_the_first_layers_first():
    model = VAMPModule(vt.BernoulliGaussian(0.1), iterations=4, init="prior", grow_every=100)
    lightning.Trainer(max_epochs=1, **QUIET).fit(model, small_data())
    assert [bool(layer.raw_damping != 0) for layer in model.net.layers] == [
        True,
        True,
        False,
        False,
    ]


def test_the_loss_over_all_layers_adds_the_earlier_ones():
    data = small_data()
    model = VAMPModule(vt.BernoulliGaussian(0.1), iterations=4, all_layers=True)
    model.net, batch = model.untrained(data), data.batch("train", 0, 8)
    by_depth = [
        vt.decibels(vt.debiased_nmse(model.net.infer(batch.y, iterations=k).mean, batch.x)).mean()
        for k in (2, 3, 4)
    ]
    assert (
        relative(
            model.objective_for(vars(batch)).loss(model.net, vars(batch), 4),
            by_depth[2] + (by_depth[0] + by_depth[1]) / 2,
        )
        < 1e-5
    )


def test_non_finite_gradients_are_reported():
    class Spoil(lightning.Callback):
        def on_after_backward(self, trainer, module):
            module.net.prior.raw_rate.grad.fill_(torch.nan)

    model = VAMPModule(vt.BernoulliGaussian(0.1), iterations=2)
    with (
        pytest.warns(RuntimeWarning, match="prior.raw_rate is not finite"),
        pytest.raises(FloatingPointError, match="Lower lr"),
    ):
        lightning.Trainer(max_epochs=9, callbacks=[Spoil()], **QUIET).fit(model, small_data())
    assert model.net.prior.rate.item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("--data.seed=1", "seed"),
        ("--data.matrix.rows=80", "matrix"),
        ("--data.sensor.snr_db=10", "sensor"),
        ("--model.iterations=3", "network"),
        ("--model.learn=[prior,damping]", "learn"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(override, cause, tmp_path, capsys):
    assert (
        main(["fit", *fit_arguments(tmp_path, override, "--resume", str(STORED / "format_1.ckpt"))])
        == 1
    )
    message = capsys.readouterr().err
    assert "another problem" in message and cause in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("with_y", [False, True])
def test_own_matrix_and_signals(with_y, tmp_path):
    A, x = vt.random_matrix(64, 16), vt.sparse_signal((40, 16), 2)
    np.savetxt(tmp_path / "A.csv", A, delimiter=",")
    np.savez(tmp_path / "pairs.npz", x=x.T, y=x @ A.T > 0)
    files = {"x": f"{tmp_path}/pairs.npz:x", "y": f"{tmp_path}/pairs.npz:y" if with_y else None}
    config = yaml.safe_load((STORED / "config.yaml").read_text())
    config["data"]["matrix"] = {
        "class_path": "MatrixFile",
        "init_args": {"path": str(tmp_path / "A.csv")},
    }
    config["data"]["signals"] = {"class_path": "SignalFiles", "init_args": files}
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    experiment = Experiment(["--config", str(tmp_path / "own.yaml"), "--out", str(tmp_path)])
    assert relative(experiment.train().operator.to_dense(), A) < 1e-5
    data = experiment.datamodule
    train, test = data.batch("train", 0, 500), data.fixed_batches("test")[0]
    assert len(test.x) == 4 and torch.cdist(train.x, test.x).min() > 0.01
    wrong = ((train.y > 0) != (train.x @ A.T > 0)).float().mean().item()
    assert wrong == pytest.approx(0 if with_y else 0.05, abs=0.01)


def test_a_folder_is_split_by_image(tmp_path):
    for level in range(20):
        colour = np.full((12, 9, 3), 10 * level + 5, np.uint8)
        deep_grey = colour[..., 0].astype(np.uint16) * 257
        Image.fromarray(colour if level % 2 else deep_grey).save(tmp_path / f"{level}.png")
    data = sources.MeasurementData(sources.FastMatrix(64, 64), sources.Images(str(tmp_path), 8))
    levels = [
        set(data.batch(split, 0, 300).x[:, 0].tolist()) for split in ("train", "validation", "test")
    ]
    assert [len(each) for each in levels] == [16, 2, 2]
    assert len(set.union(*levels)) == 20


@pytest.mark.parametrize(
    ("source", "folder"), [("mnist", "MNIST"), ("fashion-mnist", "FashionMNIST")]
)
def test_torchvision_datasets_already_on_disk(source, folder, tmp_path):
    raw = tmp_path / folder / "raw"
    raw.mkdir(parents=True)
    for part, level in (("train", 51), ("t10k", 204)):
        for kind, shape in (("images-idx3", (20, 28, 28)), ("labels-idx1", (20,))):
            header = np.array([0x800 + len(shape), *shape], ">i4").tobytes()
            (raw / f"{part}-{kind}-ubyte").write_bytes(
                header + np.full(shape, level, np.uint8).tobytes()
            )
    data = sources.MeasurementData(
        sources.FastMatrix(784, 784), sources.Images(source, 28, str(tmp_path))
    )
    assert [
        data.batch(split, 0, 2).x.mean().item() for split in ("train", "test")
    ] == pytest.approx([0.2, 0.8])


def test_stored_files_of_format_1_still_open(tmp_path):
    expected = torch.load(STORED / "format_1_expected.pt", weights_only=True)
    for name, (y, x) in expected.items():
        assert relative(vt.load(STORED / name)(y), x) < 1e-3, name
    resume = "--resume", str(STORED / "format_1.ckpt"), "--trainer.max_epochs=3"
    assert main(["fit", *fit_arguments(tmp_path, *resume)]) == 0
    assert read_checkpoint(tmp_path / "version_0/last.ckpt")["global_step"] == 15
