"""Fast random measurement matrices: N log N time, and memory in proportion to N."""

from abc import abstractmethod
from typing import Any

import torch

from ..support.checks import as_finite, fixed, require, require_count
from .svd import AS_A_TENSOR, Factored
from .transforms import DCT, Adjoint, Chain, Hadamard, Scatter, Transform


class _Randomized(Factored):
    def __init__(
        self,
        rows: int,
        columns: int,
        *,
        singular_values: Any = None,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        rows, columns = require_count("rows", rows), require_count("columns", columns)
        rank, flat = min(rows, columns), singular_values is None
        if flat:
            s = torch.full((rank,), (columns / rank) ** 0.5, dtype=torch.float64)
        else:
            s = fixed("singular_values", as_finite("singular_values", singular_values), AS_A_TENSOR)
            if s.shape != (rank,) or s.is_complex():
                raise ValueError(f"singular_values must be {rank} real numbers, not {s.shape}.")
            require((s >= 0) & (s.max() > 0), "singular_values must be ≥ 0, and not all 0.")
        # With equal singular values, mixing the shorter side as well would change nothing.
        U = self._mixer(rank, rows, generator) if rows >= columns or not flat else Transform()
        V = self._mixer(rank, columns, generator) if rows < columns or not flat else Transform()
        super().__init__(U, s, V, (rows, columns), dtype, device)
        self.rows, self.columns, self._flat = rows, columns, flat

    @property
    def singular_values(self) -> torch.Tensor | None:
        return None if self._flat else self.s

    @abstractmethod
    def _transform(self, size: int) -> Transform: ...

    def _mixer(self, rank: int, size: int, generator: torch.Generator | None) -> Transform:
        """`rank` random basis vectors of the transform, their entries shuffled and signed."""
        where = None if generator is None else generator.device

        def shuffle(count: int) -> Scatter:
            index = torch.randperm(size, generator=generator, device=where)[:count]
            signs = torch.randint(2, (count,), generator=generator, device=where) * 2.0 - 1
            return Scatter(index, size, signs)

        return Chain(shuffle(size), Adjoint(self._transform(size)), shuffle(rank))


class RandomDCT(_Randomized):
    """A subsampled (M < N) or oversampled (M > N) DCT, with random signs and permutation.

    A product takes N log N time. It is scaled to ‖A‖² = N, as in the paper, unless
    `singular_values` are given.

    Args:
        rows: M.
        columns: N.
        singular_values: min(M, N) values.
        generator: The source of random numbers; torch's own by default.
        dtype: The dtype to run in; torch's default unless given.
        device: Where it lives.

    Examples:
        >>> vt.RandomDCT(6, 10).to_dense().square().sum()
        tensor(10.)
    """

    def _transform(self, size: int) -> Transform:
        return DCT(size)


class RandomHadamard(_Randomized):
    """As `RandomDCT`, with the Walsh-Hadamard transform; max(M, N) must be a power of two.

    Args:
        rows: M.
        columns: N.
        singular_values: min(M, N) values. Without them, ‖A‖² = N.
        generator: The source of random numbers; torch's own by default.
        dtype: The dtype to run in; torch's default unless given.
        device: Where it lives.

    Examples:
        >>> vt.RandomHadamard(4, 2).to_dense().abs().unique()
        tensor([0.5000])
    """

    def _transform(self, size: int) -> Transform:
        if size & (size - 1):
            raise ValueError(
                f"A Hadamard transform needs a power of two, but got {size}: use RandomDCT."
            )
        return Hadamard(size)
