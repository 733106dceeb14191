"""`vamp recover` on a picture: its blocks on the way in, and its grey levels on the way out."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.options import ReadOptions
from vamp_torch.io.arrays.reading import read_array
from vamp_torch.io.files import atomic_path
from vamp_torch.support.checks import as_shape

SUFFIXES = ".png", ".tif", ".tiff"
_WHITES = 1, 255, 65535  # The ranges that pictures are usually kept in.
_OVERSHOOT, _DARKEST = 0.1, 0.05  # Of such a range.
_STRAY_PERCENT = 0.5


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


def write_picture(path: str, x: np.ndarray) -> str:
    """Write (height, width) or (colours, height, width), and say which values its levels have."""
    black, white = np.percentile(x, [_STRAY_PERCENT, 100 - _STRAY_PERCENT])
    for usual in _WHITES:
        if black > -_OVERSHOOT * usual and _DARKEST * usual < white < (1 + _OVERSHOOT) * usual:
            black, white = 0, usual
            break
    levels = (255 * (x - black) / ((white - black) or 1)).clip(0, 255).round().astype(np.uint8)
    pixels = np.moveaxis(levels, 0, -1) if x.shape[:-2] == (3,) else levels.reshape(x.shape[-2:])
    with atomic_path(path) as temporary:
        Image.fromarray(pixels).save(temporary)
    return (
        f"{x.shape[-2]} x {x.shape[-1]} pixels, with {black:.4g} as black and {white:.4g} as white"
    )
