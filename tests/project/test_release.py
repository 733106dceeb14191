"""Programs and files made with a release keep working."""

import copy
import json
import shutil

import interface
import numpy as np
import outputs
import pytest
import short_runs
import torch
from helpers import STORED, quiet_trainer, relative, ten_pictures

import vamp_torch as vt
from vamp_cli.main import main
from vamp_training import data
from vamp_training.data.mimo import Link, LinkData
from vamp_training.detection import DetectorModule
from vamp_training.module import VAMPModule
from vamp_training.progress import quiet_lightning

pytestmark = pytest.mark.host
RECORDS = [
    json.loads(line)
    for path in sorted(STORED.glob("*_interface.jsonl"))
    for line in path.read_text().splitlines()
]


def released(section):
    entries = [(name, value) for kind, name, value in RECORDS if kind == section]
    assert entries
    return entries


def accepts_the_same_calls(current, old):
    """Old parameters keep their names, places and defaults, and new ones are optional."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            return False
        new_place, new_kind, new_default = by_name.pop(name)
        if kind == "POSITIONAL_OR_KEYWORD" and (new_place, new_kind) != (place, kind):
            return False
        if default is not None and new_default != default:
            return False
    return all(default is not None or "VAR_" in kind for _, kind, default in by_name.values())


@pytest.mark.parametrize(
    ("change", "accepted"),
    [
        (lambda a, b=1, c=2: 0, True),
        (lambda a=0, b=1: 0, True),
        (lambda a, c=1: 0, False),
        (lambda a, b=2: 0, False),
        (lambda a, c=0, b=1: 0, False),
        (lambda a, *, b=1: 0, False),
        (lambda a, b=1, *, c: 0, False),
    ],
)
def test_the_guard_tells_additions_from_breaks(change, accepted):
    old = interface.parameters(lambda a, b=1: 0)
    assert accepts_the_same_calls(interface.parameters(change), old) == accepted


def is_documented(name):
    owner, _, member = name.rpartition(".")
    return member in interface.DOCUMENTED or not owner.rpartition(".")[2][:1].isupper()


def test_signatures():
    current = interface.signatures()
    broken = [
        name
        for name, old in released("signatures")
        if is_documented(name)
        and not (name in current and accepts_the_same_calls(current[name], old))
    ]
    assert broken == []


def test_flags():
    current = interface.flags()
    for flag, old in released("flags"):
        new = current[flag]
        assert (new["default"], new["takes_value"]) == (old["default"], old["takes_value"]), flag
        assert new["required"] <= old["required"], flag
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag, _ in released("flags")}
    added = current.keys() - dict(released("flags")).keys()
    assert not [flag for flag in added if current[flag]["required"] and flag.split()[0] in commands]


def test_config_keys():
    current = interface.config_keys()
    assert [key for key, old in released("config keys") if current.get(key) != old] == []


@pytest.fixture(scope="module")
def pickled():
    return torch.load(STORED / "format_1_pickled.pt", weights_only=False)


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_pickled_models_give_their_stored_outputs_and_still_train(pickled):
    for name, (model, y, expected) in pickled["models"].items():
        assert relative(model(y), expected) < 1e-3, name
        model = copy.deepcopy(model).requires_grad_()
        model(y).abs().sum().backward()
        assert any(p.grad is not None and p.grad.any() for p in model.parameters()), name


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_pickled_networks_infer_print_and_save(pickled, tmp_path):
    for name, (net, y, expected) in pickled["models"].items():
        if isinstance(net, vt.GLMVAMP):
            assert relative(net.infer(y).mean, expected) < 1e-3, name
            assert type(net.prior).__name__ in repr(net)
            vt.save(net, tmp_path / "net.pt")
            own = {"operator": net.operator} if name == "matrix free" else {}
            own = {"physics": net.operator.physics} if name == "physics" else own
            own = {"prior": net.prior, "channel": net.channel} if name == "own" else own
            assert relative(vt.load(tmp_path / "net.pt", **own)(y), expected) < 1e-3, name


def test_pickled_results_and_data_open_whole(pickled):
    posterior, (warm, _, _) = pickled["posterior"], pickled["models"]["warm"]
    assert torch.equal(posterior.trace[-1].messages.r, warm.init.r)
    assert "prior.rate" in repr(posterior)
    assert torch.equal(pickled["data"].batch("test", 0, 2).y, pickled["batch"].y)


@pytest.fixture(scope="module")
def second():
    """Whole pickles that release 0.2 wrote, of the kinds that it added."""
    return torch.load(STORED / "release_0.2_pickled.pt", weights_only=False)


def test_models_of_the_second_release_open_as_pickles_and_as_saved_networks(second, tmp_path):
    for name, (model, inputs, expected, saved) in second["models"].items():
        (tmp_path / "net.pt").write_bytes(saved)
        for opened in (model, vt.load(tmp_path / "net.pt")):
            assert relative(opened(*inputs), expected) < 1e-6, name
        model = copy.deepcopy(model).requires_grad_()
        model(*inputs).abs().sum().backward()
        assert any(p.grad is not None and p.grad.any() for p in model.parameters()), name


def test_pickled_solvers_results_and_losses(second):
    for name, (solver, y, expected) in second["solvers"].items():
        assert relative(solver(y).mean, expected.mean) < 0.02, name
        assert expected.reliable.all() and "fit=" in repr(expected)
    loss, net, y, expected = second["loss"]
    assert relative(loss(net, y), expected) < 1e-6


@pytest.mark.parametrize("task", ["without_x", "detection"])
def test_checkpoints_of_the_second_release(task, second):
    inputs, expected = second["checkpoints"][task]
    assert relative(vt.load(STORED / f"release_0.2_{task}.ckpt")(*inputs), expected) < 1e-4


@pytest.fixture(scope="module")
def third():
    """Likewise for release 0.3."""
    return torch.load(STORED / "release_0.3_pickled.pt", weights_only=False)


def test_wavelet_and_bfloat16_networks_of_the_third_release(third, tmp_path):
    for name, (model, inputs, expected, saved) in third["models"].items():
        (tmp_path / "net.pt").write_bytes(saved)
        tolerance = 0.03 if name == "bfloat16" else 1e-4  # CPUs round bfloat16 products apart.
        for opened in (model, vt.load(tmp_path / "net.pt")):
            assert relative(opened(*inputs), expected) < tolerance, name
            assert relative(opened.infer(*inputs).mean, expected) < tolerance, name
    assert vt.load(STORED / "release_0.3_bfloat16.ckpt").operator.products is torch.bfloat16


def test_solvers_of_the_third_release(third):
    for name, (solver, y, expected) in third["solvers"].items():
        assert relative(solver(y).mean, expected.mean) < 0.03, name


def test_pickled_estimators_predict_as_they_did_and_fit_again(third):
    for name, (model, X, expected) in third["estimators"].items():
        if hasattr(model, "predict_proba"):
            found = model.predict_proba(X)
        else:
            found = np.stack(model.predict(X, return_std=True))
        assert found == pytest.approx(expected, rel=1e-6), name
    model, X, _ = copy.deepcopy(third["estimators"]["tall"])
    assert model.fit(X, 3 * X[:, 1]).predict(X) == pytest.approx(3 * X[:, 1], rel=0.02)


def test_a_pickled_module_and_its_checkpoint_train_on(third):
    module, problem, y, expected = copy.deepcopy(third["module"])
    loaded = VAMPModule.load_from_checkpoint(STORED / "release_0.3_bfloat16.ckpt")
    for each in (module, loaded):
        assert relative(each(y), expected) < 0.03
        before = each.net.raw_corrections.clone()
        quiet_trainer(max_epochs=1).fit(each, problem)
        assert not torch.equal(each.net.raw_corrections, before)


@pytest.fixture(scope="module")
def fourth():
    """Likewise for release 0.4."""
    return torch.load(STORED / "release_0.4_pickled.pt", weights_only=False)


def test_learned_priors_and_error_bars_of_the_fourth_release(fourth, tmp_path):
    for name, (model, inputs, expected, saved) in fourth["models"].items():
        (tmp_path / "net.pt").write_bytes(saved)
        for opened in (model, vt.load(tmp_path / "net.pt")):
            assert relative(opened(*inputs), expected) < 1e-4, name
            assert relative(opened.infer(*inputs).variance, fourth["variances"][name]) < 1e-4, name


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("name", short_runs.RUNS)
def test_runs_of_the_fourth_release_resume_with_the_losses_that_it_had(name, fourth):
    (module, problem), logged = short_runs.RUNS[name](), short_runs.Logged()
    trainer = quiet_trainer(max_epochs=short_runs.EPOCHS, callbacks=[logged])
    trainer.fit(module, problem, ckpt_path=STORED / f"release_0.4_{name}.ckpt")
    assert logged.rows == [pytest.approx(row, abs=0.01) for row in fourth["runs"][name]]


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("name", short_runs.RUNS)
def test_pickled_modules_of_the_fourth_release_validate_and_train_on(name, fourth):
    module, problem = copy.deepcopy(fourth["modules"][name]), short_runs.RUNS[name]()[1]
    (before,) = quiet_trainer().validate(module, problem, verbose=False)
    assert before == pytest.approx(fourth["runs"][name][0], abs=0.01)
    (trainer := quiet_trainer(max_epochs=2)).fit(module, problem)
    assert trainer.callback_metrics[module.monitor] != before[module.monitor]


@pytest.fixture(scope="module")
def fifth():
    """Likewise for release 0.5."""
    return torch.load(STORED / "release_0.5_pickled.pt", weights_only=False)


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_networks_of_the_fifth_release_give_their_verdicts_and_samples(fifth, tmp_path):
    for name, (model, (y,), expected, saved) in fifth["models"].items():
        (tmp_path / "net.pt").write_bytes(saved)
        for opened in (model, vt.load(tmp_path / "net.pt")):
            assert relative(opened(y), expected) < 1e-4, name
            post, wanted = opened.infer(y), fifth["posteriors"][name]
            for field in ("variance", "z_mean", "z_variance", "fit", "change"):
                assert relative(getattr(post, field), getattr(wanted, field)) < 1e-3, (name, field)
            assert post.reliable.equal(wanted.reliable) and post.advice == wanted.advice, name
            samples = opened.sample(y, 2, steps=8, generator=torch.Generator().manual_seed(0))
            assert relative(samples, fifth["samples"][name]) < 1e-3, name


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_solvers_of_the_fifth_release(fifth):
    for name, (solver, y, expected) in fifth["solvers"].items():
        post = solver(y)
        assert relative(post.mean, expected.mean) < 1e-3, name
        assert relative(post.variance, expected.variance) < 1e-2, name


def test_estimators_of_the_fifth_release(fifth):
    model, X, expected = fifth["estimators"]["regressor"]
    assert np.stack(model.predict(X, return_std=True)) == pytest.approx(expected, rel=1e-6)
    model, X, expected = fifth["estimators"]["classifier"]
    assert model.predict_proba(X) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_a_run_of_the_fifth_release_resumes_and_its_pickled_module_validates(fifth):
    (module, problem), logged = short_runs.on_blocks(), short_runs.Logged()
    trainer = quiet_trainer(max_epochs=short_runs.EPOCHS, callbacks=[logged])
    trainer.fit(module, problem, ckpt_path=STORED / "release_0.5_on_blocks.ckpt")
    assert logged.rows == [pytest.approx(row, abs=0.01) for row in fifth["run"]]
    (found,) = quiet_trainer().validate(*copy.deepcopy(fifth["module"]), verbose=False)
    assert found["validation_db"] == pytest.approx(fifth["run"][-1]["validation_db"], abs=0.01)


def test_a_photo_prior_of_the_fifth_release_denoises_as_it_did_and_trains_on(fifth, tmp_path):
    message, expected = fifth["photo"]
    found = vt.photo_prior((16, 16), weights=STORED / "release_0.5_photo.npz")(*message)
    assert relative(torch.stack(found), torch.stack(expected)) < 1e-5
    shutil.copy(STORED / "release_0.5_photo.ckpt", tmp_path / "last.ckpt")
    train = f"train-photo-prior {ten_pictures(tmp_path)} --out {tmp_path} --batch-size 2 --hidden 2"
    assert main([*train.split(), "--steps=20"]) == 0  # It had ended, so no step is left.
    again = vt.photo_prior((16, 16), weights=tmp_path / "photo.npz")(*message)
    assert relative(again[0], expected[0]) < 1e-5


def sparse_problem(rows, nonzeros, **options):
    sizes = {"steps_per_epoch": 2, "validation_size": 4}
    sources = data.RandomMatrix(rows, 16), data.SparseSignals(nonzeros)
    return data.MeasurementData(*sources, **sizes, **options)


EARLIER_RUNS = {
    "release_0.2_without_x": lambda: sparse_problem(96, 2, ground_truth=False),
    "release_0.2_detection": lambda: LinkData(Link(8, 8), steps_per_epoch=2, validation_size=4),
    "release_0.3_bfloat16": lambda: sparse_problem(48, 2),
}


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("name", EARLIER_RUNS)
def test_checkpoints_of_earlier_releases_resume(name):
    path, trainer = STORED / f"{name}.ckpt", quiet_trainer(max_steps=4)
    module = (DetectorModule if "detection" in name else VAMPModule).load_from_checkpoint(path)
    before = torch.nn.utils.parameters_to_vector(module.net.parameters())
    with quiet_lightning():  # It would ask for the callbacks of `vamp fit`.
        trainer.fit(module, EARLIER_RUNS[name](), ckpt_path=path)
    assert {int(each["step"]) for each in trainer.optimizers[0].state.values()} == {4}
    assert not torch.equal(torch.nn.utils.parameters_to_vector(module.net.parameters()), before)


def test_the_pickles_hold_every_released_module(pickled, second, third, fourth, fifth):
    stores = pickled, second, third, fourth, fifth
    models = [model for stored in stores for model, *_ in stored["models"].values()]
    held = {
        kind.__name__
        for model in (*models, second["loss"][0])
        for module in model.modules()
        for kind in type(module).__mro__
    }
    names = {name.split(".")[1] for name, _ in released("signatures") if "vamp_torch." in name}
    kinds = {name for name in names if isinstance(getattr(vt, name), type)}
    assert {name for name in kinds if issubclass(getattr(vt, name), torch.nn.Module)} <= held


# In release 0.2 self-tuning could run away, and an answer that still swung could win on evidence.
CHANGED = [name for name in outputs.CASES if "tuned" in name or name.endswith("probit, auto")]
TRUTHS = {
    "solve banded, probit, auto": (150, 50, "banded"),
    "solve labels, tuned": (150, 50, "unequal rows"),
    "solve magnitudes, tuned": (60, 48, "complex"),
}


@pytest.fixture(scope="module")
def recorded():
    return torch.load(STORED / "release_0.2_outputs.pt")


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("name", [name for name in outputs.CASES if name not in CHANGED])
def test_float64_outputs_are_those_of_the_second_release(name, recorded):
    found = outputs.of(name)
    mended = "fit", "reliable"  # Release 0.2 judged the linear step's estimate, not the answer.
    for key, wanted in recorded[name].items():
        if key in mended:
            continue
        if torch.is_tensor(wanted) and (wanted.is_floating_point() or wanted.is_complex()):
            assert torch.equal(found[key].isnan(), wanted.isnan()), key
            assert relative(found[key].nan_to_num(), wanted.nan_to_num()) < outputs.TOLERANCE, key
        else:
            assert np.array_equal(found[key], wanted), key


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("name", CHANGED)
def test_mended_runs_give_all_that_they_gave_and_agree_within_their_error_bars(name, recorded):
    found, wanted = outputs.of(name), recorded[name]
    assert {key: np.shape(found[key]) for key in wanted} == {
        k: np.shape(v) for k, v in wanted.items()
    }
    if truth := TRUTHS.get(name):  # The release was far off here, so x itself is the judge.
        A, z = outputs.problem(*truth)
        x = torch.linalg.lstsq(A, z.T).solution.T
        now, before = (
            vt.debiased_nmse(each["mean"], x).clamp_max(0.5).mean() for each in (found, wanted)
        )
        assert now < before + 0.01  # An error over 0.5 is a failure, whatever its size.
    elif "probit" in name:  # The classes are separable, so no scale is fixed.
        assert vt.debiased_nmse(found["mean"], wanted["mean"]).max() < 0.1
    else:
        gap = (found["mean"] - wanted["mean"]).abs().square().sum()
        assert gap < 2 * (found["variance"] + wanted["variance"]).sum()
