"""Several signals with one support."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..denoiser import over_groups
from ..support.checks import require_count
from ..support.parameters import bounded_logit, natural
from ..support.random import drawn
from ..support.special import abs2, log_normal
from .base import Prior
from .bernoulli_gaussian import mix_with_zero


class JointSparse(Prior):
    """Joint sparsity: with probability `rate` entry n is N(0, var) in all L signals, else 0.

    y has shape (..., L, M), as for L antennas that hear the same active users. The result's
    `activity` is the probability that each entry is active.

    Args:
        rate: The probability that an entry is active: a number, or of shape (N,).
        vectors: L, the number of signals that share a support.
        var: The variance of an active entry: a number, or of shape (N,) or (L, 1).

    Examples:
        >>> r = torch.tensor([[0.1, 2.0], [0.2, 0.1]])
        >>> vt.JointSparse(0.1, vectors=2).activity(r, torch.tensor([25.0]))[0].detach().round()
        tensor([0., 1.])
    """

    scale_parameter = "var"
    raw_rate: Tensor
    rate = natural("rate", "probability")
    var = natural("var", "positive", power=2)

    def __init__(self, rate: float | Tensor, vectors: int, var: float | Tensor = 1.0) -> None:
        super().__init__()
        self.rate, self.vectors, self.var = rate, require_count("vectors", vectors), var
        self.group_size = self.vectors

    def _logit(self, r: Tensor, precision: Tensor) -> Tensor:
        self._require_groups(r.shape)
        snr, half = precision * self.var, 1.0 if r.is_complex() else 0.5
        each = half * (abs2(r) * (precision * snr / (1 + snr)) - snr.log1p())
        return bounded_logit(self.raw_rate) + over_groups(torch.sum, each, self.vectors)

    def _require_groups(self, shape: Sequence[int]) -> None:
        count = shape[-2] if len(shape) > 1 else 1
        if count % self.vectors:
            raise ValueError(
                f"JointSparse takes {self.vectors} signals at a time, along the last axis but one, "
                f"but that axis has {count}."
            )

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.var / (1 + precision * self.var)
        return mix_with_zero(self._logit(r, precision), variance * precision * r, variance)

    def activity(self, r: Tensor, precision: Tensor) -> Tensor:
        return self._logit(r, precision).sigmoid()

    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        """Each signal has an equal share of its group's."""
        self._require_groups(r.shape)
        spike, slab = (
            over_groups(torch.sum, log_normal(r, var + 1 / precision), self.vectors)
            for var in (0.0, self.var)
        )
        return (
            torch.logaddexp(spike + torch.log1p(-self.rate), slab + self.rate.log()) / self.vectors
        )

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(like), self.rate * self.var + torch.zeros_like(like.real)

    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        self._require_groups(shape)
        noise = drawn(torch.randn, shape, self.var, generator, dtype)
        uniform = drawn(torch.rand, shape, self.var, generator)
        # The least of L uniform draws, made uniform again, is one draw for the group.
        shared = 1 - (1 - over_groups(torch.amin, uniform, self.vectors)) ** self.vectors
        return ((shared < self.rate) * self.var.sqrt() * noise).detach().to(noise.dtype)
