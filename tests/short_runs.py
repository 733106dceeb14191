"""Short seeded runs. Release 0.4 stopped each after its first epoch, and stored the checkpoint."""

import lightning
import torch

import vamp_torch as vt
from vamp_training import data
from vamp_training.module import VAMPModule

EPOCHS, STEPS = 3, 2


def walks(count=80):
    return torch.randn(count, 16, generator=torch.Generator().manual_seed(0)).cumsum(-1)


def problem(**options):
    sizes = {"batch_size": 4, "steps_per_epoch": STEPS, "validation_size": 4, "test_size": 4}
    return data.MeasurementData(data.RandomMatrix(24, 16), walks(), **sizes, **options)


def module(prior, **options):
    usual = {"iterations": 2, "tied": True, "init": "prior", "damping": 0.8, "weight_lr": 1e-3}
    return VAMPModule(prior, **usual | options)


def with_x():
    mixture = vt.LowRankMixture.from_signals(walks(), 2, 2)
    learn = "prior", "channel", "corrections"
    return module(mixture, error="mse", learn=learn, rescale=True), problem(sensor=data.Sensor(2))


def without_x():
    return module(vt.BernoulliGaussian(0.5)), problem(ground_truth=False)


def pretraining():
    prior = vt.NeuralPrior((16,), hidden=4, generator=torch.Generator().manual_seed(0))
    return module(prior, error="mse", pretrain_steps=STEPS + 1), problem(sensor=data.Sensor(None))


RUNS = {run.__name__: run for run in (with_x, without_x, pretraining)}


class Logged(lightning.Callback):
    """Every figure that the module has logged, after each step and each validation."""

    def __init__(self):
        self.rows = []

    def on_validation_end(self, trainer, *_):
        self.rows.append({name: float(value) for name, value in trainer.callback_metrics.items()})

    on_train_batch_end = on_validation_end


def on_blocks():
    """Release 0.5 stored this one."""
    generator = torch.Generator().manual_seed(0)
    A = vt.Blocks(torch.randn(6, 8, generator=generator) / 3, 16, 8)
    prior = vt.StationaryPrior((16,), hidden=2, generator=generator)
    sizes = {"batch_size": 4, "steps_per_epoch": STEPS, "validation_size": 4, "test_size": 4}
    signals = data.MeasurementData(A, walks(), data.Sensor(None), **sizes)
    return module(prior, error="mse", precisions="block", learn=("prior", "corrections")), signals
