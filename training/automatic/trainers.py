"""A Trainer for each run of `fit`. The user's keywords serve them all, and none sees another."""

import copy
import os
import signal
import threading
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import SLURMEnvironment

from vamp_torch.engine.graphs import is_preview

from ..checkpoints import EndOnBest, matrices_differ, matrix_product
from ..data import MeasurementData
from ..data.draws import seed_for
from ..fitting import accelerator_for
from ..progress import listed, progress_callback

_ALONE = (
    "This is one of several processes, but each trains by itself, and only the first writes. To "
    "train them together, pass devices= and num_nodes=."
)


class _SameInEveryProcess(Callback):
    """Each process runs the user's script again, so an unseeded A or x differs among them."""

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        data, strategy = trainer.datamodule, trainer.strategy  # type: ignore[attr-defined]
        if trainer.world_size == 1:
            return
        problem, product = data.problem(), matrix_product(data.operator)
        of_first = strategy.broadcast((problem, product))
        is_same = problem == of_first[0] and not matrices_differ(product, of_first[1])
        if not strategy.reduce_boolean_decision(is_same):
            raise ValueError(
                "The processes have different matrices, signals or channels. Each runs your script "
                "again, so call torch.manual_seed before you draw them, or read them from files."
            )


class Trainers:
    """`given` holds the user's keywords of the Trainer, which win over those set here."""

    def __init__(self, given: dict[str, Any], epochs: int) -> None:
        self.given, self.epochs, self.callbacks = given, epochs, listed(given.get("callbacks"))
        self.shows_progress = given.get("enable_progress_bar") is not False
        self.is_first_process = _launched_rank() == 0
        self.is_interrupted = False
        self._first_states = [copy.deepcopy(each.state_dict()) for each in self.callbacks]
        self._runs = 0

    @property
    def lone_gpu(self) -> torch.device | None:
        """The GPU of a run in one process. Several may fork, which CUDA in use forbids."""
        is_cuda = accelerator_for(self.given.get("accelerator", "auto")) in ("cuda", "gpu")
        is_alone = self.given.get("devices", 1) == 1 and "strategy" not in self.given
        return torch.device("cuda", 0) if is_cuda and is_alone and is_preview() else None

    def run(self, module: Any, data: MeasurementData, steps: int, title: str) -> None:
        """Train, and leave the best weights in the module, even after an interrupt."""
        best, handler = EndOnBest(), signal.getsignal(signal.SIGINT)
        trainer = Trainer(**self._options(module, data, steps, best))
        if trainer.world_size == 1 and _launched_rank() > 0:
            warnings.warn(_ALONE, stacklevel=2)
        self.is_first_process = self.is_first_process and trainer.is_global_zero
        if self.shows_progress and self.is_first_process:
            print(title, flush=True)
        try:
            trainer.fit(module, datamodule=data)
        except SystemExit as stop:  # Lightning exits on an interrupt, and ignores any further one.
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)
            self.is_interrupted = True
            best.on_fit_end(trainer, module)

    def _options(
        self, module: Any, data: MeasurementData, steps: int, best: EndOnBest
    ) -> dict[str, Any]:
        for callback, state in zip(self.callbacks, self._first_states, strict=True):
            if state and self._runs:
                callback.load_state_dict(copy.deepcopy(state))
        self._runs += 1
        callbacks = [best, _SameInEveryProcess(), *self.callbacks]
        if self.shows_progress and not any(isinstance(each, ProgressBar) for each in callbacks):
            callbacks.append(progress_callback())
        options: dict[str, Any] = {
            "accelerator": "auto",
            "devices": 1,
            "max_epochs": self.epochs,
            "max_steps": steps,
            "gradient_clip_val": 1.0,
            "num_sanity_val_steps": 0,
            "logger": False,
            "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
            "enable_model_summary": False,
        } | self.given
        options |= {"accelerator": accelerator_for(options["accelerator"]), "callbacks": callbacks}
        if "strategy" in options:  # A Trainer keeps its own parts in the strategy.
            options["strategy"] = copy.deepcopy(options["strategy"])
        if SLURMEnvironment.detect():  # A requeued job resumes any checkpoint in this folder.
            root = Path(options.get("default_root_dir") or ".")
            options["default_root_dir"] = root / _name_of(self._runs, module, data, steps)
        return options


def _launched_rank() -> int:
    """This process's place among those that torchrun or SLURM has started."""
    return int(os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or 0)


def _name_of(number: int, module: Any, data: MeasurementData, steps: int) -> str:
    """The same for a run and for its repetition in a requeued job, and for no other."""
    shapes = [(name, tuple(each.shape)) for name, each in module.net.state_dict().items()]
    size = f"{torch.linalg.vector_norm(matrix_product(data.operator)):.3g}"
    return f"fit-{seed_for(data.problem(), size, shapes, steps) % 16**8:08x}-{number}"
