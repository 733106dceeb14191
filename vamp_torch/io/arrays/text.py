"""Text files: tables as spreadsheets, NumPy, pandas and R write them, and marked formats."""

import contextlib
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .cells import decode, split_cells
from .marked import marked_reader
from .options import ReadOptions
from .table import Table
from .totals import SUMMARY, last_is_sum

_HEAD_BYTES = 2**18
_INNER_BLANK_LINE = re.compile(rb"\d[ \t]*(\r\n|\n|\r(?!\n))[ \t]*[\r\n]\s*\S")


def read_text(path: Path, name: str | None, options: ReadOptions) -> Any:
    size, head = _HEAD_BYTES, decode(path, _HEAD_BYTES)
    if reader := marked_reader(head):
        return reader(path, name, options)
    while size < path.stat().st_size and max(map(head.count, "\r\n")) < 12:
        head = decode(path, size := 2 * size)
    if size < path.stat().st_size:
        with contextlib.suppress(_NotPlain):
            return _read_plain(path, head, name, options)
    options.require_room(path, path.stat().st_size)  # As Python strings, cells grow eightfold.
    return Table(path, split_cells(path, decode(path), options.decimal), name, options).read()


class _NotPlain(Exception):
    pass


def _passed_over(cell: str) -> float:
    if SUMMARY.fullmatch(cell.strip()):
        raise ValueError("This row may be one of totals.")
    return 0.0


def _read_plain(path: Path, head: str, name: str | None, options: ReadOptions) -> np.ndarray:
    """A large table through NumPy's parser, with its first lines to tell the layout.

    Whatever that parser would skip or refuse is left to the slow reader, which can say where.
    """
    notes: list[str] = []
    head = head[: max(map(head.rfind, "\r\n"))]
    try:
        cells = split_cells(path, head, options.decimal)
        table = Table(path, cells, name, replace(options, note=notes.append))
    except ValueError:
        raise _NotPlain from None
    # That parser would take 3.105 for a fraction, where the slow reader knows better or asks.
    is_doubtful = table.marks != "." or (cells.delimiter == ";" and not re.search(r"\b0\.", head))
    if is_doubtful or table.has_bit_strings() or (options.allow_nan and table.width == 1):
        raise _NotPlain
    options.require_room(path, path.stat().st_size * len(table.rows) * table.width // len(head))
    unused = set(range(table.width)) - set(table.columns)
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.loadtxt(
                path,
                comments=None,
                delimiter=None if cells.delimiter == " " else cells.delimiter,
                converters=dict.fromkeys(unused, _passed_over) or None,
                skiprows=table.rows[0][0] - 1,
                ndmin=2,
                encoding="utf-8-sig",
                quotechar='"',
            )
    except ValueError:
        raise _NotPlain from None
    if array.shape[1] != table.width or options.length not in (None, *array.shape, table.width - 1):
        raise _NotPlain
    if table.width == 1 and _INNER_BLANK_LINE.search(path.read_bytes()):  # It is an empty cell.
        raise _NotPlain
    if last_is_sum(array[:, table.columns[-1:]]) or options.totals:
        raise _NotPlain
    table.options = options
    for note in notes:
        options.note(note)
    first, count = table.columns[0], len(table.columns)
    is_run = table.columns == list(range(first, first + count))
    return table.finished(array[:, first : first + count] if is_run else array[:, table.columns])
