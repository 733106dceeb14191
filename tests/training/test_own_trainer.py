"""`VAMPModule` with a user's own network, tensors and loaders."""

import os
import subprocess
import sys

import pytest
import torch
from helpers import mean_db, quiet_trainer, relative
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset
from training_helpers import small_data

import vamp_torch as vt
from vamp_training import data
from vamp_training.module import VAMPModule

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore:VAMP has diverged")]


@pytest.fixture
def problem():
    A, x = vt.random_matrix(96, 32), vt.sparse_signal((192, 32), 2)
    net = vt.GLMVAMP(
        A, vt.BernoulliGaussian(0.7), vt.Probit(1e-4, 0.001), 3, init="prior", learn=True
    )
    return net, x, vt.Probit(1e-4, 0.05).sample(x @ A.T)


FORMS = {
    "pairs": TensorDataset,
    "pairs, y first": lambda x, y: TensorDataset(y, x),
    "images and bools": lambda x, y: TensorDataset(x.double().view(-1, 4, 8), y > 0),
    "y": lambda x, y: y,
    "y in a list": lambda x, y: TensorDataset(y),
    "dicts": lambda x, y: [{"x": a, "y": b, "name": "a"} for a, b in zip(x, y, strict=True)],
}


@pytest.mark.parametrize("form", FORMS)
def test_any_loader_trains_and_predicts(form, problem):
    net, x, y = problem
    before, loader = mean_db(vt.debiased_nmse(net(y), x)), DataLoader(FORMS[form](x, y), 16)
    module = VAMPModule(net=net, lr=0.2)
    quiet_trainer(max_epochs=2).fit(module, loader)
    assert mean_db(vt.debiased_nmse(net(y), x)) < before - 2
    assert relative(torch.cat(quiet_trainer().predict(module, loader)), net(y)) < 1e-3


@pytest.mark.parametrize("keys", ["xy", "y"])
def test_a_mask_is_used_at_every_stage(keys, problem):
    net, x, y = problem
    mask = torch.rand(y.shape) < 0.8
    columns = {"x": x, "y": y.where(mask, torch.nan)}
    loader = DataLoader(
        [{"mask": mask[k]} | {key: columns[key][k] for key in keys} for k in range(32)], 16
    )
    module, trainer = VAMPModule(net=net), quiet_trainer(max_epochs=1)
    trainer.fit(module, loader, loader)
    assert relative(torch.cat(trainer.predict(module, loader)), net(y, mask=mask)[:32]) < 1e-3


def test_each_validation_loader_has_its_own_figure(problem):
    net, x, y = problem
    loaders = [DataLoader(TensorDataset(*each), 64) for each in ((x, y), (x.roll(1, 0), y), (y,))]
    trainer = quiet_trainer(max_epochs=1)
    trainer.fit(VAMPModule(net=net), loaders[0], loaders)
    logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
    assert logged["validation_db"] == pytest.approx(mean_db(vt.debiased_nmse(net(y), x)), abs=0.01)
    assert (
        logged["validation_db/dataloader_idx_1"] > -1
        and logged["validation_nats/dataloader_idx_2"] > 0
    )


def test_a_checkpoint_of_ones_own_network_opens_and_resumes(problem, tmp_path):
    net, x, y = problem
    loader, trainer = DataLoader(TensorDataset(x, y), 64), quiet_trainer(max_epochs=1)
    trainer.fit(VAMPModule(net=net), loader)
    trainer.save_checkpoint(path := tmp_path / "run.ckpt")
    loaded = VAMPModule.load_from_checkpoint(path)
    assert torch.equal(loaded(y), net(y)) and torch.equal(vt.load(path)(y), net(y))
    quiet_trainer(max_epochs=2).fit(loaded, loader, ckpt_path=path)
    assert not torch.equal(loaded(y), net(y))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda net, x, y: VAMPModule(net=net, iterations=7), "ignore iterations"),
        (lambda net, x, y: VAMPModule(net=net.prior), "must be a GLMVAMP"),
        (lambda net, x, y: DataLoader(TensorDataset(x, y, y)), "3 parts"),
        (lambda net, x, y: DataLoader([{"bits": y[0]}]), "has the keys"),
        (lambda net, x, y: DataLoader(TensorDataset(x[:, :5], y)), "pair must be"),
    ],
)
def test_bad_input_is_named(call, cause, problem):
    with pytest.raises((ValueError, TypeError), match=cause):
        quiet_trainer(max_epochs=1).fit(VAMPModule(net=problem[0]), call(*problem))


