"""What Lightning's users expect of a module and its data."""

import shutil

import hooks
import lightning
import pytest
import torch
from helpers import STORED, relative
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from torch.utils.data import DataLoader
from training_helpers import QUIET, Seen, fit_arguments, in_subprocess, small_data, weights

import vamp_torch as vt
from vamp_cli.main import main
from vamp_training import data as sources
from vamp_training.checkpoints import read_checkpoint
from vamp_training.data.mimo import Link, LinkData
from vamp_training.detection import DetectorModule
from vamp_training.fitting import Experiment
from vamp_training.module import VAMPModule

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]


def small_model(**options):
    return VAMPModule(vt.BernoulliGaussian(0.1), iterations=3, **options)


def fit(folder, *overrides):
    return main(["fit", *fit_arguments(folder, *overrides)])


@pytest.mark.parametrize("option", ["--data.num_workers=1", "--data.ground_truth=false"])
def test_resuming_is_exact(option, tmp_path):
    each_epoch = {"dirpath": str(tmp_path), "filename": "{epoch}", "save_top_k": -1}
    own = {"class_path": "ModelCheckpoint", "init_args": each_epoch}
    assert fit(tmp_path, option, "--trainer.max_epochs=3", f"--trainer.callbacks+={own}") == 0
    assert fit(tmp_path, option, "--trainer.max_epochs=3", f"--resume={tmp_path}/epoch=0.ckpt") == 0
    for name in ("last.ckpt", "best.pt"):
        whole, resumed = (weights(tmp_path / f"version_{k}" / name) for k in (0, 1))
        torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_the_first_releases_checkpoint_resumes_alike_with_workers(tmp_path):
    for workers in (0, 1):
        resume = f"--resume={STORED}/format_1.ckpt", "--trainer.max_epochs=3"
        assert fit(tmp_path, *resume, f"--data.num_workers={workers}") == 0
    ends = [weights(tmp_path / f"version_{k}" / "last.ckpt") for k in (0, 1)]
    torch.testing.assert_close(*ends, rtol=0, atol=0)


def test_resuming_knows_its_signal_files_wherever_they_are(tmp_path, capsys):
    def on(name, *more):
        files = {"class_path": "SignalFiles", "init_args": {"x": str(tmp_path / name)}}
        return fit(tmp_path, f"--data.signals={files}", *more)

    for name in ("first.pt", "other.pt"):
        torch.save(vt.sparse_signal((30, 16), 2), tmp_path / name)
    shutil.copy(tmp_path / "first.pt", tmp_path / "moved.pt")
    resume = f"--resume={tmp_path}/version_0/last.ckpt"
    assert (on("first.pt"), on("moved.pt", resume), on("other.pt", resume)) == (0, 0, 1)
    assert "signal files" in capsys.readouterr().err


def test_spawned_processes(tmp_path):
    run = in_subprocess(
        fit_arguments(tmp_path, "--trainer.devices=2", "--trainer.strategy=ddp_spawn")
    )
    assert run.returncode == 0, run.stderr
    untrained, trained = (float(n.split()[3]) for n in run.stdout.splitlines() if "trained " in n)
    assert trained < untrained and (tmp_path / "version_0" / "best.pt").exists()


@pytest.mark.parametrize("ground_truth", [True, False])
def test_a_checkpoint_of_ones_own_trainer(ground_truth, tmp_path):
    model, data = small_model(lr=0.07), small_data(ground_truth=ground_truth)
    saver = ModelCheckpoint(
        tmp_path, monitor="validation_db" if ground_truth else "validation_nats"
    )
    options = QUIET | {"enable_checkpointing": True, "callbacks": [saver]}
    trainer = lightning.Trainer(max_epochs=1, **options)
    trainer.fit(model, data)
    y = data.fixed_batches("test")[0].y
    wanted, loaded = model(y), VAMPModule.load_from_checkpoint(saver.best_model_path)
    assert torch.equal(vt.load(saver.best_model_path)(y), wanted)
    assert loaded.lr == 0.07 and loaded.state_dict().keys() == model.state_dict().keys()
    assert torch.equal(trainer.predict(loaded, data)[0], wanted)
    assert relative(torch.cat(trainer.predict(loaded, DataLoader(y, 10))), wanted) < 1e-4
    lightning.Trainer(max_epochs=1, **QUIET).fit(loaded, data)
    assert not torch.equal(loaded(y), wanted)


