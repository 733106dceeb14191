"""A U-Net with no biases, whose output therefore scales with its input."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from .weights import draw_weight

_WIDTHS = 1, 2, 4  # Of the three levels, over that of the finest.
_BLOCKS = 2  # At each level, on the way down and again on the way up.

Pair = tuple[int, int]


class _Convolution(nn.Module):
    """Its weight is a matrix, with the channels last: the layout that is quickest on a CPU."""

    def __init__(self, inputs: int, outputs: int, kernel: Pair, stride: Pair = (1, 1)) -> None:
        super().__init__()
        self.kernel, self.stride = kernel, stride
        self.padding = (kernel[0] - stride[0]) // 2, (kernel[1] - stride[1]) // 2
        self.weight = nn.Parameter(torch.zeros(outputs, math.prod(kernel) * inputs))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.unflatten(1, (*self.kernel, -1)).movedim(-1, 1)
        return functional.conv2d(x, weight, None, self.stride, self.padding)


class _Block(nn.Module):
    def __init__(self, width: int, kernel: Pair) -> None:
        super().__init__()
        self.first, self.second = (_Convolution(width, width, kernel) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu_())


class HomogeneousUNet(nn.Module):
    """It maps (batch, inputs, height, width) to two planes, both zero before training.

    The first plane scales with the input, and the second does not depend on its scale. The sides
    must be multiples of `period`. A sequence is an image of one row.
    """

    def __init__(
        self, inputs: int, hidden: int, is_sequence: bool, generator: torch.Generator | None
    ) -> None:
        super().__init__()
        self.stride, kernel = ((1, 4), (1, 5)) if is_sequence else ((2, 2), (3, 3))
        self.period = self.stride[0] ** len(_WIDTHS), self.stride[1] ** len(_WIDTHS)
        widths, cell = [hidden * each for each in _WIDTHS], math.prod(self.stride)
        steps = list(pairwise(widths))

        def blocks(width: int) -> nn.Module:
            return nn.Sequential(*(_Block(width, kernel) for _ in range(_BLOCKS)))

        self.head = _Convolution(inputs, hidden, (1, 12) if is_sequence else (6, 6), self.stride)
        self.descent = nn.ModuleList(map(blocks, widths))
        self.downs = nn.ModuleList(_Convolution(a, b, self.stride, self.stride) for a, b in steps)
        self.ups = nn.ModuleList(_Convolution(b, a * cell, (1, 1)) for a, b in steps)
        self.ascent = nn.ModuleList(map(blocks, widths[:-1]))
        self.tail = _Convolution(hidden, 2 * cell, kernel)
        for name, weight in self.named_parameters():
            if not name.endswith(("second.weight", "tail.weight")):
                draw_weight(weight, generator)

    def _unfolded(self, x: Tensor) -> Tensor:
        """The next finer level: each position's channels are shared out among its cell."""
        cells = x.movedim(1, -1).unflatten(-1, (*self.stride, -1)).transpose(2, 3)
        return cells.flatten(3, 4).flatten(1, 2).movedim(-1, 1)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        levels = [self.descent[0](self.head(x.movedim(1, -1).contiguous().movedim(-1, 1)))]
        for down, blocks in zip(self.downs, list(self.descent)[1:], strict=True):
            levels.append(blocks(down(levels[-1])))
        hidden = levels.pop()
        for up, blocks in zip(reversed(self.ups), reversed(self.ascent), strict=True):
            hidden = blocks(levels.pop() + self._unfolded(up(hidden)))
        scaled, free = self._unfolded(self.tail(hidden)).to(x.dtype).chunk(2, 1)
        energy = hidden.square().mean(1, keepdim=True, dtype=x.dtype)
        size = (energy + torch.finfo(x.dtype).tiny ** 0.5).sqrt()
        return scaled, free / self._unfolded(size.expand(-1, math.prod(self.stride), -1, -1))
