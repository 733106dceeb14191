"""A training run, configured by LightningCLI."""

import contextlib
import os
from argparse import ArgumentError
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import set_parsing_settings
from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger

from vamp_torch.io.files import require_folder
from vamp_torch.support.checks import require_choice

from .checkpoints import KeepBest, KeepLast, SafeCheckpoints, read_checkpoint, require_same_problem
from .data import MeasurementData
from .data.mimo import LinkData
from .detection import DetectorModule
from .losses import errors_on as errors_on
from .module import VAMPModule
from .progress import hush_lightning, listed, progress_callback
from .shipped import config_path, flags_and_values

_FOLDER_VARIABLE = "VAMP_RUN_FOLDER"
_TASKS: dict[str, tuple[Any, Any]] = {
    "recovery": (VAMPModule, MeasurementData),
    "detection": (DetectorModule, LinkData),
    "automatic": (VAMPModule, MeasurementData),  # Their arguments go to `fit`.
}
_SHORT_FLAGS = {
    "--matrix": ("matrix", "MatrixFile", "path"),
    "--measurements": ("signals", "SignalFiles", "y"),
    "--signals": ("signals", "SignalFiles", "x"),
}


class Experiment(LightningCLI):
    """The model, the data and the trainer of a config, built but not yet run."""

    model: Any
    datamodule: Any

    def __init__(self, arguments: Sequence[str]) -> None:
        hush_lightning()
        self.spelled = _spelled_out(arguments)
        # A config may then build only the kind of class that an argument is declared to take, and
        # import nothing on the parser's own list, such as os.system.
        set_parsing_settings(import_path_denylist=[], instantiate_subclass_spec_in_any=False)
        try:
            super().__init__(
                *_TASKS[_task(self.spelled)],
                args=self.spelled,
                run=False,
                load_from_checkpoint_support=False,  # A checkpoint never chooses a class.
                auto_configure_optimizers=False,
                seed_everything_default=0,
                parser_kwargs={"exit_on_error": False, "prog": "vamp fit"},
                trainer_defaults={
                    "max_epochs": 8,
                    "devices": 1,
                    "gradient_clip_val": 1.0,
                    "log_every_n_steps": 10,
                    "num_sanity_val_steps": 0,
                    "enable_model_summary": False,
                },
            )
        except ArgumentError as error:
            raise ValueError(f"Bad configuration: {error}") from None

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--out", type=str, default="runs/fit", help="Runs go below this.")
        parser.add_argument(
            "--task", choices=list(_TASKS), default="recovery", help="What to train."
        )
        parser.epilog = (
            "To choose and train the best network for your signals: vamp fit --matrix FILE "
            "--signals FILE. To learn from recordings alone: vamp fit --matrix FILE "
            "--measurements FILE"
        )
        parser.add_argument(
            "--shape", type=int, nargs="+", help="With files of signals: that of one, as in 28 28."
        )
        parser.add_argument(
            "--effort", type=float, default=1.0, help="With such files: it multiplies the steps."
        )
        parser.add_argument("--resume", "--ckpt_path", type=str | None, help="A run's last.ckpt.")

    def instantiate_trainer(self, **options: Any) -> Trainer:
        settings = self.config_init["trainer"]
        settings["accelerator"] = accelerator_for(settings["accelerator"])
        logger = CSVLogger(self.config["out"], name="")
        # DDP starts the other processes after the first has made the folder.
        if os.environ.get("LOCAL_RANK", "0") != "0" and _FOLDER_VARIABLE in os.environ:
            logger = CSVLogger(self.config["out"], name="", version=os.environ[_FOLDER_VARIABLE])
        self.folder, self.keep_best = Path(logger.log_dir), KeepBest()
        callbacks: list[Any] = [self.keep_best, *listed(settings["callbacks"])]
        if settings["enable_checkpointing"] is not False:
            callbacks.append(KeepLast(self.folder))
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if settings["enable_progress_bar"] is not False and not has_bar:
            callbacks.append(progress_callback())
        settings["callbacks"] = callbacks
        settings["logger"] = [logger, *listed(settings["logger"])]
        settings["plugins"] = [SafeCheckpoints(), *listed(settings["plugins"])]
        return super().instantiate_trainer(**options)

    def train(self) -> Any:
        """Fit, and return the best network."""
        data, resume = self.datamodule, self.config["resume"]
        if self.config["shape"] or self.config["effort"] != 1:
            raise ValueError("--shape and --effort go with --signals or --measurements.")
        self.model.net = self.model.untrained(data)
        if resume is not None:
            require_same_problem(read_checkpoint(resume), data, self.model.net)
        require_folder(self.config["out"])
        if self.trainer.is_global_zero:
            self.folder.mkdir()  # It fails if another run has just taken the same number.
            os.environ[_FOLDER_VARIABLE] = self.folder.name
            print(f"Training on {self.trainer.strategy.root_device}, in {self.folder}.", flush=True)
        self.trainer.fit(self.model, datamodule=data, ckpt_path=resume)
        if self.keep_best.path is None:
            self.keep_best.read_back(self.folder / "best.pt")
        return self.keep_best.best(self.model.net).cpu().float()


def accelerator_for(asked: Any) -> Any:
    if asked in ("cuda", "gpu") and not torch.accelerator.is_available():
        raise ValueError("CUDA was asked for, but no GPU is available: set accelerator to cpu.")
    if asked == "auto":  # Lightning would take MPS, on which nothing here has run.
        return "cuda" if torch.cuda.is_available() else "cpu"
    return asked


def _spelled_out(arguments: Sequence[str]) -> list[str]:
    """The arguments, with shipped configs and the short flags as the parser knows them."""
    result: list[str] = []
    words = iter(arguments)
    for word in words:
        flag, equals, value = word.partition("=")
        if flag not in ("--config", "-c", *_SHORT_FLAGS):
            result.append(word)
        elif not (value := value if equals else next(words, "")):
            raise ValueError(f"{flag} needs a file.")
        elif flag in _SHORT_FLAGS:
            key, kind, argument = _SHORT_FLAGS[flag]
            result += [f"--data.{key}={kind}", f"--data.{key}.{argument}={value}"]
            result += ["--task=automatic"] * (flag == "--signals")
        else:
            result += ["--config", config_path(value)]
    flags = {word.partition("=")[0] for word in arguments}
    is_search = "--measurements" in flags and bool(flags & {"--shape", "--effort"})
    return result + ["--task=automatic"] * is_search


def is_automatic(arguments: Sequence[str]) -> bool:
    return _task(_spelled_out(arguments)) == "automatic"


def _task(arguments: Sequence[str]) -> str:
    """The task that the arguments or their config files name, which decides the other keys."""
    task = "recovery"
    for flag, value in flags_and_values(arguments):
        if flag == "--task":
            task = value
        elif flag == "--config":
            with contextlib.suppress(
                yaml.YAMLError, AttributeError, ValueError
            ):  # The parser tells.
                task = yaml.safe_load(Path(value).read_bytes()).get("task", task)
    return require_choice("task", task, tuple(_TASKS))