@pytest.mark.parametrize(
    "wrap", [torch.clone, torch.Tensor.numpy, vt.Dense, torch.Tensor.to_sparse]
)
def test_the_data_takes_tensors(wrap):
    A, x = torch.randn(12, 6), torch.randn(20, 6)
    batch = data.MeasurementData(wrap(A), x, channel=vt.AWGN(0.0)).batch("test", 0, 1)
    assert relative(batch.y, batch.x @ A.T) < 1e-5
    assert not data.MeasurementData(wrap(A), (None, x @ A.T)).ground_truth


@pytest.mark.parametrize("stage", ["fit", "test", "predict", "from a checkpoint"])
def test_data_of_another_matrix_is_refused_until_the_weights_are_carried_over(stage, tmp_path):
    module, trainer, other = (
        VAMPModule(iterations=3),
        quiet_trainer(max_epochs=1),
        small_data(seed=5, test_size=50),
    )
    trainer.fit(module, small_data())
    trainer.save_checkpoint(path := tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match="with_operator"):
        if stage == "from a checkpoint":
            quiet_trainer().test(VAMPModule(iterations=3), other, ckpt_path=path)
        else:
            getattr(quiet_trainer(max_epochs=1), stage)(module, datamodule=other)
    old, y = module.net, other.fixed_batches("test")[0].y
    module.net = old.with_operator(other.operator)
    assert torch.equal(quiet_trainer().predict(module, datamodule=other)[0], old(y, other.operator))
    assert module.net.prior is not old.prior and old.operator is not other.operator


def test_the_learning_rate_finder_runs_on(tmp_path):
    tuner = Tuner(quiet_trainer(max_epochs=1, default_root_dir=tmp_path))
    data = small_data(steps_per_epoch=30, batch_size=16)
    found = tuner.lr_find(VAMPModule(iterations=3), datamodule=data, num_training=24)
    assert len(found.results["lr"]) > 12 and found.suggestion() is not None


def test_moving_a_batch_leaves_the_cached_matrices_alone():
    problem = small_data(fresh_matrix=True)
    batch = VAMPModule().transfer_batch_to_device(
        next(iter(problem.val_dataloader())), torch.device("meta"), 0
    )
    assert batch["operator"].device.type == "meta"
    assert problem.fixed_batches("validation")[0].operator.device.type == "cpu"


PROGRAM = """
import lightning, torch, vamp_torch as vt
from torch.utils.data import DataLoader, TensorDataset
from vamp_training.module import VAMPModule

torch.manual_seed(0)
A, x = vt.random_matrix(48, 16), vt.sparse_signal((32, 16), 2)
y = (x @ A.T).sign()
module = VAMPModule(net=vt.GLMVAMP(A, vt.BernoulliGaussian(0.5), vt.Probit(1e-3), 2, learn=True))
trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1)
loader = DataLoader(TensorDataset(x, y), 4)
trainer.fit(module, loader, loader)
found = torch.cat(trainer.predict(module, loader))
wanted = module.net(y)[trainer.global_rank :: 2].detach()
torch.save((found, wanted, module.state_dict()), f"rank_{trainer.global_rank}.pt")
"""


def test_fit_and_predict_on_two_processes(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    options = {"cwd": tmp_path, "env": os.environ | {"MASTER_ADDR": "127.0.0.1"}, "timeout": 300}
    subprocess.run([sys.executable, "program.py"], check=True, **options)
    first, second = (torch.load(tmp_path / f"rank_{rank}.pt") for rank in (0, 1))
    assert relative(*first[:2]) < 1e-4 and relative(*second[:2]) < 1e-4
    torch.testing.assert_close(first[2], second[2], rtol=0, atol=0)
    assert first[2]["net.prior.raw_rate"] != 0
