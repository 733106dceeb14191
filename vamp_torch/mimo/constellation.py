"""A constellation as a prior on real and imaginary parts, and its bit labels."""

import torch
from torch import Tensor

from ..priors.base import Prior
from ..support.floats import exact_product
from ..support.special import bits_of

_LEAST_DIVERGENCE = 1e-3  # A symbol that seems certain can then still be revised.


class Constellation(Prior):
    """Each pair of entries of x is one of these points, given as (K, 2).

    `log_prior`, of shape (..., S, K), holds what a decoder knows. It is set on a view, for a call.
    """

    points: Tensor
    log_prior: Tensor | None = None

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self.register_buffer("points", points.clone())

    def _powers(self) -> Tensor:
        return torch.cat([self.points, self.points.square()], -1)

    def logits(self, r: Tensor, precision: Tensor) -> Tensor:
        """The log-posterior of each point, up to a constant: (..., S, K)."""
        natural = torch.cat(
            [
                torch.unflatten(precision * r, -1, (-1, 2)),
                -0.5 * torch.unflatten(precision, -1, (-1, 2)),
            ],
            -1,
        )
        logits = exact_product(natural, self._powers().T)
        return logits if self.log_prior is None else logits + self.log_prior

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        logits = self.logits(r, precision.expand(r.shape))
        # The floor keeps clear of subnormal numbers, which are slow.
        moments = exact_product(logits.softmax(-1).clamp_min(1e-18), self._powers())
        mean, square = (part.flatten(-2) for part in moments.chunk(2, -1))
        return mean, torch.maximum(square - mean * mean, _LEAST_DIVERGENCE / precision)

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        powers = self._powers()
        moments = (
            powers.mean(0)
            if self.log_prior is None
            else exact_product(self.log_prior.softmax(-1), powers)
        )
        pairs = torch.unflatten(like, -1, (-1, 2))
        mean, square = (part.expand(pairs.shape).flatten(-2) for part in moments.chunk(2, -1))
        return mean, torch.maximum(square - mean * mean, _LEAST_DIVERGENCE * powers[:, 2:].mean())


def bit_labels(count: int, like: Tensor) -> Tensor:
    """The bits of each point's index, (K, bits), with the most significant first."""
    bits = count.bit_length() - 1
    if count != 2**bits:
        raise ValueError(
            f"A constellation of {count} points has no bit labels, since that is no power of two: "
            'use output="symbol", and symbol logits as the prior.'
        )
    return bits_of(torch.arange(count, device=like.device), bits).to(like.dtype)


def bit_llrs(logits: Tensor) -> Tensor:
    """log P(1) / P(0) for each bit, exactly."""
    llrs, by_point = [], logits.movedim(-1, 0).contiguous()  # Leading axes reduce quickest.
    for bit in range(len(by_point).bit_length() - 1):
        halves = torch.unflatten(by_point, 0, (2**bit, 2, -1)).transpose(1, 2).flatten(0, 1)
        most = halves.detach().amax(0)
        totals = (halves - most).clamp_min(-40).exp().sum(0).log() + most
        llrs.append(totals[1] - totals[0])
    return torch.stack(llrs, -1)
