"""One-bit measurements."""

from typing import Any, cast

import torch
from torch import Tensor

from ..messages import Estimate
from ..support.checks import Requirement, as_finite, fixed, takes_arrays
from ..support.cpu import constant, mean_of
from ..support.declaring import derived, once_a_pass, shortcut_for
from ..support.floats import doubled, moved
from ..support.options import Message, Option
from ..support.parameters import BY_PARAMETERS, natural, pack, unpack
from ..support.readback import any_nonzero
from ..support.special import (
    LOG_SQRT_2PI,
    NormalTail,
    abs2,
    normal_mass,
    padded_log_mass,
    parts_of,
    probit_score,
)
from .base import Channel, for_both_parts
from .entrywise import EntrywiseChannel, Update, add_noise, by_parts, uniform_like
from .newton import map_update


class BinaryChannel(EntrywiseChannel):
    """A channel whose y is ±1, 0/1 or bool."""

    converts_parts = True

    def requirements(self, y: Tensor) -> list[Requirement]:
        parts = pack(y)
        # Of 0 and -1, the rarer is the stray one.
        low = torch.where((parts == 0).sum() > (parts == -1).sum(), 0, -1)
        wanted = f"{type(self).__name__} takes y of ±1, or of 0/1, in each part, with no mixture"
        remedy = "Take its sign, mark missing entries with mask=, or choose another channel."
        return [Requirement(((parts == 1) | (parts == low)).all(-1), wanted, remedy)]

    def admits(self, y: Tensor) -> Tensor:
        # y² is 1 throughout, or else y. Arithmetic is several times quicker than comparisons.
        parts = parts_of(y) if y.is_complex() else y
        squares = parts * parts
        are_signs, are_bits = (
            (squares - each).abs().sum(-1, True) == 0 for each in (constant(1, parts), parts)
        )
        takes_signs = are_signs.sum() >= are_bits.sum()
        return (are_signs & takes_signs) | (are_bits & ~takes_signs)

    def prepare(self, y: Tensor, mask: Tensor | None) -> Tensor:
        parts = pack(super().prepare(y, mask))
        # 0 becomes -1. NaN stays NaN, so that it shows where the checks cannot run.
        return unpack(parts + (parts.detach().sign().abs() - constant(1, parts)))


