"""The time of a whole training step, as `vamp fit` takes it."""

import copy
import time
import warnings
from typing import Any

import torch
from lightning import Callback, Trainer

import vamp_torch as vt
from vamp_training.data import MeasurementData
from vamp_training.module import VAMPModule
from vamp_training.progress import quiet_lightning

_FIRST_STEPS = 3  # On a GPU, the step is captured in these.


class _Clock(Callback):
    def __init__(self, steps: int) -> None:
        self.steps, self.times = steps, list[float]()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step - _FIRST_STEPS in (0, self.steps):
            if module.device.type != "cpu":
                torch.accelerator.synchronize(module.device)
            self.times.append(time.perf_counter())


def seconds_a_step(net: vt.GLMVAMP, steps: int) -> float:
    """With 64 fresh one-bit signals for each step, clipping, Adam and the log."""
    device, clock, module = net.operator.device, _Clock(steps), VAMPModule(net=net, lr=1e-6)
    module.checks_at_end = False
    operator = copy.deepcopy(net.operator).cpu()
    data = MeasurementData(operator, batch_size=64, steps_per_epoch=_FIRST_STEPS + steps)
    with (
        quiet_lightning(),
        warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning),
    ):
        Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=1,
            limit_val_batches=0,
            gradient_clip_val=1.0,
            callbacks=[clock],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(module, data)
    return (clock.times[1] - clock.times[0]) / steps
