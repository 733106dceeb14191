"""A network with no weight tied to a place, which gives the posterior's mean and variance."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from ..messages import Estimate, summarise
from ..support.checks import require_count
from ..support.declaring import derived
from ..support.modules import viewed
from ..support.parameters import pack, unpack
from ..support.variance_loss import variance_loss
from .base import ErrorInDecibels
from .homogeneous import HomogeneousUNet
from .tiles import in_tiles
from .unit_free import UnitFreePrior, checked_shape
from .wavelets import WaveletShrinkage

# The network is told of at least this much noise, over the local contrast, and of at most this
# much, over the deviation of the whole input. It has met nothing else in training.
_LEAST_NOISE, _MOST_NOISE = 0.02, 2.0
_FAR = 4  # The far level is smoothed over so many periods of the network.
_TILE, _HALO = 24, 2  # In cells of the far level. An image's tile is 768 pixels wide.
# In training, σ over the signals' deviation is log-normal, and differs from block to block.
_USUAL_NOISE, _NOISE_SPREAD, _MOST_BLOCK_SPREAD, _BLOCK_SIDES = 0.33, 1.05, 0.9, (8, 41)
_VARIANCE_WEIGHT = 0.13
_ALPHA_SHARE = 0.8  # Chosen on held-out photographs, where probes found 0.87.


class StationaryPrior(UnitFreePrior):
    """A U-Net with no weight tied to a place, for sequences and images of any size.

    It gives each entry's posterior mean and variance, and takes a precision for each entry. It has
    no biases and does not see the flat level, so one set of weights serves in any units. Colours,
    and real and imaginary parts, are denoised one by one. Train it with `vamp_training.fit` on
    crops, and use `with_shape` for whole images. Untrained, it returns its input.

    Args:
        shape: (length,), (height, width) or (channels, height, width). Signals are flattened.
        hidden: The number of channels at the finest level.
        symmetric: Whether a signal is as likely when it is flipped or transposed. Training then
            turns the examples, and `solve` averages over the turns.
        generator: The source of the first weights; torch's own by default.

    Examples:
        >>> prior = vt.StationaryPrior((32, 32)).with_shape((3, 50, 70))
        >>> mean, variance = prior(torch.rand(3 * 50 * 70), torch.tensor([100.0]))
        >>> mean.shape, variance.shape
        (torch.Size([10500]), torch.Size([10500]))
    """

    learns_variance = True
    is_pretrained = derived(lambda prior: bool(prior.body.tail.weight.any()))
    pretraining_rate = 2e-3
    _turn = 0

    def __init__(
        self,
        shape: Sequence[int],
        *,
        hidden: int = 16,
        symmetric: bool = False,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(shape)
        self.hidden, self.symmetric = require_count("hidden", hidden), bool(symmetric)
        self.body = HomogeneousUNet(3, hidden, len(self.shape) == 1, generator)

    def with_shape(self, shape: Sequence[int]) -> Self:
        """A copy with the same weights, for signals of another size."""
        shape = checked_shape(shape)
        if (len(shape) == 1) != (len(self.shape) == 1):
            raise ValueError(
                f"Weights for the shape {self.shape} cannot serve {shape}: those of a sequence "
                "and those of an image differ."
            )
        prior = copy.deepcopy(self)
        prior.shape = shape
        return prior

    def turned(self) -> list[Self]:
        return [viewed(self, _turn=turn) for turn in range(self._turn_count)]

    def stand_in(self) -> WaveletShrinkage:
        wavelets = WaveletShrinkage(self.shape).to(self.rough_var).requires_grad_(False)
        for name, buffer in self.named_buffers(recurse=False):  # They say where a run starts.
            wavelets.register_buffer(name, buffer, persistent=False)
        return wavelets

    @property
    def _turn_count(self) -> int:
        return (2 if len(self.shape) == 1 else 8) if self.symmetric else 1

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        r, precision = torch.broadcast_tensors(r, precision)
        parts = 1 + r.is_complex()
        noise_var = (1 / (parts * precision)).unsqueeze(-2).expand(*r.shape[:-1], parts, -1)
        planes = [_turned(self._planes(each), self._turn) for each in (pack(r).mT, noise_var)]
        # Under a vague message the estimate is a smooth one, with the message's own vagueness.
        spread = planes[0].var((-2, -1), correction=0, keepdim=True)
        told = (_MOST_NOISE**2 * spread / planes[1].mean((-2, -1), True)).clamp(1e-12, 1.0)
        cell = _FAR * self.body.period[1]
        tile = _TILE * cell if len(self.shape) > 1 else _TILE**2 * cell
        mean, variance = in_tiles(self._denoised, (planes[0], told * planes[1]), tile, _HALO * cell)
        mean, variance = (
            _turned_back(each, self._turn).reshape(noise_var.shape)
            for each in (mean, variance / told)
        )
        return unpack(mean.mT.contiguous()), variance.sum(-2)

    def entry_terms(self, mean: Tensor, precision: Tensor, *y: Any) -> tuple[Tensor, ...]:
        """A learned variance includes the network's own faults, so it overstates the divergence."""
        denoised, variance = self.posterior(mean, precision, *y)
        return denoised, _ALPHA_SHARE * variance, denoised - mean

    def estimate(self, mean: Tensor, precision: Tensor, *y: Any) -> Estimate:
        return summarise(precision, *self.entry_terms(mean, precision, *y))

    def _planes(self, x: Tensor) -> Tensor:
        return x.reshape(-1, 1, *(1, *self.shape)[-2:])

    def _denoised(self, r: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance, for planes of shape (count, 1, height, width)."""
        (down, across), (height, width) = self.body.period, r.shape[-2:]
        near = _smoothed(r, (down, across))
        far = _smoothed(near, (1 if down == 1 else _FAR * down, _FAR * across))
        floor = _LEAST_NOISE**2 * _smoothed((r - near).square(), (down, across))
        known = noise_var + floor + torch.finfo(r.dtype).tiny ** 0.75
        unit = known.mean((-2, -1), keepdim=True).sqrt()
        inputs = torch.cat([r - near, near - far, known.sqrt()], 1) / unit
        padded = functional.pad(inputs, (0, -width % across, 0, -height % down))
        step, logit = (each[..., :height, :width] for each in self.body(padded))
        # Below the floor, the answer fades into r itself.
        trust, share = noise_var / known, 2 * torch.sigmoid(logit - 1)
        return r + trust * unit * step, noise_var * (floor / known + trust * share)

    def denoising_loss(self, x: Tensor, error: ErrorInDecibels) -> Tensor:
        planes = self._planes(pack(x).mT)
        if self.symmetric:
            planes = _turned(planes, int(torch.randint(self._turn_count, (), device="cpu")))
        sigma = _noise_map(planes)
        mean, variance = self._denoised(planes + sigma * torch.randn_like(planes), sigma**2)
        mean, variance, truth = (each.reshape(len(x), -1) for each in (mean, variance, planes))
        return error(mean, truth) + variance_loss(mean, variance, truth, weight=_VARIANCE_WEIGHT)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, symmetric={self.symmetric}"


def _smoothed(x: Tensor, cell: tuple[int, int]) -> Tensor:
    means = functional.avg_pool2d(x, cell, ceil_mode=True)
    size = means.shape[-2] * cell[0], means.shape[-1] * cell[1]
    return functional.interpolate(means, size, mode="bilinear")[..., : x.shape[-2], : x.shape[-1]]


def _flipped(planes: Tensor, turn: int) -> Tensor:
    """The three bits of `turn` stand for the flips along the two axes, and for the transpose."""
    axes = [axis for axis, bit in ((-1, 1), (-2, 2)) if turn & bit]
    return planes.flip(axes) if axes else planes


def _turned(planes: Tensor, turn: int) -> Tensor:
    return _flipped(planes.mT if turn & 4 else planes, turn)


def _turned_back(planes: Tensor, turn: int) -> Tensor:
    return _flipped(planes, turn).mT if turn & 4 else _flipped(planes, turn)


def _noise_map(planes: Tensor) -> Tensor:
    """A deviation for each entry, which is constant over blocks of a random size and offset."""
    count, _, height, width = planes.shape
    each = planes[:, :, :1, :1]
    sigma = _USUAL_NOISE * planes.std() * (_NOISE_SPREAD * torch.randn_like(each)).exp()
    spread = (_MOST_BLOCK_SPREAD * (1.3 * torch.rand_like(each) - 0.3)).relu()  # 23% have none.
    side = int(torch.randint(*_BLOCK_SIDES, (), device="cpu"))
    rows, columns = (
        (torch.arange(size, device="cpu") + torch.randint(side, (), device="cpu")) // side
        for size in (height, width)
    )
    blocks = planes.new_empty(count, 1, int(rows[-1]) + 1, int(columns[-1]) + 1).normal_()
    return sigma * (spread * blocks).exp()[..., rows[:, None], columns]
