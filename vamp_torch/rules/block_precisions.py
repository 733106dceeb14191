"""A precision for each block of `Blocks`. A flat block has far less error than a busy one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..denoiser import Denoiser
from ..messages import Estimate, Messages, bounded, precision_ratio, summarise
from ..operators.base import Operator
from ..operators.blocks import Blocks
from ..operators.convert import as_operator
from ..support.special import abs2

_CLAIM_WEIGHT = 16.0  # The denoiser's own claim of its error counts as so many measurements.
_MOST_CLAIM = 4.0  # Over all of the residual. The paper's vague start claims far more.
_LONGEST_LEVEL_STEP = 2.0  # In deviations of the message on z.

Reshape = Callable[[Tensor], Tensor]


class PerBlock:
    """The linear step takes the blocks as a batch of signals, and the prior sees them joined.

    The messages hold each block's precision at all of its entries.
    """

    is_per_entry = True
    has_algorithm_1 = False
    most_damping = 0.9

    def for_prior(self, prior: Denoiser) -> "PerBlock":
        """A known density or penalty keeps the paper's messages, as others would change it."""
        return self if prior.provides("log_partition") or prior.is_map else MeasuredPerBlock()

    def operator_from(self, given: Any, like: Operator | None = None) -> Operator:
        if not isinstance(given, Blocks):
            raise TypeError(
                f'precisions="block" needs the operator Blocks(A, shape, block), but got a '
                f"{type(given).__name__}."
            )
        return as_operator(given, like)

    def ready(self, operator: Operator) -> Operator:
        return operator.current()

    def of_x(self, gamma: Tensor, operator: Operator) -> Tensor:
        return gamma

    of_z = project = of_x

    def denoise_x(self, prior: Denoiser, blocks: Any, r: Tensor, gamma: Tensor) -> Estimate:
        return _pooled(gamma, prior.entry_terms(r, gamma), blocks.split, blocks.joined)

    def denoise_z(
        self, channel: Denoiser, blocks: Any, p: Tensor, tau: Tensor, *y: Any
    ) -> Estimate:
        terms = channel.entry_terms(p, tau, *y)
        return _pooled(tau, terms, blocks.split_rows, blocks.joined_rows)

    def measured(self, messages: Messages, blocks: Any) -> Messages:
        return messages

    def couple(self, messages: Messages, blocks: Any) -> tuple[Estimate, Estimate]:
        x, z = self._lmmse(blocks.A, _split(messages, blocks))
        return _joined(x, blocks.joined), _joined(z, blocks.joined_rows)

    def _lmmse(self, A: Operator, by_block: Messages) -> tuple[Estimate, Estimate]:
        r, gamma, p, tau = by_block
        return A.lmmse(r, p, precision_ratio(gamma, tau))

    def regress(self, messages: Messages, blocks: Any) -> Estimate:
        r, gamma, p, tau = _split(messages, blocks)
        x = blocks.A.regress(r, blocks.A.project(p), precision_ratio(gamma, tau))
        return _joined(x, blocks.joined)

    def log_det(self, messages: Messages, blocks: Any) -> Tensor:
        _, gamma, _, tau = _split(messages, blocks)
        return blocks.A.log_det(gamma, tau).sum(-2)

    def pooled(self, variance: Tensor, blocks: Any) -> Tensor:
        return blocks.joined(blocks.split(variance).mean(-1, True))

    def variance_of_z(self, variance: Tensor, blocks: Any) -> Tensor:
        return blocks.joined_rows(blocks.A.row_energy(blocks.split(variance)))


