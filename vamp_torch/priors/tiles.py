"""Running a local function of large planes tile by tile, so that its memory stays bounded."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def in_tiles(
    function: Callable[..., Sequence[Tensor]], planes: Sequence[Tensor], side: int, halo: int
) -> Sequence[Tensor]:
    """`function(*planes)`, for one whose outputs depend on the inputs within `halo` alone.

    The planes and the outputs have the same last two sizes. Tiles start at multiples of `side`.
    """
    sizes = {axis: planes[0].shape[axis] for axis in (-2, -1)}
    axis = next((axis for axis, size in sizes.items() if size > side + 2 * halo), None)
    if axis is None:
        return function(*planes)
    strips = []
    for start in range(0, sizes[axis], side):
        first, last = max(start - halo, 0), min(start + side + halo, sizes[axis])
        seen = [each.narrow(axis, first, last - first) for each in planes]
        kept = start - first, min(side, sizes[axis] - start)
        strips.append([each.narrow(axis, *kept) for each in in_tiles(function, seen, side, halo)])
    return [torch.cat(parts, axis) for parts in zip(*strips, strict=True)]
