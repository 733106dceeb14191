"""Few-bit measurements."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..messages import Estimate, odds_of
from ..support.checks import Requirement, as_finite, fixed, require, takes_arrays
from ..support.cpu import constant
from ..support.declaring import derived, shortcut_for
from ..support.floats import doubled, has_doubles
from ..support.modules import registered
from ..support.options import Message, Option
from ..support.parameters import natural, pack, unpack
from ..support.readback import any_nonzero
from ..support.special import interval_log_mass, interval_score, normal_interval, takes_erfc
from .base import Channel, for_both_parts
from .entrywise import EntrywiseChannel, Update, add_noise, by_parts
from .newton import map_update

_NO_GRADIENT = "learn an offset and a gain with Calibrated, since parameters= takes no edges"


class Quantized(EntrywiseChannel):
    """Few-bit measurements: y is the number of `thresholds` at or below z + N(0, noise_var).

    So y is the index of a bin. Complex signals have a converter on each part, and y holds the two
    indices as its parts.

    Args:
        thresholds: The increasing edges between the bins, the same for every measurement.
        noise_var: A number, or of shape (M,). It may be 0.
        mask: True where y is observed, of shape (M,).
        mode: "mmse", or "map", which needs noise.
        levels: The increasing values that y holds in place of the indices, such as signed codes or
            volts: one for each bin. Each y is read as the nearest of them.

    Examples:
        >>> vt.Quantized([-1.0, 0.0, 1.0], 0.0).sample(torch.tensor([-3.0, 0.4, 2.0]))
        tensor([0., 2., 3.])
    """

    converts_parts = True
    fixes_scale = derived(lambda channel: any_nonzero(channel.thresholds))
    noise_var = natural("noise_var", "non-negative", power=2)
    thresholds: Tensor

    def __init__(
        self,
        thresholds: Sequence[float] | Tensor,
        noise_var: float | Tensor,
        *,
        mask: Tensor | None = None,
        mode: str = "mmse",
        levels: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__(mask=mask, mode=mode)
        self.register_buffer("thresholds", _increasing("thresholds", thresholds))
        if levels is not None:
            self.register_buffer("output_levels", _increasing("levels", levels))
            if len(levels) != (bins := len(self.thresholds) + 1):
                raise ValueError(f"Quantized has {bins} bins, but {len(levels)} levels.")
        self.noise_var = noise_var
        self._require_noise_for_map()

    @property
    def levels(self) -> Tensor | None:
        return registered(self, "output_levels")

    def _indices(self, y: Tensor) -> Tensor:
        if self.levels is None:
            return y
        between = ((self.levels[1:] + self.levels[:-1]) / 2).to(y)
        if torch.compiler.is_compiling():  # ONNX has no search.
            return (y.unsqueeze(-1) > between).sum(-1)
        return torch.bucketize(y.contiguous(), between)

    def requirements(self, y: Tensor) -> list[Requirement]:
        if self.levels is not None:
            return []
        parts, last = pack(y), len(self.thresholds)
        is_index = ((parts == parts.round()) & (parts >= 0) & (parts <= last)).all(-1)
        wanted = f"Quantized takes y as bin indices, whole numbers from 0 to {last}"
        remedy = "torch.bucketize(levels, thresholds) turns levels into indices; or pass levels=."
        return [Requirement(is_index, wanted, remedy)]

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        if not self.fixes_scale:
            return super().typical_energy(y, mask)
        return self.thresholds.square().mean().expand(*y.shape[:-1], 1)

    def on_parts(self) -> Channel:
        mask = None if self.mask is None else for_both_parts(self.mask)
        noise_var = for_both_parts(self.noise_var.detach() / 2)
        return Quantized(self.thresholds, noise_var, mask=mask, mode=self.mode, levels=self.levels)

    def _bin(self, p: Tensor, total: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bin, as seen from p in units of √total, mirrored so that it lies mostly above."""
        edges, last = self.thresholds.to(p.dtype), len(self.thresholds)
        index = self._indices(y).long()
        low, high = edges[(index - 1).clamp(0, last - 1)], edges[index.clamp(0, last - 1)]
        mirrored = (index == 0) | ((index < last) & (low + high < 2 * p))
        scale = total.rsqrt()
        width = torch.where((index == 0) | (index == last), math.inf, (high - low) * scale)
        return torch.where(mirrored, p - high, low - p) * scale, width, mirrored

    def _interval(self, p: Tensor, total: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        near, width, mirrored = self._bin(p, total, y)
        mean, *rest = normal_interval(near, width)
        return torch.where(mirrored, -mean, mean), *rest

    @shortcut_for("update")
    def direct_estimate(
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None
    ) -> Estimate:
        widening = 1 + precision * self.noise_var
        is_plain = not p.is_complex() and mask is None and self.mode == "mmse"
        if not (is_plain and widening.shape[-1] == 1 and takes_erfc(p)):
            return super().direct_estimate(p, precision, y, mask)
        # The layer needs no variance for each entry, and this is its costliest step.
        beyond, index = p.new_full((1,), 1e18), self._indices(y).int().flatten()
        edges = torch.cat([-beyond, self.thresholds.to(p), beyond])
        low, high = (each.index_select(0, index).view(y.shape) for each in (edges, edges[1:]))
        scale, below, above = (precision / widening).sqrt(), low - p, p - high
        sign = torch.copysign(constant(1, p), (below - above).detach())
        near = torch.where(sign > 0, below, above) if p.requires_grad else below.maximum(above)
        shift, spread, shrink = interval_score(near * scale, (high - low) * scale)
        step = shift * sign / (scale * widening)
        beta = (precision * self.noise_var + spread).clamp_min(torch.finfo(p.dtype).eps ** 3)
        odds = odds_of(beta, shrink.mean(-1, keepdim=True).clamp_min(1e-19))
        return Estimate(p + step, step, odds, None, lambda: shrink / widening)

    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        if p.is_complex():
            return by_parts(
                lambda p, y: self._update(p, 2 * precision, y, self.noise_var / 2), p, y
            )
        return self._update(p, precision, y, self.noise_var)

    def _update(self, p: Tensor, precision: Tensor, y: Tensor, noise_var: Tensor) -> Update:
        if self.mode == "map":

            def score(z: Tensor) -> tuple[Tensor, Tensor]:
                shift, _, shrink, _ = self._interval(z, noise_var, y)
                return shift * noise_var.rsqrt(), shrink / noise_var

            return map_update(score, p, precision)
        total = 1 / precision + noise_var
        share = 1 / (precision * total)
        shift, spread, shrink, _ = self._interval(p, total, y)
        step = share * total.sqrt() * shift
        return Update(p + step, share * (noise_var + spread / precision), step, share * shrink)

    def log_predictive(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        total = (1 / precision + self.noise_var) / (2 if p.is_complex() else 1)
        near, width, _ = self._bin(pack(p), total.unsqueeze(-1), pack(y))
        if takes_erfc(near) and has_doubles(p.device) and not torch.is_grad_enabled():
            return interval_log_mass(near, width).sum(-1)
        return normal_interval(near, width)[-1].sum(-1)

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        parts = pack(add_noise(z.detach(), self.noise_var, generator)).contiguous()
        bins = torch.bucketize(parts, self.thresholds.to(parts), right=True)
        return unpack(bins.to(parts) if self.levels is None else self.levels.to(parts)[bins])


def _increasing(name: str, given: Sequence[float] | Tensor) -> Tensor:
    option = Option(name, owner=Quantized)
    values = fixed(str(option), as_finite(str(option), given), _NO_GRADIENT)
    if values.ndim != 1 or values.numel() == 0 or values.is_complex():
        raise ValueError(Message(option, " must be a flat list of real numbers."))
    require(values.diff() > 0, Message(option, " must increase strictly."))
    return doubled(values).clone()