class MeasuredPerBlock(PerBlock):
    """For a learned prior, which may misjudge its error, and leaves a block's flat level free."""

    def measured(self, messages: Messages, blocks: Any) -> Messages:
        """γ₂ from each block's own residual p₂ - A r₂, by a step of Fisher scoring.

        A denoiser that is too sure of a busy block would otherwise derail it.
        """
        (r, gamma, p, tau), A = _split(messages, blocks), blocks.A
        (squares, counts), ratio = A.spectrum(), precision_ratio(gamma, tau)
        counts, gains = 1 if counts is None else counts, 1 / (squares + ratio)
        # The linear step passes on the error of r₂ and the noise of p₂, with these weights.
        of_error = bounded((counts * (squares * gains) ** 2).sum(-1, True))
        of_noise = (counts * squares * gains * gains).sum(-1, True)
        found = abs2(A.correction(r, A.project(p), ratio)).sum(-1, True)
        claimed = torch.minimum(1 / gamma, _MOST_CLAIM * found / of_error)
        error = ((found - of_noise / tau).relu() + _CLAIM_WEIGHT * claimed) / (
            of_error + _CLAIM_WEIGHT
        )
        # Under signs, a few measurements make all the noise of p₂, so it can be far above its mean.
        excess = (found / bounded(of_error * error + of_noise / tau)).clamp_min(1)
        gamma, tau = blocks.joined(1 / bounded(error)), blocks.joined_rows(tau / excess)
        return messages._replace(gamma=gamma, tau=tau)

    def denoise_z(
        self, channel: Denoiser, blocks: Any, p: Tensor, tau: Tensor, *y: Any
    ) -> Estimate:
        """The channel's estimate, with the rest of a Newton step in each block's flat level.

        One τ for a block takes all its measurements to be equally informative. Under a converter,
        those that move most with the level are far from a threshold, so the level would creep.
        """
        terms = channel.entry_terms(p, tau, *y)
        z = _pooled(tau, terms, blocks.split_rows, blocks.joined_rows)
        step, information, tau = (
            blocks.split_rows(each.expand(z.step.shape))
            for each in (z.step, 1 - tau * terms[1], tau)
        )
        flat = blocks.A(p.new_ones(1, blocks.A.shape[1]))
        weights = abs2(flat) / bounded(abs2(flat).mean(-1, True))
        # The 1 is for a block whose level no measurement tells.
        curvature, assumed = (1 + (w * information).sum(-1, True).abs() for w in (weights, 1))
        direction = flat * bounded(abs2(flat).mean(-1, True)).rsqrt()
        shift = (direction.conj() * step).sum(-1, True) * (1 / curvature - 1 / assumed).relu()
        size = abs2(shift) * tau.mean(-1, True) / _LONGEST_LEVEL_STEP**2
        shift = shift * size.clamp_min(1).rsqrt()
        return z._replace(mean=z.mean + blocks.joined_rows(shift * direction))

    def _lmmse(self, A: Operator, by_block: Messages) -> tuple[Estimate, Estimate]:
        """The Onsager term is cut, so that the flat level has a gain of at most 1.

        The outgoing message magnifies the step by 1 / (1 - α), since a random A sees the share
        1 - α of any direction. But mirrors of 0 and 1 see all of the flat level, and the prior
        passes it whole, so its error would grow in each layer.
        """
        x, z = super()._lmmse(A, by_block)
        flat, ratio = x.mean.new_ones(1, A.shape[1]), precision_ratio(by_block.gamma, by_block.tau)
        seen = A.correction(0 * flat, A.project(A(flat)), ratio).real.mean(-1, True)
        kept = (x.odds * (1 - seen) / bounded(seen)).clamp(0.0, 1.0)
        return x._replace(step=x.step - (1 - kept) * x.step.mean(-1, True)), z


def _split(messages: Messages, blocks: Blocks) -> Messages:
    r, gamma, p, tau = messages
    gamma, tau = blocks.split(gamma).mean(-1, True), blocks.split_rows(tau).mean(-1, True)
    return Messages(blocks.split(r), gamma, blocks.split_rows(p), tau)


def _joined(estimate: Estimate, joined: Reshape) -> Estimate:
    mean, step, odds, rounding, *_ = estimate
    rounding = None if rounding is None else rounding.mean(-2)
    return Estimate(joined(mean), joined(step), joined(odds), rounding)


def _pooled(
    precision: Tensor, terms: tuple[Tensor, ...], split: Reshape, joined: Reshape
) -> Estimate:
    """A denoiser's estimate, with one α for each block."""
    mean, _, step, *_ = terms
    own = summarise(*(split(each.expand(mean.shape)) for each in (precision, *terms)))
    assert own.rounding is not None
    return Estimate(mean, step, joined(own.odds), own.rounding.mean(-2))
