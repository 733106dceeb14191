"""The body of `NeuralPrior`: a small residual U-Net that is told the noise level."""

import itertools
import math

import torch
from torch import Tensor, nn

_EMBEDDING = 32  # Features of the noise level.
_MOST_PLACES = 16  # At the bottom, where a dense layer lets every place see all the others.


class _Block(nn.Module):
    """A residual block, whose hidden features are scaled and shifted by the noise level."""

    def __init__(self, width: int, kernel: tuple[int, int]) -> None:
        super().__init__()
        padding = kernel[0] // 2, kernel[1] // 2
        self.first = nn.Conv2d(width, width, kernel, padding=padding, bias=False)
        self.second = nn.Conv2d(width, width, kernel, padding=padding, bias=False)
        self.modulation = nn.Linear(_EMBEDDING, 2 * width)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        gain, shift = self.modulation(level)[..., None, None].chunk(2, 1)
        return x + self.second(nn.functional.silu(torch.addcmul(shift, self.first(x), 1 + gain)))


class _DenseBlock(nn.Module):
    """The same over all places at once."""

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(size, width, bias=False), nn.Linear(width, size)
        self.modulation = nn.Linear(_EMBEDDING, 2 * width)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        (gain, shift), last = self.modulation(level).chunk(2, 1), x.movedim(1, -1)
        hidden = torch.addcmul(shift, self.first(last.flatten(1)), 1 + gain)
        return x + self.second(nn.functional.silu(hidden)).view(last.shape).movedim(-1, 1)


class UNet(nn.Module):
    """From (batch, inputs, height, width) and a log noise level to (batch, outputs, height, width).

    A sequence is an image of height 1. The first convolution takes four entries at a time, and each
    level below has a quarter as many places again.
    """

    def __init__(self, inputs: int, outputs: int, size: tuple[int, int], hidden: int) -> None:
        super().__init__()
        self.stride, kernel = ((1, 4), (1, 5)) if size[0] == 1 else ((2, 2), (3, 3))
        sizes = [self._coarser(size)]
        while math.prod(sizes[-1]) > _MOST_PLACES:
            sizes.append(self._coarser(sizes[-1]))
        widths = [hidden * min(1 + level, 3) for level in range(len(sizes))]
        steps = list(itertools.pairwise(widths))
        self.embedding = nn.Linear(1, _EMBEDDING)
        (down, across), padding = self.stride, (kernel[0] // 2, kernel[1] // 2)
        overlap = down // 2, across // 2  # Each place also sees half of its neighbours' entries.
        reach = down + 2 * overlap[0], across + 2 * overlap[1]
        self.head = nn.Conv2d(inputs, hidden, reach, self.stride, overlap)
        self.places = nn.Parameter(torch.zeros(hidden, *sizes[0]))
        self.descent = nn.ModuleList(_Block(width, kernel) for width in widths)
        self.downs = nn.ModuleList(nn.Conv2d(a, b, self.stride, self.stride) for a, b in steps)
        self.bottom = _DenseBlock(widths[-1] * math.prod(sizes[-1]), 8 * hidden)
        cell = math.prod(self.stride)
        self.ups = nn.ModuleList(nn.Conv2d(b, a * cell, 1) for a, b in steps)
        self.ascent = nn.ModuleList(_Block(width, kernel) for width in widths[:-1])
        self.tail = nn.Conv2d(hidden, outputs * cell, kernel, padding=padding)

    def _coarser(self, size: tuple[int, int]) -> tuple[int, int]:
        return -(-size[0] // self.stride[0]), -(-size[1] // self.stride[1])

    def _padded(self, x: Tensor) -> Tensor:
        rows, columns = (-size % step for size, step in zip(x.shape[-2:], self.stride, strict=True))
        return nn.functional.pad(x, (0, columns, 0, rows)) if rows or columns else x

    def _unfolded(self, x: Tensor, like: Tensor) -> Tensor:
        """Each place's channels, spread over its cell of the finer level."""
        cells = x.movedim(1, -1).unflatten(-1, (*self.stride, -1)).transpose(2, 3)
        finer = cells.flatten(3, 4).flatten(1, 2).movedim(-1, 1)
        return finer[..., : like.shape[-2], : like.shape[-1]]

    def forward(self, x: Tensor, log_sigma: Tensor) -> Tensor:
        level = self.embedding(log_sigma).tanh()
        # With the channels last, these convolutions are much quicker on a CPU.
        hidden = self.head(self._padded(x)).movedim(1, -1).contiguous().movedim(-1, 1)
        levels = [self.descent[0](hidden + self.places, level)]
        for down, block in zip(self.downs, self.descent[1:], strict=True):
            levels.append(block(down(self._padded(levels[-1])), level))
        hidden = self.bottom(levels.pop(), level)
        for up, block in zip(self.ups[::-1], self.ascent[::-1], strict=True):
            hidden = block(levels[-1] + self._unfolded(up(hidden), levels.pop()), level)
        return self._unfolded(self.tail(hidden), x)
