"""`vamp recover` on a picture: its blocks on the way in, and its grey levels on the way out."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.options import ReadOptions
from vamp_torch.io.arrays.reading import read_array
from vamp_torch.io.pictures import write_picture
from vamp_torch.support.checks import as_shape

SUFFIXES = ".png", ".tif", ".tiff"
_WHITES = 1, 255, 1023, 4095, 16383, 65535  # The ranges that pictures are usually kept in.
_DARKEST, _OVERSHOOT = 0.05, 0.3  # Of such a range.
_DEVIATIONS = 4  # A value that passes the range by less than its own error may be within it.
_FINE_ENOUGH = 0.1  # The variance of rounding, over that of the estimate's error.
_SIGNED = 0.01  # A larger share of the energy below zero is no error, but the picture's own.


class Grid(NamedTuple):
    """A signal in blocks. Those at its far edges reach past it, if they do not divide it."""

    shape: tuple[int, ...]
    block: tuple[int, ...]

    @property
    def padded(self) -> tuple[int, ...]:
        block = (1,) * (len(self.shape) - len(self.block)) + self.block
        return tuple(whole + -whole % size for whole, size in zip(self.shape, block, strict=True))

    @property
    def block_count(self) -> int:
        return math.prod(self.padded) // math.prod(self.block)

    def cropped(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, self.padded)[..., *map(slice, self.shape)].flatten(1)

    def lies_by_block(self, spec: str, rows: int, reading: ReadOptions) -> bool:
        """Whether the file has a row or a column for each block, and not one for each signal."""
        found = read_array(spec, replace(reading, length=rows, note=lambda _: None)).shape
        if self.block_count * rows in found:
            return False
        if sorted(found) != sorted((self.block_count, rows)):
            raise ValueError(
                f"{spec} has shape {found}, but a signal of shape {self.shape} has "
                f"{self.block_count} blocks of {rows} measurements: give them all as a vector, or "
                "a row for each block. Check --shape and --block."
            )
        return True


def grid_of(options: Namespace, net: vt.GLMVAMP | None) -> Grid | None:
    if net is not None and isinstance(net.operator, vt.Blocks):
        return Grid(net.operator.signal_shape, net.operator.block)
    if options.block is None:
        return None
    if options.shape is None or len(options.shape) < len(options.block):
        raise ValueError(
            "--block needs the size of the whole picture: give --shape HEIGHT WIDTH, or for "
            "colour --shape 3 HEIGHT WIDTH."
        )
    if (
        len(options.shape) == 3
        and len(options.block) == 2
        and options.shape[2] == 3 < options.shape[0]
    ):
        raise ValueError("--shape takes the colours first: give --shape 3 HEIGHT WIDTH.")
    return Grid(as_shape("--shape", options.shape), as_shape("--block", options.block))


def is_picture(path: str | None) -> bool:
    return path is not None and path.lower().endswith(SUFFIXES)


def require_picture(path: str, shape: Any, count: int, is_complex: bool) -> None:
    """Raise unless the result will be one picture, in grey or in colour."""
    if shape is None or len(shape) < 2 or tuple(shape[:-2]) not in ((), (1,), (3,)):
        cause = "x needs the shape of a picture, as from --shape HEIGHT WIDTH"
    elif count > 1 or is_complex:
        cause = "x is complex" if is_complex else f"y holds {count} signals"
    else:
        return
    raise ValueError(f"Cannot write the picture {path}: {cause}. A .npy file takes any result.")


def write_estimate(path: str, x: np.ndarray, variance: np.ndarray) -> str:
    """Write (height, width) or (colours, height, width), and say which values its levels have."""
    black, white = _range_of(x, variance)
    step = (white - black) / 255
    is_shallow = (
        black == 0 and white in _WHITES[:2] and step**2 / 12 < _FINE_ENOUGH * np.median(variance)
    )
    if is_shallow or path.lower().endswith(".png"):
        dtype = np.uint8 if is_shallow else np.uint16
        shares = ((x.astype(float) - black) / (white - black)).clip(0, 1)
        levels = (shares * np.iinfo(dtype).max).round().astype(dtype)
        how = f"of {8 * levels.itemsize} bits, with {black:.6g} as black and {white:.6g} as white"
    else:
        levels, how = x.astype(np.float32), "with their own values, in float32"
    is_colour = x.shape[:-2] == (3,)
    write_picture(path, np.moveaxis(levels, 0, -1) if is_colour else levels.reshape(x.shape[-2:]))
    return f"{x.shape[-2]} x {x.shape[-1]} pixels {how}"


def _range_of(x: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """The values of black and of white. What lies beyond them is no more than error."""
    top, surely = float(x.max()), (x - _DEVIATIONS * np.sqrt(variance)).max()
    if np.square(x.clip(max=0), dtype=float).sum() > _SIGNED * np.square(x, dtype=float).sum():
        return float(x.min()), max(top, 0)
    for white in _WHITES:
        if surely <= white and _DARKEST * white < top < (1 + _OVERSHOOT) * white:
            return 0, white
    return 0, top or 1
