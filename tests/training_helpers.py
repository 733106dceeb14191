"""Small problems, and ways to run and to watch their training."""

import os
import subprocess
import sys

import lightning
import pytest
from helpers import ROOT, STORED, VAMP

import vamp_torch as vt
from vamp_training import data as sources

# For tests of other matters, which give `fit` a poor prior or only a few steps.
may_be_behind = pytest.mark.filterwarnings("ignore:The best network is .* behind the")
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "accelerator": "cpu",
}


def small_data(**options):
    options = {"batch_size": 4, "steps_per_epoch": 3, "validation_size": 8, **options}
    options.setdefault("signals", sources.SparseSignals(2))
    return sources.MeasurementData(sources.RandomMatrix(64, 16), **options)


def fit_arguments(folder, *overrides):
    return ["--config", str(STORED / "config.yaml"), "--out", str(folder), *overrides]


def weights(path):
    return vt.load(path).state_dict()


def in_subprocess(arguments, **options):
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(
            [str(ROOT / "tests"), *filter(None, [os.getenv("PYTHONPATH")])]
        ),
        "MASTER_ADDR": "127.0.0.1",
    }
    command = [sys.executable, VAMP, "fit", *arguments]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=300, **options
    )


class Seen(lightning.Callback):
    def __init__(self):
        self.train, self.validation = [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.train.append(batch["x"].sum().item())

    def on_validation_batch_start(self, trainer, module, batch, index):
        self.validation.append(batch["x"].sum().item())
