"""A step reads nothing back, and replayed steps train as ordinary ones do."""

import logging

import lightning
import pytest
import short_runs
import torch
from helpers import Reads, quiet_trainer, relative
from replaying import counted_graphs
from torch.utils.data import DataLoader
from training_helpers import small_data

import vamp_torch as vt
from vamp_torch.engine import graphs
from vamp_training import data, steps
from vamp_training.data.on_device import DeviceDraws
from vamp_training.module import VAMPModule

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]


def sparse(**options):
    return VAMPModule(vt.BernoulliGaussian(0.2), iterations=3, **options), small_data()


def denoising_too():
    module, problem = short_runs.pretraining()
    module.keeps_denoising, module.drifted_share = True, 0.3
    return module, problem


RUNS = short_runs.RUNS | {
    "sparse": sparse,
    "growing": lambda: sparse(grow_every=4, all_layers=True),
    "denoising too": denoising_too,
}


class Watched(lightning.Callback):
    """The gradients and the logs. It reads nothing while the run lasts."""

    def __init__(self):
        self.gradients, self.logged = [], []

    def on_train_start(self, trainer, _):
        # Adam would make whole steps of the gradients that are zero but for rounding.
        for group in trainer.optimizers[0].param_groups:
            group["eps"] = 1e-3

    def on_before_optimizer_step(self, trainer, module, _):
        self.gradients += [
            p.grad.flatten().clone() for p in module.parameters() if p.grad is not None
        ]

    def on_train_batch_end(self, trainer, *_):
        self.logged += trainer.callback_metrics.values()

    def is_like(self, other):
        pairs = (
            (torch.cat, self.gradients, other.gradients),
            (torch.stack, self.logged, other.logged),
        )
        return all(relative(join(a), join(b)) < 1e-3 for join, a, b in pairs)


def trained(run, device, **options):
    torch.manual_seed(0)
    (module, problem), logged = run(), Watched()
    problem.steps_per_epoch, module.checks_at_end = 6, False
    options = {"max_epochs": 2, "gradient_clip_val": 1.0, "accelerator": device.type} | options
    path, callbacks = options.pop("ckpt_path", None), [logged, *options.pop("callbacks", ())]
    quiet_trainer(callbacks=callbacks, **options).fit(module, problem, ckpt_path=path)
    return torch.nn.utils.parameters_to_vector(module.parameters()), logged


@pytest.mark.parametrize("accumulated", [1, 3])
@pytest.mark.parametrize("name", RUNS)
def test_replayed_steps_give_the_losses_and_gradients_of_ordinary_ones(
    name, accumulated, device, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(graphs, "card_of", lambda _: None)
        _, wanted = trained(RUNS[name], device, accumulate_grad_batches=accumulated)
    counts = counted_graphs(device, monkeypatch)
    _, found = trained(RUNS[name], device, accumulate_grad_batches=accumulated)
    assert counts.replays >= 9 and found.is_like(wanted)


def test_a_resumed_run_is_exact(device, monkeypatch, tmp_path):
    class Saving(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.save_checkpoint(tmp_path / f"{trainer.current_epoch}.ckpt")

    counted_graphs(device, monkeypatch)
    whole, _ = trained(short_runs.without_x, device, callbacks=[Saving()], max_epochs=3)
    resumed, _ = trained(short_runs.without_x, device, ckpt_path=tmp_path / "0.ckpt", max_epochs=3)
    assert torch.equal(resumed, whole)


def test_a_long_run_is_compiled_and_leaves_the_network_as_it_was(device, monkeypatch):
    compile_, asked = torch.compile, []
    _, wanted = trained(short_runs.with_x, device)
    counts = counted_graphs(device, monkeypatch)
    backend = {} if device.type == "cuda" else {"backend": "eager", "options": None}
    monkeypatch.setattr(steps, "_STEPS_THAT_REPAY_COMPILING", 12)
    monkeypatch.setattr(
        torch, "compile", lambda call, **how: asked.append(call) or compile_(call, **how | backend)
    )
    module, problem = short_runs.with_x()
    assert trained(lambda: (module, problem), device)[1].is_like(wanted)
    assert asked and counts.replays == 11 and module.net._compiled is None


class Doubling(VAMPModule):
    def forward(self, y, operator=None, **options):
        return 2 * super().forward(y, operator, **options)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (lambda: (sparse()[0], small_data(fresh_matrix=True)), "its own operator"),
        (lambda: (Doubling(iterations=2), small_data()), "own forward"),
        (short_runs.on_blocks, None),
    ],
)
def test_what_cannot_be_captured_trains_and_the_log_says_why(
    run, cause, device, monkeypatch, caplog
):
    counts = counted_graphs(device, monkeypatch)
    with caplog.at_level(logging.WARNING, "vamp_torch"):
        weights, _ = trained(run, device)
    assert weights.isfinite().all()
    assert counts.replays == 11 if cause is None else counts.replays == 0 and cause in caplog.text
    assert len(caplog.records) == (cause is not None)


