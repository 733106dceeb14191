"""`fit` with a user's own callbacks and strategy, under an interrupt, and on a cluster."""

import signal
import subprocess
import sys
import warnings
from pathlib import Path

import lightning
import pytest
import torch
from helpers import mean_db
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.strategies import SingleDeviceStrategy
from training_helpers import may_be_behind

import vamp_torch as vt
import vamp_training
from vamp_training.automatic import starts

pytestmark = [pytest.mark.host, may_be_behind]
A = torch.randn(12, 16, generator=torch.Generator().manual_seed(1)) / 4
WALKS = torch.randn(150, 16, generator=torch.Generator().manual_seed(2)).cumsum(-1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(starts, "_MIXTURES", [(1, 8)])


def fit(x=WALKS, **options):
    """By default there are two runs: as a denoiser, and through the layers."""
    usual = {"effort": 0.005, "iterations": 3, "out": None, "enable_progress_bar": False}
    usual |= {"channel": vt.AWGN(0.01), "prior": vt.NeuralPrior((16,), hidden=2)}
    return vamp_training.fit(A, x, **usual | options)


class On(lightning.Callback):
    def __init__(self, **hooks):
        vars(self).update(hooks)


def test_callbacks_start_each_run_afresh_and_checkpoints_open():
    stopping, starts = EarlyStopping("validation_db", patience=9), []
    watch = On(on_train_start=lambda *_: starts.append(float(stopping.best_score)))
    net = fit(callbacks=[stopping, watch, ModelCheckpoint("kept")])
    assert starts == [torch.inf] * 2 and stopping.best_score < torch.inf
    kept = [vt.load(path) for path in Path("kept").glob("*.ckpt")]
    assert len(kept) == 2 and all(type(each.prior) is type(net.prior) for each in kept)


def test_a_strategy_object_and_double_precision():
    net = fit(strategy=SingleDeviceStrategy("cpu"), accelerator="cpu", precision="64-true")
    assert net(torch.ones(3, 12) @ A @ A.T).dtype == torch.float32


@pytest.mark.parametrize("during", ["training", "the search"])
def test_an_interrupt_gives_the_best_so_far(during, monkeypatch):
    steps, handler = [], signal.getsignal(signal.SIGINT)

    def interrupt(*_):
        steps.append(1)
        raise KeyboardInterrupt

    if during == "the search":
        monkeypatch.setattr(starts, "KINDS", (starts.mixtures, interrupt))
    with pytest.warns(UserWarning, match="interrupted"):
        net = fit(prior=None, shape=(16,), callbacks=[On(on_train_batch_end=interrupt)])
    assert len(steps) == 1 and signal.getsignal(signal.SIGINT) is handler
    assert mean_db(vt.nmse(net(WALKS @ A.T), WALKS).median()) < -12


def test_a_requeued_job_resumes_its_own_run_and_no_other(monkeypatch):
    for name, value in {
        "NTASKS": 1,
        "JOB_NAME": "a",
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))

    def first_steps(x):
        def preempt(trainer, module, *_):
            if not module.pretrain_steps and trainer.global_step == 2:
                trainer.save_checkpoint(Path(trainer.default_root_dir, "hpc_ckpt_1.ckpt"))

        found = []
        note = On(on_train_start=lambda trainer, _: found.append(trainer.global_step))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before")
            fit(x, callbacks=[note, On(on_train_batch_end=preempt)])
        return found

    assert [first_steps(x) for x in (WALKS, 2 * WALKS, WALKS)] == [[0, 0], [0, 0], [0, 2]]


def test_a_later_process_that_trains_alone_says_so_and_writes_nothing(monkeypatch):
    monkeypatch.setenv("RANK", "1")
    with pytest.warns(UserWarning, match="pass devices="):
        fit(prior=vt.Gaussian(var=8.0), out="runs")
    assert not list(Path("runs").iterdir())


def test_processes_with_different_matrices_are_refused():
    Path("script.py").write_text(
        "import torch, vamp_torch as vt, vamp_training\n"
        "A, x = torch.randn(6, 4), torch.ones(50, 4).cumsum(0)\n"
        "how = dict(accelerator='cpu', devices=2, out=None)\n"
        "vamp_training.fit(A, x, channel=vt.AWGN(0.1), prior=vt.Gaussian(), **how)\n"
    )
    run = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=300)
    assert "different matrices" in run.stderr and "Kept" not in run.stdout


def test_batches_are_drawn_on_the_cpu_whatever_the_default_device():
    data = vamp_training.data.MeasurementData(A, WALKS, channel=vt.AWGN(0.1))
    with torch.device("meta"):
        drawn = data.batch("train", 0, 4)
    assert torch.equal(drawn.y, data.batch("train", 0, 4).y)


def test_radio_channels_leave_sionnas_seed(monkeypatch):
    from sionna.phy import config

    monkeypatch.setattr(config, "seed", 7)
    data = vamp_training.data
    data.MeasurementData(data.Pilots(2), data.RadioChannels(count=10))
    assert config.seed == 7
