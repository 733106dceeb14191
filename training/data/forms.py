"""Examples as people keep them: files, folders, stacks of images and long recordings."""

import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.columns import likely_label
from vamp_torch.io.arrays.options import listed
from vamp_torch.io.arrays.reading import READABLE
from vamp_torch.io.arrays.tensors import read_examples, to_tensor
from vamp_torch.support.checks import as_finite, as_shape

from .pictures import PICTURE_SUFFIXES, read_picture

Shape = tuple[int, ...]
_MOST_CHANNELS = 4
_OVERLAPS, _WANTED_WINDOWS = 4, 2000  # Windows overlap so many times, or more if they are too few.
_MOST_ENTRIES = 2**26  # Of all windows, unless the recordings themselves are longer.


def has_channels_last(shape: Shape) -> bool:
    return len(shape) == 3 and shape[2] <= _MOST_CHANNELS < shape[0]


def _note(text: str) -> None:
    print(text, file=sys.stderr)


class Form(NamedTuple):
    """What one signal must be like."""

    length: int
    shape: Shape | None = None
    layout: str | None = None  # Whether the signals of a file's table lie in rows or in columns.
    may_overlap: bool = False  # Windows may not, if each has its own y or is split at random.

    def signals(self, name: str, given: Any) -> tuple[Tensor, Shape | None]:
        """The signals along the first axis, and the shape of one, if it is known."""
        if isinstance(given, str | os.PathLike):
            parts = [self._read(path) for path in _files(os.fspath(given))]
        elif isinstance(given, list | tuple) and _are_recordings(given, self.length):
            parts = [(f"{name}[{k}]", as_finite(name, each)) for k, each in enumerate(given)]
        else:
            parts = [(name, as_finite(name, given).detach().cpu())]
        is_long = [self._is_recording(values, len(parts)) for _, values in parts]
        if all(is_long):
            return self._windows(name, [values.flatten() for _, values in parts])
        stacks = [self._stack(source, values, len(parts) > 1) for source, values in parts]
        shapes = {tuple(each.shape[1:]) for each in stacks}
        own = shapes.pop() if len(shapes) == 1 and stacks[0].ndim in (3, 4) else None
        rows = [each.flatten(1) for each in stacks]
        return rows[0] if len(rows) == 1 else torch.cat(rows), self.shape or own

    def _read(self, spec: str) -> tuple[str, Tensor]:
        if spec.lower().endswith(PICTURE_SUFFIXES):
            return spec, self._tiles(spec, read_picture(Path(spec)) / 255)
        return spec, to_tensor(read_examples(spec, self.length, self.layout), torch.float64)

    def _tiles(self, source: str, picture: Tensor) -> Tensor:
        """The picture as one signal, or cut into several. It comes as (3, height, width)."""
        from torchvision.transforms.v2.functional import rgb_to_grayscale

        size = tuple(picture.shape[1:])
        shape = self.shape or next(
            (s for s in (size, (3, *size)) if math.prod(s) == self.length), ()
        )
        planes = (shape[2], *shape[:2]) if has_channels_last(shape) else (1, *shape)[-3:]
        if len(shape) < 2 or planes[0] not in (1, 3) or any(map(int.__gt__, planes[1:], size)):
            raise ValueError(
                f"The picture {source} has {size[0]} x {size[1]} pixels, but a signal has "
                f"{self.length} entries{f', of shape {shape}' * bool(shape)}. Give the shape of "
                "an image that is no larger: the height and the width, after a 3 for colour."
            )
        picture = picture if planes[0] == 3 else rgb_to_grayscale(picture)
        tiles = picture.unfold(1, planes[1], planes[1]).unfold(2, planes[2], planes[2])
        tiles = tiles.flatten(1, 2).movedim(0, -1 if has_channels_last(shape) else 1)
        return tiles.reshape(-1, *shape)

    def _is_recording(self, values: Tensor, parts: int) -> bool:
        """One of several may be as short as a window, or shorter."""
        is_flat = values.ndim == 1 or (values.ndim == 2 and 1 in values.shape and self.length > 1)
        return is_flat and (parts > 1 or values.numel() > self.length)

    def _windows(self, name: str, recordings: list[Tensor]) -> tuple[Tensor, Shape | None]:
        kept = [each for each in recordings if len(each) >= self.length]
        if not kept:
            raise ValueError(f"No recording in {name} has the {self.length} samples of a signal.")
        total, hop = sum(map(len, kept)), self.length
        if self.may_overlap and len(self.shape or ()) < 2:
            dense = min(self.length // _OVERLAPS, total // _WANTED_WINDOWS)
            hop = min(max(dense, total * self.length // _MOST_ENTRIES, 1), self.length)
        windows = torch.cat([each.unfold(0, self.length, hop) for each in kept])
        if len(windows) > len(kept) or len(kept) < len(recordings):
            short = len(recordings) - len(kept)
            _note(
                f"Cut {name} into {len(windows)} windows of {self.length} samples, one every {hop}."
                + f" {short} shorter recordings are left out." * bool(short)
            )
        return windows, self.shape or ((self.length,) if len(windows) > len(kept) else None)

    def _stack(self, source: str, values: Tensor, is_one_of_several: bool) -> Tensor:
        if is_one_of_several and values.numel() == self.length:
            values = values if len(values) == 1 and values.ndim > 1 else values[None]
        if values.ndim > 2 and values[0].numel() != self.length == values[..., 0].numel():
            _note(f"{source}: took its last axis to count the images, as MATLAB's arrays do.")
            values = values.movedim(-1, 0)
        if values.ndim < 2 or values[0].numel() != self.length:
            raise ValueError(
                f"{source} has shape {tuple(values.shape)}, but the matrix needs one signal of "
                f"length {self.length} in each row.{self._remedy(source, values)}"
            )
        own, wanted = tuple(values.shape[1:]), self.shape or ()
        for first, last, other in ((-1, 1, own[-1:] + own[:-1]), (1, -1, own[1:] + own[:1])):
            if len(own) == 3 and own != wanted == other:
                _note(f"{source}: moved the channels, to give each image the shape {wanted}.")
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
    if x is not None:
        x, shape = Form(columns, shape, layout, may_overlap=y is None).signals("x", x)
    return x, None if y is None else Form(rows, layout=layout).signals("y", y)[0], shape


def _are_recordings(given: Any, length: int) -> bool:
    shapes = {tuple(getattr(each, "shape", ())) for each in given}
    return all(len(shape) == 1 for shape in shapes) and bool(shapes - {(length,)})


def _files(spec: str) -> list[str]:
    """The file; or those below the folder, in the order of their names."""
    folder = Path(spec)
    if not folder.is_dir():
        return [spec]
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    ]
    kinds = [_kind_of(path) for path in files]
    if not (known := list(filter(None, kinds))):
        raise ValueError(f"The folder {spec} holds no pictures, and no files of signals.")
    # Notes and lists of labels often lie among the examples.
    usual = max(sorted(set(known)), key=known.count)
    if others := [path.name for path, kind in zip(files, kinds, strict=True) if kind != usual]:
        _note(f"{spec}: left out {listed(others, 5)}, since its examples are {usual} files.")
    if usual == "picture":
        _note(f"{spec}: read {known.count(usual)} pictures, with levels from 0 to 1.")
    return [str(path) for path, kind in zip(files, kinds, strict=True) if kind == usual]


def _kind_of(path: Path) -> str | None:
    suffix = path.suffix.lower()
    return "picture" if suffix in PICTURE_SUFFIXES else suffix if suffix in READABLE else None
