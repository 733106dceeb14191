"""Examples as people keep them: files, folders, stacks of images and long recordings."""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.columns import likely_label
from vamp_torch.io.arrays.tensors import read_examples, to_tensor
from vamp_torch.io.pictures import PICTURE_SUFFIXES
from vamp_torch.support.checks import as_finite, as_shape
from vamp_torch.support.options import printable_errors

from .folders import files_of, note, noting_once
from .recordings import on_one_scale
from .tiles import Shape, tiles_of

_OVERLAPS, _WANTED_WINDOWS = 4, 2000  # Windows overlap so many times, or more if they are too few.
_MOST_ENTRIES = 2**26  # Of all windows, unless the recordings themselves are longer.
_PAIRS_SHOWN = 3


class Examples(NamedTuple):
    rows: Tensor
    shape: Shape | None  # Of one signal, if it is known.
    first_files: Sequence[str] = ()  # Those of the first rows, if each file holds one.


class Form(NamedTuple):
    """What one signal must be like."""

    length: int
    shape: Shape | None = None
    layout: str | None = None  # Whether the signals of a file's table lie in rows or in columns.
    # Windows may overlap, and tiles be left out; but not if each has its y, or is split at random.
    is_free: bool = False

    @printable_errors()
    def signals(self, name: str, given: Any) -> Examples:
        if isinstance(given, str | os.PathLike):
            parts = self._read(files_of(os.fspath(given)))
        elif isinstance(given, list | tuple) and _are_recordings(given, self.length):
            parts = [(f"{name}[{k}]", as_finite(name, each)) for k, each in enumerate(given)]
        else:
            parts = [(name, as_finite(name, given).detach().cpu())]
        is_long = [self._is_recording(values, len(parts)) for _, values in parts]
        is_one_each = len(parts) > 1 and all(each.numel() == self.length for _, each in parts)
        files = [Path(source).name for source, _ in parts[:_PAIRS_SHOWN]] * is_one_each
        if all(is_long):
            return Examples(*self._windows(name, [values.flatten() for _, values in parts]), files)
        with noting_once() as tell:
            stacks = [self._stack(*part, len(parts) > 1, partial(tell, part[0])) for part in parts]
        shapes = {tuple(each.shape[1:]) for each in stacks}
        own = shapes.pop() if len(shapes) == 1 and stacks[0].ndim in (3, 4) else None
        rows = [each.flatten(1) for each in stacks]
        return Examples(rows[0] if len(rows) == 1 else torch.cat(rows), self.shape or own, files)

    def _read(self, specs: list[str]) -> list[tuple[str, Tensor]]:
        if specs[0].lower().endswith(PICTURE_SUFFIXES):
            return [*tiles_of(specs, self.length, self.shape, self.is_free)]
        with noting_once() as tell:
            arrays = [read_examples(s, self.length, self.layout, partial(tell, s)) for s in specs]
        if all(".wav" in Path(spec.lower()).suffixes for spec in specs):
            arrays = on_one_scale(arrays)
        return [(s, to_tensor(each, torch.float64)) for s, each in zip(specs, arrays, strict=True)]

    def _is_recording(self, values: Tensor, parts: int) -> bool:
        """One of several may be as short as a window, or shorter."""
        is_flat = values.ndim == 1 or (values.ndim == 2 and 1 in values.shape and self.length > 1)
        return is_flat and (parts > 1 or values.numel() > self.length)

    def _windows(self, name: str, recordings: list[Tensor]) -> tuple[Tensor, Shape | None]:
        kept = [each for each in recordings if len(each) >= self.length]
        if not kept:
            raise ValueError(f"No recording in {name} has the {self.length} samples of a signal.")
        total, hop = sum(map(len, kept)), self.length
        if self.is_free and len(self.shape or ()) < 2:
            dense = min(self.length // _OVERLAPS, total // _WANTED_WINDOWS)
            hop = min(max(dense, total * self.length // _MOST_ENTRIES, 1), self.length)
        windows = torch.cat([each.unfold(0, self.length, hop) for each in kept])
        if len(windows) > len(kept) or len(kept) < len(recordings):
            short = len(recordings) - len(kept)
            note(
                f"Cut {name} into {len(windows)} windows of {self.length} samples, one every {hop}."
                + f" {short} shorter recordings are left out." * bool(short)
            )
        return windows, self.shape or ((self.length,) if len(windows) > len(kept) else None)

    def _stack(
        self, source: str, values: Tensor, is_one_of_several: bool, tell: Callable[[str], None]
    ) -> Tensor:
        if is_one_of_several and values.numel() == self.length:
            values = values if len(values) == 1 and values.ndim > 1 else values[None]
        if values.ndim > 2 and values[0].numel() != self.length == values[..., 0].numel():
            tell(f"{source}: took its last axis to count the images, as MATLAB's arrays do.")
            values = values.movedim(-1, 0)
        if values.ndim < 2 or values[0].numel() != self.length:
            raise ValueError(
                f"{source} has shape {tuple(values.shape)}, but the matrix needs one "
                f"signal of length {self.length} in each row.{self._remedy(source, values)}"
            )
        own, wanted = tuple(values.shape[1:]), self.shape or ()
        for first, last, other in ((-1, 1, own[-1:] + own[:-1]), (1, -1, own[1:] + own[:1])):
            if len(own) == 3 and own != wanted == other:
                tell(f"{source}: moved the channels, to give each image the shape {wanted}.")
                return values.movedim(first, last)
        return values

    def _remedy(self, source: str, values: Tensor) -> str:
        if values.ndim != 2:
            return ""
        if len(values) == self.length:
            return f" It looks transposed: pass {source}.T."
        if values.shape[1] == self.length + 1:
            label = likely_label(values.resolve_conj().numpy()) + 1
            return f" If column {label}, counted from 1, is a label, leave it out."
        if min(values.shape) < self.length < max(values.shape):
            return " If it is a recording with several channels, give one, to be cut into windows."
        return " Check that the two belong together."


def read_all(
    operator: vt.Operator, x: Any, y: Any, shape: Sequence[int] | None, layout: str | None = None
) -> tuple[Tensor | None, Tensor | None, Shape | None]:
    """x and y as rows, and the shape of one signal: that given, or else the one that x shows."""
    rows, columns = operator.shape
    shape = None if shape is None else as_shape("shape", shape)
    if shape is not None and (math.prod(shape) != columns or len(shape) > 3):
        raise ValueError(
            f"shape {shape} needs up to 3 sizes that hold the N = {columns} entries of x."
        )
    of_x = None if x is None else Form(columns, shape, layout, is_free=y is None).signals("x", x)
    of_y = None if y is None else Form(rows, layout=layout).signals("y", y)
    tell_pairs(of_x, of_y)
    return of_x.rows if of_x else None, of_y.rows if of_y else None, of_x.shape if of_x else shape


def tell_pairs(x: Examples | None, y: Examples | None) -> None:
    if x and y and (count := max(len(x.first_files), len(y.first_files))):
        xs, ys = (
            each.first_files or [f"signal {k + 1} of {name}" for k in range(count)]
            for name, each in (("x", x), ("y", y))
        )
        note(f"The first pairs: {'; '.join(map('{} with {}'.format, xs, ys))}.")


def _are_recordings(given: Any, length: int) -> bool:
    shapes = {tuple(getattr(each, "shape", ())) for each in given}
    return all(len(shape) == 1 for shape in shapes) and bool(shapes - {(length,)})
