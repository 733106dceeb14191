"""A sensor with an unknown offset and gain on each measurement."""

from typing import Any

import torch
from torch import Tensor, nn

from ..messages import Estimate
from ..support.checks import as_finite, fixed, require, require_count, takes_arrays
from ..support.declaring import derived
from ..support.floats import doubled
from ..support.modules import registered
from ..support.parameters import pack, unpack
from ..support.readback import any_nonzero
from ..support.special import abs2
from .base import Channel
from .wrapped import WrappedChannel


class Calibrated(WrappedChannel):
    """`base` applied to gains · z - offsets, with a gain and an offset for each measurement.

    For `Probit` the offsets are the comparators' thresholds. They start at 0 and the gains at 1,
    and they train when the channel does, with or without x. All layers of a network share them.
    The gains keep a geometric mean of 1, since the prior sets the overall scale. A known `gain`
    multiplies them.

    Args:
        base: The channel of an ideal sensor.
        size: M, the number of measurements.
        complex_offsets: Give the real and the imaginary part of a complex z each its own offset.
        gain: A number, or of shape (M,). It may be negative or complex, and it does not train.

    Examples:
        >>> sensor = vt.Calibrated(vt.Probit(0.0), size=3)
        >>> sensor.offsets.data = torch.tensor([0.0, 2.0, -2.0])
        >>> sensor.sample(torch.tensor([1.0, 1.0, -1.0]))
        tensor([ 1., -1.,  1.])
    """

    _shared_by_layers = ("offsets", "log_gains")
    is_additive = False
    is_map = derived(lambda channel: channel.base.is_map)
    is_convex = derived(lambda channel: channel.base.is_convex)
    fixes_scale = derived(lambda channel: channel.base.fixes_scale or any_nonzero(channel.offsets))

    def __init__(
        self, base: Channel, size: int, *, complex_offsets: bool = False, gain: Any = None
    ) -> None:
        super().__init__()
        if not isinstance(base, Channel):
            raise TypeError(f"base must be a Channel, but is a {type(base).__name__}.")
        base.require_precision_shape(True)
        self.base, self.size = base, require_count("size", size)
        self.complex_offsets = complex_offsets
        self.offsets = nn.Parameter(torch.zeros((size, 2) if complex_offsets else size))
        self.log_gains = nn.Parameter(torch.zeros(size))
        if gain is not None:
            gain = fixed("Calibrated: gain", as_finite("gain", gain), "leave it to the gains")
            require(gain != 0, "Calibrated: a gain of 0 measures nothing. Mask that entry instead.")
            self._check_entries("gain", gain.shape, size)
            self.register_buffer("packed_gain", doubled(pack(gain)).clone())

    @property
    def gain(self) -> Tensor | None:
        packed = registered(self, "packed_gain")
        return None if packed is None else unpack(packed)

    @property
    def gains(self) -> Tensor:
        gains = (self.log_gains - self.log_gains.mean()).clamp(-10, 10).exp()
        return gains if self.gain is None else gains * self.gain

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        energy = super().typical_energy(y, mask)
        return energy if self.gain is None else energy / abs2(self.gain).mean().to(energy)

    def _calibration(self, like: Tensor) -> tuple[Tensor, Tensor]:
        gains, offsets = self.gains, self.offsets.to(like.real)
        if (self.complex_offsets or gains.is_complex()) and not like.is_complex():
            raise TypeError("Calibrated has complex offsets or gains, but the operator is real.")
        gains = gains.to(like if gains.is_complex() else like.real)
        return gains, torch.view_as_complex(offsets) if self.complex_offsets else offsets

    def forward(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        (gains, offsets), mask = self._calibration(p), self.observed()
        mean, variance = self.base.posterior(gains * p - offsets, precision / abs2(gains), y, mask)
        return (mean + offsets) / gains, variance / abs2(gains)

    def direct_estimate(
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None
    ) -> Estimate:
        gains, offsets = self._calibration(p)
        inner = self.base.estimate(gains * p - offsets, precision / abs2(gains), y, mask)
        if self.gain is not None and inner.rounding is not None:
            inner = inner._replace(rounding=inner.rounding / abs2(gains).mean())
        return inner._replace(mean=(inner.mean + offsets) / gains, step=inner.step / gains)

    def log_partition(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        (gains, offsets), y = self._calibration(p), self.prepare(y.to(p.dtype), self.observed())
        return self.base.log_evidence(
            gains * p - offsets, precision / abs2(gains), y, self.observed()
        )

    def log_prediction(self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor) -> Tensor:
        gains, offsets = self._calibration(p)
        return self.base.log_prediction(gains * p - offsets, precision / abs2(gains), y, mask)

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        gains, offsets = self._calibration(z)
        return self.base.sample((gains * z - offsets).detach(), generator)

    def provides(self, method: str) -> bool:
        needs_base = method in ("sample", "log_partition")
        return super().provides(method) and (not needs_base or self.base.provides(method))

    def check_size(self, size: int) -> None:
        super().check_size(size)
        if size != self.size:
            raise ValueError(f"Calibrated has size {self.size}, but A has {size} rows.")
