"""One matrix that measures each block of a sequence or an image."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..messages import Estimate
from ..support.checks import as_shape, takes_arrays
from ..support.sizes import require_signal
from .base import Operator
from .convert import as_operator
from .wrapping import Wrapping


class Blocks(Wrapping):
    """One matrix A measures each block of a sequence or an image. A is factorised once.

    x is the whole array, flattened. y is flat too, block after block. The blocks, and the entries
    within each, are in row-major order. Use it with `precisions="block"`, as `solve` does.

    Args:
        A: The matrix for one block, with a column for each of its entries; or an `Operator`.
        shape: That of the array, such as (height, width) or (3, height, width).
        block: That of a block. With fewer sizes than `shape`, it is 1 along the first axes, so
            that each colour is measured by itself.

    Examples:
        >>> sums = vt.Blocks(torch.ones(1, 4), (2, 4), (2, 2))
        >>> sums(torch.tensor([[1.0, 1, 5, 5], [1, 1, 5, 5]]).flatten())
        tensor([ 4., 20.])
    """

    inner_name = "A"

    def __init__(self, A: Any, shape: Sequence[int] | int, block: Sequence[int] | int) -> None:
        inner, (shape, block) = as_operator(A), _checked_sizes(shape, block)
        if len(inner.shape) != 2 or inner.has_entry_precisions:
            raise ValueError("Blocks takes one plain matrix: neither a batch, nor Normalised.")
        rows, columns = inner.shape
        if columns != math.prod(block):
            hint = " A looks transposed: pass A.T." * (rows == math.prod(block))
            raise ValueError(
                f"A block of shape {block} has {math.prod(block)} entries, and A needs a column "
                f"for each, but has shape {inner.shape}.{hint}"
            )
        require_signal(shape)
        self.count = math.prod(shape) // columns
        super().__init__((self.count * rows, self.count * columns), inner.dtype, inner.device)
        self.A, self.signal_shape, self.block = inner, shape, block

    def arguments(self) -> dict[str, Any]:
        return {"A": self.A, "shape": self.signal_shape, "block": self.block}

    def _pairs(self) -> list[tuple[int, int]]:
        """For each axis, the number of blocks along it and their size."""
        return [
            (whole // size, size) for whole, size in zip(self.signal_shape, self.block, strict=True)
        ]

    def split(self, x: Tensor) -> Tensor:
        """From (..., N) to (..., blocks, entries of a block)."""
        axes, cells = 2 * len(self.block), x.reshape(-1, *sum(self._pairs(), ()))
        cells = cells.permute(0, *range(1, axes, 2), *range(2, axes + 1, 2))
        return cells.reshape(*x.shape[:-1], self.count, self.A.shape[1])

    def joined(self, blocks: Tensor) -> Tensor:
        """The inverse of `split`. A value for each block, (..., blocks, 1), fills that block."""
        axes, whole = len(self.block), blocks.expand(*blocks.shape[:-1], self.A.shape[1])
        cells = whole.reshape(-1, *(count for count, _ in self._pairs()), *self.block)
        cells = cells.permute(0, *(k + 1 + shift for k in range(axes) for shift in (0, axes)))
        return cells.reshape(*blocks.shape[:-2], self.shape[1])

    def split_rows(self, z: Tensor) -> Tensor:
        """From (..., M) to (..., blocks, measurements of a block)."""
        return z.reshape(*z.shape[:-1], self.count, z.shape[-1] // self.count)

    def joined_rows(self, blocks: Tensor) -> Tensor:
        """The inverse of `split_rows`. A value for each block fills its rows."""
        return blocks.expand(*blocks.shape[:-1], self.A.shape[0]).flatten(-2)

    def middle(self, most: int) -> tuple["Blocks", Tensor]:
        """The blocks in the middle, with up to `most` entries, and their rows of y."""
        counts = [count for count, _ in self._pairs()]
        numbers = torch.arange(self.count, device=self.device).reshape(counts)
        while numbers.numel() > max(1, most // self.A.shape[1]):
            longest = max(range(numbers.ndim), key=numbers.size)
            kept = 3 * numbers.size(longest) // 4
            numbers = numbers.narrow(longest, (numbers.size(longest) - kept) // 2, kept)
        shape = [count * size for count, size in zip(numbers.shape, self.block, strict=True)]
        rows = self.split_rows(torch.arange(self.shape[0], device=self.device))[numbers]
        return Blocks(self.A, shape, self.block), rows.flatten()

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.shape[1:]:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but Blocks takes (..., {self.shape[1]}): flatten "
                f"each array of shape {self.signal_shape}."
            )
        return self.A(self.split(x)).flatten(-2)

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return self.joined(self.A.adjoint(self.split_rows(z)))

    def spectrum(self) -> tuple[Tensor, Tensor]:
        squares, counts = self.A.spectrum()
        if counts is None:  # Counts must cover min(M, N) directions, so any others are zeros.
            zeros = min(self.A.shape) - len(squares)
            counts = torch.nn.functional.pad(torch.ones_like(squares), (0, 1), value=zeros)
            squares = torch.nn.functional.pad(squares, (0, 1))
        return squares, counts * self.count

    def project(self, p: Tensor) -> Tensor:
        return self.A.project(self.split_rows(p)).flatten(-2)

    def unmeasured(self) -> Tensor | None:
        rows = self.A.unmeasured()
        return None if rows is None else rows.repeat(self.count)

    def started_at(self, x: Tensor, z: Tensor | None) -> Operator:
        rows = None if z is None else self.split_rows(z)
        return self.around(self.A.started_at(self.split(x), rows))

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        blocks = self.split(r), self.split_rows(projected), ratio.unsqueeze(-1)
        return self.joined(self.A.correction(*blocks))

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        x, z = self.A.lmmse(self.split(r), self.split_rows(p), ratio.unsqueeze(-1))
        return _for_all(x, self.joined), _for_all(z, self.joined_rows)


def _for_all(estimate: Estimate, joined: Any) -> Estimate:
    """The estimate of the whole signal, from those of blocks that share one precision."""
    mean, step, odds, rounding, *_ = estimate
    rounding = None if rounding is None else rounding.mean(-2)
    return Estimate(joined(mean), joined(step), odds.squeeze(-2), rounding)


def _checked_sizes(shape: Any, block: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    shape, block = as_shape("shape", shape), as_shape("block", block)
    if not 1 <= len(block) <= len(shape):
        raise ValueError(
            f"block, {block}, needs at least one size, and no more than shape, {shape}."
        )
    block = (1,) * (len(shape) - len(block)) + block
    lacking = [-whole % size for whole, size in zip(shape, block, strict=True)]
    if any(lacking):
        padded = tuple(map(sum, zip(shape, lacking, strict=True)))
        padding = tuple(each for more in reversed(lacking) for each in (0, more))
        raise ValueError(
            f"Blocks of shape {block} do not divide the shape {shape}. Pad the signal to {padded} "
            f"before it is measured, as torch.nn.functional.pad(x, {padding}) does, give that "
            "shape here, and crop the estimate."
        )
    return shape, block
