"""The body of `NeuralPrior`: a small residual U-Net that is told the noise level."""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear

from ..support.cpu import constant, silu_of, times
from ..support.declaring import once_a_pass

_EMBEDDING = 32  # Features of the noise level.
_MOST_PLACES = 16  # At the bottom, where a dense layer lets every place see all the others.


class _Block(nn.Module):
    """A residual block's weights. The noise level scales and shifts its hidden features."""

    def __init__(self, width: int, kernel: tuple[int, int]) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, kernel, bias=False) for _ in range(2))
        self.modulation = nn.Linear(_EMBEDDING, 2 * width)


class _DenseBlock(nn.Module):
    """The same over all places at once."""

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(size, width, bias=False), nn.Linear(width, size)
        self.modulation = nn.Linear(_EMBEDDING, 2 * width)


Affine = tuple[Any, Any]  # A weight and its bias.


class _Weights(NamedTuple):
    """The weights as they are used. Kernels have their channels last, which a CPU prefers."""

    embedding: tuple[Tensor, Tensor]  # Its bias, and its slope.
    modulation: Affine  # Of all blocks: those of the descent, the ascent and the bottom.
    head: Affine  # Its bias differs from place to place.
    blocks: list[tuple[Tensor, Tensor]]  # The two kernels of each.
    downs: list[Affine]
    bottom: tuple[Tensor, Tensor, Tensor]
    ups: list[Affine]
    tail: Affine


def _kernel(convolution: Any) -> Tensor:
    return convolution.weight.movedim(1, -1).contiguous().movedim(-1, 1)


class UNet(nn.Module):
    """From (batch, height, width, inputs) and a log noise level to (batch, height, width, outputs).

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

    def _unfolded(self, x: Tensor, height: int, width: int) -> Tensor:
        """Each place's channels, spread over its cell of the finer level. The channels go last."""
        (count, channels, rows, columns), (down, across) = x.shape, self.stride
        cells = x.permute(0, 2, 3, 1)
        if down > 1:
            cells = cells.unflatten(-1, (down, -1)).transpose(2, 3)
        finer = cells.reshape(count, rows * down, columns * across, channels // (down * across))
        return finer if finer.shape[1:3] == (height, width) else finer[:, :height, :width]

    @once_a_pass
    def _weights(self) -> _Weights:
        blocks: list[Any] = [*self.descent, *self.ascent]
        bottom, tail = self.bottom, self.tail
        modulations = [each.modulation for each in (*blocks, bottom)]
        head: Any = self.head
        return _Weights(
            (self.embedding.bias, self.embedding.weight.T),
            (torch.cat([m.weight for m in modulations]), torch.cat([m.bias for m in modulations])),
            (_kernel(head), (self.places.movedim(0, -1) + head.bias).contiguous().movedim(-1, 0)),
            [(_kernel(each.first), _kernel(each.second)) for each in blocks],
            [(_kernel(each), each.bias) for each in self.downs],
            (bottom.first.weight.T, bottom.second.weight.T, bottom.second.bias),
            [(each.weight, each.bias) for each in self.ups],
            (_kernel(tail), tail.bias),
        )

    def forward(self, x: Tensor, log_sigma: Tensor) -> Tensor:
        weights, (down, across) = self._weights, self.stride
        padding = weights.tail[0].shape[2] // 2, weights.tail[0].shape[3] // 2
        level = linear(torch.addcmul(*weights.embedding, log_sigma).tanh(), *weights.modulation)
        widths = [len(kernel) for pair in weights.blocks for kernel in pair]
        rest = level.shape[-1] - sum(widths)
        *gains_and_shifts, gain, shift = level[..., None, None].split(widths + [rest // 2] * 2, 1)

        def block(index: int, x: Tensor) -> Tensor:
            first, second = weights.blocks[index]
            gain, shift = gains_and_shifts[2 * index : 2 * index + 2]
            hidden = _activated(conv2d(x, first, None, 1, padding), gain, shift)
            return conv2d(hidden, second, None, 1, padding).add_(x)

        kernel, places = weights.head
        hidden = self._padded(x.permute(0, 3, 1, 2))
        hidden = conv2d(hidden, kernel, None, self.stride, (down // 2, across // 2))
        levels = [block(0, hidden + places)]
        for index, affine in enumerate(weights.downs, 1):
            levels.append(block(index, conv2d(self._padded(levels[-1]), *affine, self.stride)))

        (first, second, bias), last = weights.bottom, levels.pop().permute(0, 2, 3, 1)
        flat = last.flatten(1)
        hidden = _activated(times(flat, first), gain.flatten(1), shift.flatten(1))
        hidden = (times(hidden, second) + bias + flat).view(last.shape).permute(0, 3, 1, 2)

        for index in reversed(range(len(levels))):
            finer = self._unfolded(conv2d(hidden, *weights.ups[index]), *levels[index].shape[2:])
            hidden = block(len(levels) + 1 + index, levels[index] + finer.permute(0, 3, 1, 2))
        return self._unfolded(conv2d(hidden, *weights.tail, 1, padding), *x.shape[1:3])


def _activated(x: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
    return silu_of(torch.addcmul(shift, x, gain + constant(1, gain)))
