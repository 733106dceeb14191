"""A prior for signals, images and volumes that needs no training."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.checks import require_real
from ..support.parameters import natural
from ..support.special import abs2
from .unit_free import UnitFreePrior

# These were chosen on blurred, masked and randomly measured photographs, and on two real scans.
_THRESHOLDS = 4.5, 3.0, 2.0, 1.75  # For each level. The coarsest details are 16 entries wide.
_USUAL_VALUES = 9  # In the neighbourhood that the thresholds are for: that of a real image.
_CLEAR = 1e6  # A detail so far above its threshold is kept whole, and its square cannot overflow.


class WaveletShrinkage(UnitFreePrior):
    """Shift-invariant wavelet shrinkage, for signals, images and volumes, real or complex.

    r is split into four levels of undecimated Haar details. Each detail is multiplied by
    e² / (e² + threshold²), where e is the mean energy of it and its neighbours, over that of their
    noise. So edges are kept, and flat regions are smoothed. The prior has no units, and no detail
    reaches across a border. The variance is the same for each entry, and comes from the divergence.

    Args:
        shape: (length,), (height, width) or (depth, height, width). Signals are flattened.
        non_negative: Clip the estimate at 0, as for densities and intensities.

    Attributes:
        thresholds: One for each level, the finest first. They can be learned.
        own_weights: For each level, how much more a detail counts in e than a neighbour does.

    Examples:
        >>> step = (torch.arange(200) > 80).float()
        >>> prior = vt.WaveletShrinkage((200,))
        >>> mean, _ = prior(step + 0.1 * torch.randn(200), torch.tensor([100.0]))
        >>> bool((mean - step).std() < 0.05)
        True
    """

    takes_entry_precisions = False
    needs_cautious_steps = True
    thresholds = natural("thresholds", "positive")
    own_weights = natural("own_weights", "positive")

    def __init__(self, shape: Sequence[int], *, non_negative: bool = False) -> None:
        super().__init__(shape)
        self.non_negative = bool(non_negative)
        self.thresholds = torch.tensor(_THRESHOLDS)
        self.own_weights = torch.ones(len(_THRESHOLDS))

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        self.require_precision_shape(precision.shape[-1] > 1)
        if self.non_negative:
            require_real("WaveletShrinkage(non_negative=True)", r)
        levels, root = self._levels(), precision.sqrt()
        smooth, share, details, divergences = (
            (r * root).unflatten(-1, self.shape)[None],
            1.0,
            [],
            [],
        )
        for level, (spacing, axes) in enumerate(levels):
            bands, share = _split(smooth, spacing, axes), share / 2 ** len(axes)
            smooth, (gain, slope) = bands[:1], self._gain(bands[1:], level, share)
            details.append(bands[1:] * gain)
            divergences.append(share * slope.sum(0))
        for (spacing, axes), shrunk in zip(levels[::-1], details[::-1], strict=True):
            smooth = _joined(torch.cat([smooth, shrunk]), spacing, axes)

        # A band has the same share of the divergence as of the noise. Clipped entries have none.
        passed = (smooth > 0).to(root) if self.non_negative else None
        mean = self._flat(smooth[0] if passed is None else smooth[0] * passed[0]) / root
        alpha = torch.full_like(root, share)
        alpha = alpha if passed is None else alpha * self._flat(passed[0]).mean(-1, keepdim=True)
        for (spacing, axes), divergence in zip(levels, divergences, strict=True):
            if passed is not None:
                passed = _split(passed, spacing, axes)[:1]
                divergence = divergence * passed[0]
            alpha = alpha + self._flat(divergence).mean(-1, keepdim=True)
        return mean, (alpha.abs() / precision).expand(mean.shape)

    def _flat(self, values: Tensor) -> Tensor:
        return values.flatten(-len(self.shape))

    def _levels(self) -> list[tuple[int, list[int]]]:
        """Each level's spacing, and the axes that are long enough to be split at it."""
        sizes = list(enumerate(self.shape, -len(self.shape)))
        levels = [
            (2**k, [axis for axis, n in sizes if n >= 3 * 2**k - 1])
            for k in range(len(_THRESHOLDS))
        ]
        return [(spacing, axes) for spacing, axes in levels if axes]

    def _gain(self, details: Tensor, level: int, noise_var: float) -> tuple[Tensor, Tensor]:
        """The factor on each detail, and the derivative of the shrunk detail along itself."""
        spacing, axes = self._levels()[level]
        energy = abs2(details)
        extra, threshold = self.own_weights[level].to(energy) - 1, self.thresholds[level].to(energy)
        total, overlap = energy, details
        count = energy.new_ones(energy.shape[-len(self.shape) :])
        for place, axis in enumerate(axes):
            total, count = (each + _neighbours(each, spacing, axis) for each in (total, count))
            # Neighbours share half their entries: with opposite signs along a differenced axis.
            signs = 1 - 2 * (torch.arange(1, 2 ** len(axes), device=energy.device) >> place & 1)
            signs = signs.to(energy).reshape(-1, *[1] * (energy.ndim - 1))
            overlap = overlap + 0.5 * signs * _neighbours(overlap, spacing, axis)
        # The energy of fewer values varies more by chance, so it must pass a higher threshold.
        values = count * (2 if details.is_complex() else 1)
        unit = (values / _USUAL_VALUES).sqrt() / ((count + extra) * threshold * noise_var)
        ratio = ((total + extra * energy) * unit).clamp_max(_CLEAR)
        removed = 1 / (1 + ratio * ratio)
        along = ((details.conj() * overlap).real + extra * energy) * unit
        parts = 1 if details.is_complex() else 2
        return 1 - removed, 1 - removed + 2 * parts * ratio * removed * removed * along

    def extra_repr(self) -> str:
        return f"shape={self.shape}, non_negative={self.non_negative}"


def _padded(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(values, (0, 0) * (-1 - axis) + (before, after))


def _neighbours(values: Tensor, spacing: int, axis: int) -> Tensor:
    """The sum of the entries that lie `spacing` away on either side, where there are any."""
    padded, size = _padded(values, axis, spacing, spacing), values.shape[axis]
    return padded.narrow(axis, 0, size) + padded.narrow(axis, 2 * spacing, size)


def _split(bands: Tensor, spacing: int, axes: list[int]) -> Tensor:
    """Along each axis, the means of pairs of entries and then their half differences."""
    for axis in axes:
        size = bands.shape[axis] - spacing
        first, second = bands.narrow(axis, 0, size), bands.narrow(axis, spacing, size)
        bands = torch.cat([first + second, first - second]) * 0.5
    return bands


def _joined(bands: Tensor, spacing: int, axes: list[int]) -> Tensor:
    """The inverse of `_split`. An entry lies in two pairs, or in one if it is near a border."""
    for axis in reversed(axes):
        means, differences = bands.chunk(2)

        def spread(first: Tensor, second: Tensor, axis: int = axis) -> Tensor:
            return _padded(first, axis, 0, spacing) + _padded(second, axis, spacing, 0)

        ones = bands.real.new_ones(bands.shape[axis], *[1] * (-1 - axis))
        bands = spread(means + differences, means - differences) / spread(ones, ones)
    return bands