def test_the_first_releases_checkpoint_loads_as_a_module():
    y, x = torch.load(STORED / "format_1_expected.pt")["format_1.ckpt"]
    assert relative(VAMPModule.load_from_checkpoint(STORED / "format_1.ckpt", lr=0.5)(y), x) < 1e-3


@pytest.mark.filterwarnings("ignore:You requested to overfit")
def test_overfitting_one_batch():
    seen = Seen()
    lightning.Trainer(max_epochs=3, overfit_batches=1, callbacks=[seen], **QUIET).fit(
        small_model(), small_data()
    )
    assert len(seen.train) == 3 and len(set(seen.train)) == 1


def test_double_precision_with_fresh_matrices():
    model = small_model(all_layers=True)
    lightning.Trainer(max_epochs=1, precision=64, **QUIET).fit(model, small_data(fresh_matrix=True))
    assert model.net.prior.rate.dtype == torch.float64 and model.net.prior.rate != 0.1


def test_a_run_that_ends_before_its_first_validation(tmp_path):
    assert fit(tmp_path, "--trainer.max_steps=3", "--trainer.check_val_every_n_epoch=2") == 0
    assert read_checkpoint(tmp_path / "version_0/last.ckpt")["global_step"] == 3


def test_an_untyped_argument_builds_no_class(tmp_path):
    assert fit(tmp_path, '--model.channel.thresholds={"class_path": "hooks.Witness"}') == 1
    assert not hooks.Witness.built


def test_no_private_method_of_lightning_is_overridden():
    inherited = vars(lightning.pytorch.cli.LightningCLI)
    assert not [n for n in vars(Experiment) if n in inherited and n[0] == "_" and n[1] != "_"]


def test_colour_images_train():
    data = sources.MeasurementData(
        sources.FastMatrix(96, 192),
        sources.Images(size=8, colour=True),
        None,
        None,
        False,
        False,
        2,
        2,
        2,
    )
    pixels = data.batch("validation", 0, 4).x.reshape(4, 3, 64)
    assert (pixels[:, 0] - pixels[:, 2]).abs().mean() > 0.02
    prior = vt.PlugIn(vt.CNNDenoiser(3, 4, 1), (3, 8, 8))
    model = VAMPModule(prior, iterations=2, tied=True, pretrain_steps=1, error="mse")
    lightning.Trainer(max_epochs=1, **QUIET).fit(model, data)
    assert model.net.prior.denoiser.tail.weight.flatten(1).any(1).all()


def trainer(folder, **options):
    return lightning.Trainer(**QUIET | {"max_epochs": 1, "default_root_dir": folder, **options})


def saved(fitter, folder):
    fitter.save_checkpoint(folder / "run.ckpt")
    return folder / "run.ckpt"