def test_a_tensor_outside_the_module_keeps_its_gradient(device, monkeypatch):
    gain = torch.ones((), device=device, requires_grad=True)

    class Scaled(vt.Gaussian):
        def forward(self, r, precision):
            mean, variance = super().forward(r, precision)
            return gain * mean, variance

    counted_graphs(device, monkeypatch)
    trained(lambda: (VAMPModule(Scaled(), iterations=2, error="mse"), small_data()), device)
    assert gain.grad != 0


@pytest.mark.parametrize("name", RUNS)
def test_no_step_between_two_logs_reads_the_device(name, device):
    class Counting(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            counts.append(Reads().__enter__())

        def on_train_batch_end(self, trainer, *_):
            counts[-1].__exit__(None, None, None)

    counts = []
    trained(RUNS[name], torch.device("cpu"), callbacks=[Counting()], max_epochs=1)
    assert [each.count for each in counts[1:]] == [0] * 5


@pytest.mark.parametrize("fault", ["y", "x"])
def test_a_bad_batch_changes_no_weight_and_is_named_before_anything_is_saved(
    fault, device, monkeypatch, tmp_path
):
    counted_graphs(device, monkeypatch)
    module, problem = sparse()
    module = VAMPModule(net=module.untrained(problem))
    items = [problem.training_item(step, 0) for step in range(8)]
    items[4][fault][1] *= 3 * (fault == "y")
    saving = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=6)
    options = {"callbacks": [saving], "enable_checkpointing": True, "accelerator": device.type}
    with pytest.raises(ValueError, match="±1" if fault == "y" else "all zeros"):
        quiet_trainer(max_epochs=1, **options).fit(module, DataLoader(items, batch_size=None))
    assert not list(tmp_path.iterdir()) and all(p.isfinite().all() for p in module.parameters())


@pytest.mark.parametrize(
    "signals", [data.SparseSignals(2), data.BlockSparse(2, 4), short_runs.walks()], ids=type
)
def test_batches_on_the_device_repeat_read_nothing_and_follow_the_model(signals, device):
    problem = small_data(signals=signals, sensor=data.Sensor(None, snr_db=20))
    draws = DeviceDraws.of(problem, device)
    with Reads() as reads:
        first, again, other = (draws.batch(500, key) for key in (0, 0, 1))
    assert reads.count == 0 and first["y"].device.type == device.type
    assert first["y"].equal(again["y"]) and not first["x"].equal(other["x"])
    x, usual = first["x"].cpu(), problem.batch("train", 0, 500)
    assert x.square().mean() / usual.x.square().mean() == pytest.approx(1, abs=0.25)
    noise = first["y"].cpu() - problem.operator(x)
    assert float(noise.var() / usual.channel.noise_var.detach()) == pytest.approx(1, abs=0.05)
    assert DeviceDraws.of(small_data(sensor=data.Sensor(snr_db=(10, 30))), device) is None
