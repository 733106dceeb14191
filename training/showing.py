"""Folders, figures and tables for results."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from vamp_torch.io.files import atomic_path, require_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_folder(parent: str | Path) -> Path:
    """A numbered folder below `parent` that no earlier run has used."""
    parent = require_folder(parent)
    for number in itertools.count():
        with contextlib.suppress(FileExistsError):
            (parent / f"version_{number}").mkdir()
            break
    return parent / f"version_{number}"


@contextlib.contextmanager
def figure(path: str | Path, width: float, height: float) -> Iterator["Figure"]:
    """A figure that is saved, whole, when the block ends."""
    from matplotlib.figure import Figure

    canvas = Figure((width, height), dpi=120, layout="constrained")
    yield canvas
    with atomic_path(path) as temporary:
        canvas.savefig(temporary)


def table(rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table, aligned so that it reads well in a terminal too."""
    header, *body = rows
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