@pytest.mark.parametrize("ground_truth", [True, False])
def test_weight_averaging(ground_truth, tmp_path):
    class Recording(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            steps.append(module.net.prior.raw_rate.detach().clone())

    steps, model = [], small_model()
    parts = sources.FastMatrix(200, 100), sources.SparseSignals(4)
    sizes = {"batch_size": 4, "steps_per_epoch": 6, "validation_size": 8}
    data = sources.MeasurementData(*parts, **sizes, ground_truth=ground_truth)
    fitter = trainer(tmp_path, callbacks=[Recording(), EMAWeightAveraging(decay=0.9)])
    fitter.fit(model, data)
    average = steps[0]
    for step in steps[1:]:
        average = 0.9 * average + 0.1 * step
    assert not torch.isclose(average, steps[-1])
    path, x = saved(fitter, tmp_path), torch.randn(100)
    for net in (model.net, vt.load(path), VAMPModule.load_from_checkpoint(path).net):
        torch.testing.assert_close(net.prior.raw_rate.detach(), average)
        torch.testing.assert_close(net.operator(x), data.operator(x))  # No index has been rounded.


def test_the_best_network_is_the_average_that_was_validated(tmp_path):
    averaging = {"class_path": "EMAWeightAveraging", "init_args": {"decay": 0.9}}
    assert fit(tmp_path, f"--trainer.callbacks+={averaging}", "--trainer.max_epochs=1") == 0
    checkpoint = read_checkpoint(tmp_path / "version_0" / "last.ckpt")
    best = vt.load(tmp_path / "version_0" / "best.pt").prior.raw_rate
    assert best == checkpoint["state_dict"]["net.prior.raw_rate"]
    assert best != checkpoint["current_model_state"]["net.prior.raw_rate"]


@pytest.mark.parametrize("had_x", [True, False])
def test_a_checkpoint_serves_data_with_or_without_x(had_x, tmp_path):
    model, fitter = small_model(), trainer(tmp_path)
    fitter.fit(model, small_data(ground_truth=had_x))
    path, y = saved(fitter, tmp_path), small_data().fixed_batches("test")[0].y
    for has_x in (True, False):
        data = small_data(ground_truth=has_x)
        predicted = trainer(tmp_path).predict(small_model(), data, ckpt_path=path)
        torch.testing.assert_close(predicted[0], model.net(y))
        (scores,) = trainer(tmp_path).test(small_model(), data, ckpt_path=path, verbose=False)
        assert ("test_db" if has_x else "test_nats") in scores
    alone = trainer(tmp_path).predict(VAMPModule(), DataLoader(y, len(y)), ckpt_path=path)
    torch.testing.assert_close(alone[0], model.net(y))


def test_checkpoints_load_as_lightnings_own_do():
    path = STORED / "format_1.ckpt"
    expected = VAMPModule.load_from_checkpoint(path).state_dict()
    for where in (None, torch.device("cpu"), {"cuda:0": "cpu"}, lambda storage, tag: storage):
        with path.open("rb") as file:
            loaded = VAMPModule.load_from_checkpoint(file, map_location=where)
        torch.testing.assert_close(loaded.state_dict(), expected)
    with pytest.raises(ZeroDivisionError):
        VAMPModule.load_from_checkpoint(path, map_location=lambda storage, tag: 1 / 0)
    with pytest.raises(TypeError, match="VAMPModule"):
        DetectorModule.load_from_checkpoint(path)


def test_a_detector_tests_predicts_and_loads(tmp_path):
    sizes = {"batch_size": 8, "steps_per_epoch": 3, "validation_size": 8, "test_size": 16}
    model, data = DetectorModule(2, hidden=4, lr=0.05), LinkData(Link(4, 2), **sizes)
    fitter = trainer(tmp_path)
    fitter.fit(model, data)
    (scores,) = fitter.test(model, data, verbose=False)
    reported = model.scores(model.net, data)["nats a bit"]
    assert scores["test_nats"] == pytest.approx(float(reported), abs=1e-4)
    loaded = DetectorModule.load_from_checkpoint(saved(fitter, tmp_path))
    batch = data.fixed_items("test")[0]
    expected = model.net(batch["y"], batch["h"], batch["noise_var"])
    torch.testing.assert_close(trainer(tmp_path).predict(loaded, data)[0], expected)
    assert loaded.lr == 0.05


def test_a_signal_of_zeros_is_named(tmp_path, capsys):
    torch.save(vt.sparse_signal((30, 16), 2).index_fill(0, torch.tensor(6), 0), tmp_path / "x.pt")
    files = {"class_path": "SignalFiles", "init_args": {"x": str(tmp_path / "x.pt")}}
    assert fit(tmp_path, f"--data.signals={files}") == 1
    assert "Signal 7 of" in (error := capsys.readouterr().err) and "model.error" in error
    assert fit(tmp_path, f"--data.signals={files}", "--model.error=mse") == 0


def test_a_question_about_a_file_says_where_to_answer_it(tmp_path, capsys):
    (tmp_path / "A.csv").write_text('"1,234",5\n980,9\n')
    assert main(["fit", "--matrix", str(tmp_path / "A.csv")]) == 1
    assert "read_array" in capsys.readouterr().err


def test_training_with_products_in_bfloat16(tmp_path, capsys):
    for flags in ((), ("--model.products=bfloat16", "--data.normalise_columns=true")):
        assert fit(tmp_path, *flags) == 0
    assert vt.load(tmp_path / "version_1" / "best.pt").operator.unit.products == torch.bfloat16
    lines = capsys.readouterr().out.splitlines()
    scores = [float(line.split()[3]) for line in lines if "trained " in line]
    assert scores[3] < scores[2] and scores[3] == pytest.approx(scores[1], abs=1.5)


def test_training_and_validation_go_through_the_modules_own_forward(tmp_path):
    model, modes = small_model(), set()
    model.register_forward_hook(lambda module, *_: modes.add(module.training))
    trainer(tmp_path).fit(model, small_data())
    assert modes == {True, False}
