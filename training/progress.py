"""How a run shows its progress."""

import contextlib
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar

_LOGGERS = "lightning.pytorch", "lightning.fabric"
_NOISE = (
    ".*Checkpoint directory",
    ".*The dirpath has changed",
    ".*callbacks used to create the checkpoint",
    ".*is smaller than the logging interval",
    ".*does not have many workers",
    ".*args parameter is intended",
    ".*LeafSpec",
)


def hush_lightning() -> None:
    """Drop Lightning's greetings, and its advice that does not apply here."""
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    for noise in _NOISE:
        warnings.filterwarnings("ignore", noise)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """The same for a while, within a user's program."""
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    try:
        with warnings.catch_warnings():
            hush_lightning()
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def listed(given: Any) -> list[Any]:
    """A Trainer's callbacks, loggers or plugins, as a list."""
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, list) else [given]


class EpochLines(ProgressBar):
    """One line an epoch, for a log file, in which a redrawn bar would be clutter."""

    is_enabled = True

    def enable(self) -> None:
        self.is_enabled = True

    def disable(self) -> None:
        self.is_enabled = False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.start = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.is_enabled:
            values = "".join(f", {k} = {v:.4g}" for k, v in trainer.progress_bar_metrics.items())
            seconds = time.monotonic() - self.start
            print(f"Epoch {trainer.current_epoch + 1}, {seconds:.0f} s{values}", flush=True)


def progress_callback() -> ProgressBar:
    is_watched = sys.stdout.isatty() or "ipykernel" in sys.modules
    return TQDMProgressBar(refresh_rate=5) if is_watched else EpochLines()