class Probit(BinaryChannel):
    """One-bit measurements: y = sign(z - thresholds + N(0, noise_var)), some of them flipped.

    y is ±1, 0/1 or bool. Complex signals have a converter on each part, so y is ±1 ± 1j.

    Args:
        noise_var: A number, or of shape (M,). It may be 0.
        flip_prob: The probability that a bit is flipped, below 0.5.
        thresholds: Of shape (M,). They dither the converters, and so restore the amplitude. Complex
            ones give each part its own.
        mask: True where y is observed, of shape (M,).
        mode: "mmse", or "map", which needs noise and no flips.

    Examples:
        >>> p, precision = torch.zeros(2), torch.ones(1)
        >>> vt.Probit(0.0)(p, precision, torch.tensor([1.0, -1.0]))[0]  # ±√(2/π)
        tensor([ 0.7979, -0.7979])
    """

    fixes_scale = derived(lambda channel: any_nonzero(channel.thresholds))
    noise_var = natural("noise_var", "non-negative", power=2)
    flip_prob = natural("flip_prob", "below half")
    packed_thresholds: Tensor | None

    def __init__(
        self,
        noise_var: float | Tensor,
        flip_prob: float | Tensor = 0.0,
        *,
        thresholds: Any = None,
        mask: Tensor | None = None,
        mode: str = "mmse",
    ) -> None:
        super().__init__(mask=mask, mode=mode)
        self.noise_var, self.flip_prob = noise_var, flip_prob
        self._require_noise_for_map()
        if mode == "map" and self._flips:
            raise ValueError(Message(Option("mode", "map"), " needs ", Option("flip_prob", 0), "."))
        if thresholds is not None:
            thresholds = fixed(
                "Probit: thresholds", as_finite("thresholds", thresholds), BY_PARAMETERS
            )
            thresholds = doubled(pack(thresholds)).clone()
        self.register_buffer("packed_thresholds", thresholds)

    @property
    def thresholds(self) -> Tensor | None:
        return None if self.packed_thresholds is None else unpack(self.packed_thresholds)

    @property
    def _flips(self) -> bool:
        return not self.is_switched_off("flip_prob")

    @once_a_pass
    def _values(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The noise variance, the padding and the thresholds."""
        return self.noise_var, self._padding(), self.thresholds

    def _thresholds_like(self, z: Tensor) -> Tensor | None:
        if self.packed_thresholds is None:
            return None
        parts = self.packed_thresholds.to(z.device, z.real.dtype)
        if z.is_complex():
            return torch.complex(parts[..., 0], parts[..., -1])
        if parts.shape[-1] == 2:
            raise TypeError("Probit has complex thresholds, but the operator is real.")
        return parts[..., 0]

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        if self.thresholds is None or not self.fixes_scale:
            return super().typical_energy(y, mask)
        return abs2(self.thresholds).expand(y.shape).mean(-1, keepdim=True)

    def on_parts(self) -> Channel:
        thresholds = self.packed_thresholds
        if thresholds is not None and thresholds.numel() > 1:
            thresholds = thresholds.expand(*thresholds.shape[:-1], 2).flatten()
        noise_var, flip_prob = map(
            for_both_parts, (self.noise_var.detach() / 2, self.flip_prob.detach())
        )
        mask = None if self.mask is None else for_both_parts(self.mask)
        return Probit(noise_var, flip_prob, thresholds=thresholds, mask=mask, mode=self.mode)

    def _margin(self, z: Tensor) -> Tensor:
        thresholds = self._thresholds_like(z)
        return z if thresholds is None else z - thresholds

    def _padding(self) -> Tensor | None:
        """With flips, the likelihood is proportional to Φ(c) plus this."""
        return self.flip_prob / (1 - 2 * self.flip_prob) if self._flips else None

    @shortcut_for("update")
    def direct_estimate(
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None
    ) -> Estimate:
        noise_var, padding, thresholds = self._values
        widening = torch.addcmul(constant(1, precision), precision, noise_var)
        if p.is_complex() or mask is not None or self.mode == "map" or widening.shape[-1] > 1:
            return super().direct_estimate(p, precision, y, mask)
        # The layer needs no variance for each entry, and this is its costliest step.
        scale = (precision / widening).sqrt()
        is_alike = thresholds is not None and thresholds.dtype == p.dtype
        margin = p - cast(Tensor, thresholds) if is_alike else self._margin(p)
        slope, curvatures = probit_score(margin * y, scale, padding)
        curvature = mean_of(curvatures)
        step = (slope * y).div_(scale * widening)
        # β₁ = 1 - curvature / widening
        rest = (widening - curvature).clamp_min(torch.finfo(p.dtype).eps)
        odds = (curvature if padding is None else curvature.abs()) / rest
        return Estimate(p + step, step, odds, None, lambda: curvatures / widening)

    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        margin, thresholds = self._margin(p), self._thresholds_like(p)
        if p.is_complex():
            noise_var = self.noise_var / 2
            update = by_parts(lambda p, y: self._update(p, 2 * precision, y, noise_var), margin, y)
        else:
            update = self._update(margin, precision, y, self.noise_var)
        return update if thresholds is None else update._replace(mean=update.mean + thresholds)

    def _update(self, p: Tensor, precision: Tensor, y: Tensor, noise_var: Tensor) -> Update:
        if self.mode == "map":

            def score(z: Tensor) -> tuple[Tensor, Tensor]:
                slope, curvature = NormalTail(y * z * noise_var.rsqrt()).score(None)
                return y * slope * noise_var.rsqrt(), curvature / noise_var

            return map_update(score, p, precision)
        total = 1 / precision + noise_var
        share = 1 / (precision * total)
        tail = NormalTail(y * p * total.rsqrt())
        slope, curvature = tail.score(self._padding())
        reach = y * share * total.sqrt()
        if self._flips:
            mean, spread = p + reach * slope, 1 - curvature
        else:
            mean, spread = reach * tail.excess(slope) + p * noise_var / total, tail.variance(slope)
        variance = share * (noise_var + spread / precision)
        return Update(mean, variance, reach * slope, share * curvature)

    def log_predictive(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        total = (1 / precision + self.noise_var) / (2 if p.is_complex() else 1)
        c, padding = pack(y) * pack(self._margin(p) * total.rsqrt()), self._padding()
        if padding is None:
            each = NormalTail(c).log_mass()
        else:
            padding = padding.unsqueeze(-1).to(total)
            each = padded_log_mass(c, padding) - torch.log1p(2 * padding)
        return each.sum(-1) if p.is_complex() else each.squeeze(-1)

    def evidence_slopes(self, name: str, *message: Any) -> tuple[Tensor, Tensor]:
        (p, precision, y), padding = message, self._padding()
        inverse = (precision.reciprocal() + self.noise_var).reciprocal()
        margin = self._margin(p) * (inverse * (2 if p.is_complex() else 1)).sqrt()
        c, mass = normal_mass(pack(y) * pack(margin))
        padded = mass if padding is None else mass + padding.unsqueeze(-1)
        if name == "flip_prob":
            flips = self.flip_prob.unsqueeze(-1)
            first = (1 - 2 * mass) * flips / padded
            second = first * (1 - 4 * flips - first)
        else:
            share, square = (self.noise_var * inverse).unsqueeze(-1), c * c
            first = (square * -0.5 - LOG_SQRT_2PI).exp() * c * (-0.5 * share) / padded
            second = first * (torch.addcmul(1 - 1.5 * share, square, share, value=0.5) - first)
        return (
            (first.sum(-1), second.sum(-1)) if p.is_complex() else (first[..., 0], second[..., 0])
        )

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        parts = pack(add_noise(self._margin(z), self.noise_var, generator))
        flipped = uniform_like(parts, generator) < moved(self.flip_prob.unsqueeze(-1), z.device)
        return unpack(((parts >= 0) != flipped).to(parts.dtype) * 2 - 1)

    def check_size(self, size: int) -> None:
        super().check_size(size)
        if self.thresholds is not None:
            self._check_entries("thresholds", self.thresholds.shape, size)
