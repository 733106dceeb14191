"""Picture files as examples: whole, or cut into tiles."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vamp_torch.io.pictures import pixels_in, read_picture, white_of
from vamp_torch.support.sizes import MOST_BYTES

from .folders import note

Shape = tuple[int, ...]
_MOST_ENTRIES = 3 * 2**24  # Of all the tiles. `fit` then takes under 2 GB.
_MOST_CHANNELS = 4


def has_channels_last(shape: Shape) -> bool:
    return len(shape) == 3 and shape[2] <= _MOST_CHANNELS < shape[0]


def tiles_of(
    specs: Sequence[str], length: int, shape: Shape | None, may_thin: bool
) -> Iterator[tuple[str, Tensor]]:
    """Each file's signals, with levels from 0 to 1. Of too many, an even choice, if `may_thin`."""
    colours = 3 if shape and len(shape) == 3 and 3 in (shape[0], shape[2]) else 1
    entries = colours * sum(pixels_in(Path(spec)) for spec in specs)
    if not may_thin and 8 * entries > MOST_BYTES:
        raise ValueError(
            f"These pictures hold {entries:,} values, but at most {MOST_BYTES // 8:,} can be "
            "kept whole. Give fewer; or give them to fit with no y, which then keeps a choice."
        )
    share, seen = min(1, _MOST_ENTRIES / entries) if may_thin else 1, 0
    if share < 1:
        note(f"Kept {share:.1%} of the pictures' tiles, spread evenly, to bound the memory.")
    for spec in specs:
        found = []
        for page in read_picture(Path(spec)):
            tiles, own = _cut(spec, page, length, shape)
            counts = (np.arange(seen, seen + math.prod(tiles.shape[:2]) + 1) * share).astype(int)
            chosen = np.unravel_index(np.flatnonzero(np.diff(counts)), tiles.shape[:2])
            found.append(_as_signals(tiles[chosen].astype(np.float32) / white_of(page), own))
            seen += len(counts) - 1
        yield spec, torch.cat(found)


def _cut(
    source: str, page: np.ndarray, length: int, shape: Shape | None
) -> tuple[np.ndarray, Shape]:
    """A view of the page as (rows, columns, colours, height, width), and a signal's shape."""
    size = page.shape[:2]
    shape = shape or next((s for s in (size, (3, *size)) if math.prod(s) == length), ())
    planes = (shape[2], *shape[:2]) if has_channels_last(shape) else (1, *shape)[-3:]
    if page.shape[2] not in (1, 3):
        raise ValueError(f"The picture {source} has {page.shape[2]} channels: save it as an array.")
    if len(shape) < 2 or planes[0] not in (1, 3) or any(map(int.__gt__, planes[1:], size)):
        raise ValueError(
            f"The picture {source} has {size[0]} x {size[1]} pixels, but a signal has "
            f"{length} entries{f', of shape {shape}' * bool(shape)}. Give the shape of "
            "an image that is no larger: the height and the width, after a 3 for colour."
        )
    windows = np.lib.stride_tricks.sliding_window_view(page, planes[1:], (0, 1))
    return windows[:: planes[1], :: planes[2]], shape


def _as_signals(tiles: np.ndarray, shape: Shape) -> Tensor:
    from torchvision.transforms.v2.functional import rgb_to_grayscale

    colours = torch.from_numpy(tiles).expand(-1, 3, -1, -1)
    planes = colours if math.prod(shape) > math.prod(tiles.shape[2:]) else rgb_to_grayscale(colours)
    return planes.movedim(1, -1 if has_channels_last(shape) else 1).reshape(-1, *shape)
