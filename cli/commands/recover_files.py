"""A and y for `vamp recover`, with a question where the files may not mean what they seem."""

import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from vamp_torch.io.arrays.options import ReadOptions, listed, question
from vamp_torch.io.arrays.reading import read_array, read_rows, split_name
from vamp_torch.support.checks import ImpossibleMeasurement

from .recover_flags import OF_IMAGES
from .recover_pictures import Grid

_ANSWERS = {"yes": True, "no": False}


def read_options(options: Namespace) -> ReadOptions:
    answers: dict[str, Any] = {
        name: _ANSWERS.get(getattr(options, name))
        for name in ("index_column", "heading", "complex_columns", "bit_strings", "totals")
    }
    return ReadOptions(int(options.max_gib * 2**30), options.decimal, note=print, **answers)


def read_matrix(options: Namespace) -> Any:
    (path, _), (of_y, columns) = split_name(options.matrix), split_name(options.measurements)
    is_shared = os.path.realpath(path) == os.path.realpath(of_y)
    reading = replace(read_options(options), without=columns if is_shared else None)
    reading = replace(reading, keeps_sparse=options.prior in OF_IMAGES and not options.block)
    if options.complex_columns == "yes":  # It speaks of y. Those of A pair up by their names.
        reading = replace(reading, complex_columns=None)
    return read_array(options.matrix, reading)


def read_measurements(
    options: Namespace, matrix: Any, grid: Grid | None, as_bits: bool
) -> tuple[np.ndarray, str]:
    """The signals as rows, and how they lay in the file. With a grid, `matrix` is a block's."""
    spec, reading = options.measurements, read_options(options)
    reading = replace(
        reading, allow_nan=options.nan_is_missing, labels=as_bits, packed_bits=options.packed_bits
    )
    length = matrix.shape[0]
    if grid is not None and grid.lies_by_block(spec, length, reading):
        return read_rows(spec, length, options.signals, reading, "signals")[0].reshape(
            1, -1
        ), "vector"
    length *= 1 if grid is None else grid.block_count
    rows, layout = read_rows(spec, length, options.signals, reading, "signals")
    is_complex = "complex" in str(matrix.dtype) and options.channel != "magnitude"
    if is_complex and len(rows) == 2 and rows.dtype.kind != "c" and not options.complex_columns:
        doubt = f"A is complex, so {spec} may hold two signals, or the two parts of one"
        raise question(doubt, "complex_columns")
    if isinstance(matrix, np.ndarray) and grid is None and not options.keep_equal_column:
        _require_no_copy(options, matrix, rows[:8], as_bits)
    return rows, layout


def _require_no_copy(
    options: Namespace, matrix: np.ndarray, rows: np.ndarray, as_bits: bool
) -> None:
    """A table's target, left among its features, would explain itself and nothing else."""
    for y in rows:
        seen = np.flatnonzero(~np.isnan(y))
        if len(seen) < 5 or (y[seen] == y[seen[0]]).all():
            continue
        candidates = np.arange(matrix.shape[1])
        for places in (seen[:32], seen):  # Few rows rule out most columns.
            columns, values = matrix[np.ix_(places, candidates)], y[places, None]
            is_same = np.isclose(columns, values, 1e-6, 0)
            if as_bits and len(places) > 16 and y.dtype.kind != "c":  # y may have been relabelled.
                low, high = columns.min(0), columns.max(0)
                is_same |= (columns == np.where(values > 0, high, low)) & (high > low)
            candidates = candidates[is_same.all(0)]
        if len(candidates):
            raise ValueError(
                f"Column {candidates[0] + 1} of A equals y. If it is the target, name it, as in "
                f"--measurements {split_name(options.matrix)[0]}:NAME, which leaves it out of A. "
                "If it belongs in A, pass --keep-equal-column."
            )


def refusal(spec: str, rows: np.ndarray, start: int, error: ImpossibleMeasurement) -> ValueError:
    """Which values y holds, where the first stray one is, and which channel would take them."""
    sample = rows[start : start + max(1, 2**20 // rows.shape[1])]
    values = np.unique(sample[~np.isnan(sample)])
    found = f"the values {listed([f'{value:g}' for value in values[:9].tolist()])}"
    if len(values) > 8:
        found = f"{len(values)} values from {values[0]:g} to {values[-1]:g}"
    signal, entry = start + error.place[0] + 1, error.place[-1] + 1
    where = f"measurement {entry}" + (f" of signal {signal}" if len(rows) > 1 else "")
    is_counts = values.dtype.kind != "c" and bool(((values >= 0) & (values % 1 == 0)).all())
    if set(values.tolist()) == {-1, 0, 1}:
        remedy = (
            "If 0 is sign(0), make it 1. If it is missing, make it NaN and pass --nan-is-missing"
        )
    elif len(values) <= 2 and values.dtype.kind != "c":
        remedy = "--channel probit or logistic takes two classes"
    elif is_counts:
        remedy = (
            "--channel poisson takes counts, quantized (with --thresholds) bins from 0, awgn any"
        )
    else:
        remedy = "--channel awgn or outliers takes any values"
    return ValueError(
        f"{error.wanted}, but {spec} holds {found}, with {error.value:g} at {where}. {remedy}."
    )
