"""Phase retrieval."""

import math

import torch
from torch import Tensor

from ..support.checks import Requirement, takes_arrays
from ..support.parameters import natural
from ..support.special import abs2, bessel_ratio, log_normal
from .entrywise import EntrywiseChannel, Update, add_noise
from .masking import nan_where_missing


class Magnitude(EntrywiseChannel):
    """Phase retrieval: y = |z + N(0, noise_var)|, for real or complex z.

    The network needs `init="spectral"` and a damping of about 0.8.

    Args:
        noise_var: A number, or of shape (M,). It may be 0.
        mask: True where y is observed, of shape (M,).

    Examples:
        >>> vt.Magnitude(0.0).sample(torch.tensor([3 + 4j]))
        tensor([5.])
    """

    loses_phase = True
    noise_var = natural("noise_var", "non-negative", power=2)

    def __init__(self, noise_var: float | Tensor, *, mask: Tensor | None = None) -> None:
        super().__init__(mask=mask)
        self.noise_var = noise_var

    def requirements(self, y: Tensor) -> list[Requirement]:
        wanted = "Magnitude takes y = |z + w|, with no negative or complex values"
        return [Requirement((y.real >= 0) & (y == y.real), wanted, "Take its abs().")]

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return nan_where_missing(abs2(y), mask).nanmean(-1, keepdim=True)

    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        y, total = y.real, 1 / precision + self.noise_var
        # First the moments of z + w, which lies on the circle, or the two points, of radius y.
        if p.is_complex():
            pull = 2 * y / total * p
            ratio, spread, _ = bessel_ratio(abs2(pull))
            noisy_mean = y * ratio * pull
        else:
            pull = y * p / total
            noisy_mean = y * pull.tanh()
            spread = 4 * (2 * pull).sigmoid() * (-2 * pull).sigmoid()
        share, noisy_variance = 1 / (precision * total), y * y * spread
        return Update(
            share * noisy_mean + p * self.noise_var / total,
            share * (self.noise_var + share * noisy_variance),
            share * (noisy_mean - p),
            share * (1 - noisy_variance / total),
        )

    def log_predictive(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        y, total = y.real, 1 / precision + self.noise_var
        if not p.is_complex():
            return torch.logaddexp(log_normal(y - p, total), log_normal(y + p, total))
        scaled_log_bessel = bessel_ratio(abs2(2 * y / total * p))[2]
        log_radius = y.clamp_min(torch.finfo(y.dtype).tiny).log() + math.log(2)
        return log_radius - total.log() - (y - p.abs()).square() / total + scaled_log_bessel

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return add_noise(z, self.noise_var, generator).abs()
