"""Checks of what the commands will write, made before the long work; and printed tables."""

import importlib.util
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import vamp_torch as vt
from vamp_torch.io.files import require_folder
from vamp_training.showing import table

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def require_output(path: str, suffixes: Sequence[str], overwrite: bool) -> None:
    target = Path(path)
    if target.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: end its name with one of {', '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise OSError(f"Cannot write {path}: it is a folder, a device or read-only.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: pass --overwrite, or choose another name.")
    require_folder(target.parent)


def require_extra(module: str, extra: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ImportError(f'{purpose} needs the {extra} extra: pip install ".[{extra}]".')


def load_model(path: str, kind: type, **options: Any) -> Any:
    model = vt.load(path, **options)
    if not isinstance(model, kind):
        raise ValueError(
            f"{path} holds a {type(model).__name__}, but this needs a {kind.__name__}."
        )
    return model


def require_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"Unknown device {name!r}: use cpu, cuda or cuda:N.") from None
    present = torch.accelerator.current_accelerator(check_available=True)
    if device.type != "cpu" and (
        present is None
        or present.type != device.type
        or (device.index or 0) >= torch.accelerator.device_count()
    ):
        label = "CUDA device" if device.type == "cuda" else "device"
        raise ValueError(f"The {label} {name!r} is not available here: use --device cpu.")
    return device


def print_table(rows: Iterable[Sequence[str]]) -> list[Sequence[str]]:
    """Print rows that are slow to come, with a word on stderr as each is done."""
    done: list[Sequence[str]] = []
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        for row in rows:
            if done:
                print(f"  done: {row[0]}", file=sys.stderr, flush=True)
            done.append(row)
    print(table(done), flush=True)
    return done


def arrays_in(
    folder: str | None, *keys: str, names: Sequence[str] = ()
) -> dict[str, dict[str, np.ndarray]]:
    """Each .npz file in the folder that has these arrays, and one of these names, by its name."""
    found = {}
    for path in sorted(Path(folder).glob("*.npz")) if folder else ():
        with np.load(path) as stored:
            if set(keys) <= set(stored) and (not names or path.stem in names):
                found[path.stem] = dict(stored)
    return found
