"""Any neural denoiser as a prior."""

import contextlib
import inspect
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from ..support.checks import as_noise_range, as_shape, require_count
from ..support.floats import full_convolutions, own_precision
from ..support.modules import restored
from ..support.random import device_of
from .base import ErrorInDecibels, Prior
from .examples import with_noise


class PlugIn(Prior):
    """Any neural denoiser D as a prior: the estimate is D(r, σ), where σ = precision^(-1/2).

    The divergence is the mean of bᵀ (D(r + ε b) - D(r)) / (ε N) over random signs b, so a probe
    costs one more call and needs no autograd. Probes are fresh in training mode and fixed in eval
    mode. Whatever a denoiser stores during a call is dropped after it, unless it is being trained.

    A complex image goes in as two real ones, its real and its imaginary part, each with noise
    σ / √2. If `shape` is (2, height, width), they go in as the two channels of one.

    Args:
        denoiser: A module called as `denoiser(x, sigma)` or `denoiser(x)`, as deepinv's are. x has
            shape (batch, *shape), and sigma (batch,).
        shape: The shape of one signal, such as (channels, height, width).
        probes: The number of probes.
        mean: The rough mean of an entry. With `var`, it answers for the denoiser while the noise is
            over 100 times the signal, as at the start, where no denoiser has been trained.
        var: The rough variance of an entry.
        takes_sigma: Whether the denoiser has that argument; told from its signature by default.
        noise_range: The least and the greatest σ that the denoiser was trained for. It is given no
            other, and `update="admm"` keeps its step size within them, or else σ² below `var`.
        generator: The source of random numbers; torch's own by default.

    Examples:
        >>> prior = vt.PlugIn(vt.CNNDenoiser(), shape=(1, 8, 8), mean=0.5, var=0.1)
        >>> vt.VAMP(vt.RandomDCT(32, 64), prior, 0.01, 3, tied=True)(torch.randn(32)).shape
        torch.Size([64])
    """

    takes_entry_precisions = False
    needs_cautious_steps = holds_foreign_code = True
    is_pretrained = True  # Nothing shows whether a denoiser is, and most are.
    fixed_probes: Tensor

    def __init__(
        self,
        denoiser: nn.Module,
        shape: Sequence[int],
        *,
        probes: int = 1,
        mean: float = 0.0,
        var: float = 1.0,
        takes_sigma: bool | None = None,
        noise_range: tuple[float, float] | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(denoiser, nn.Module):
            raise TypeError(f"denoiser must be an nn.Module, but is a {type(denoiser).__name__}.")
        if not (math.isfinite(mean) and 0 < var < math.inf):
            raise ValueError(f"mean must be finite and var positive, but they are {mean}, {var}.")
        self.noise_range = as_noise_range(noise_range)
        self.denoiser, self.shape = denoiser, as_shape("shape", shape)
        self.probes, self.mean, self.var = require_count("probes", probes), float(mean), float(var)
        self.takes_sigma = _takes_sigma(denoiser) if takes_sigma is None else takes_sigma
        size = probes, math.prod(self.shape)
        signs = torch.randint(2, size, generator=generator, device=device_of(generator))
        self.register_buffer("fixed_probes", 2.0 * signs.to(torch.get_default_device()) - 1)

    def precision_range(self, is_complex: bool) -> tuple[float, float]:
        if self.noise_range is None:
            return 1 / self.var, 1e12 / self.var
        least, most = ((1 + is_complex) * sigma**2 for sigma in self.noise_range)
        return 1 / most, 1 / least

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        self.require_precision_shape(precision.shape[-1] > 1)
        vague = precision * self.var < 1e-4
        linear_variance = self.var / (1 + precision * self.var)
        linear_mean = self.mean + linear_variance * precision * (r - self.mean)
        sigma = torch.where(vague, self.var**0.5, precision.rsqrt())
        r = torch.where(vague, self.mean, r)
        if r.is_complex():
            parts, divergence = self._probed(torch.cat([r.real, r.imag], -1), sigma * 0.5**0.5)
            mean = torch.complex(*parts.chunk(2, -1))
        else:
            mean, divergence = self._probed(r, sigma)
        variance = torch.where(vague, linear_variance, divergence.abs() / precision)
        return torch.where(vague, linear_mean, mean), variance.expand(r.shape)

    def _probed(self, r: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The denoiser's estimate and its divergence, for a real r."""
        images, rest = divmod(r.shape[-1], math.prod(self.shape))
        if rest:
            raise ValueError(f"PlugIn: shape {self.shape} does not hold N = {r.shape[-1]} entries.")
        probes = self.fixed_probes.to(r).repeat(1, images)
        probes = probes.reshape(self.probes, *[1] * (r.ndim - 1), -1)
        if self.training:
            probes = 2 * torch.randint(2, (self.probes, *r.shape), device=r.device).to(r) - 1
        # A twentieth of the noise, but well above the rounding of r.
        rounding = torch.finfo(r.dtype).eps * r.abs().amax(-1, keepdim=True)
        step = torch.maximum(0.05 * sigma, 300 * rounding)
        if self.noise_range is not None:
            sigma = sigma.clamp(*self.noise_range)
        with own_precision(r.device), full_convolutions(r.device):
            outputs = self.denoise(torch.cat([r[None], r + step * probes]), sigma)
        divergence = (probes * (outputs[1:] - outputs[0])).mean(0).mean(-1, keepdim=True) / step
        return outputs[0], divergence

    def train(self, mode: bool = True) -> Self:
        """A frozen denoiser stays in eval mode, so that its batch statistics stay frozen too."""
        super().train(mode)
        if not any(parameter.requires_grad for parameter in self.denoiser.parameters()):
            self.denoiser.eval()
        return self

    def denoise(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """The denoiser alone, on flattened signals; `sigma` has shape (..., 1)."""
        if noisy.numel() == 0:
            return noisy
        batch = noisy.reshape(-1, *self.shape)
        sigmas = sigma.expand(*noisy.shape[:-1], noisy.shape[-1] // math.prod(self.shape)).reshape(
            -1
        )
        with _forgetting(self.denoiser):
            clean = self.denoiser(batch, sigmas) if self.takes_sigma else self.denoiser(batch)
        if clean.shape != batch.shape:
            raise ValueError(
                f"The denoiser must keep its input's shape {tuple(batch.shape)}, but returned "
                f"{tuple(clean.shape)}."
            )
        return clean.reshape(noisy.shape)

    def denoising_loss(self, x: Tensor, error: ErrorInDecibels) -> Tensor:
        levels = self.noise_range or (0.1 * self.var**0.5, 2 * self.var**0.5)
        return error(self.denoise(*with_noise(x, *levels)), x)

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(like, self.mean), torch.full_like(like.real, self.var)

    def check_size(self, size: int) -> None:
        if math.prod(self.shape) not in (size, 2 * size if self.shape[0] == 2 else size):
            raise ValueError(f"PlugIn: shape {self.shape} does not hold N = {size} entries.")


def _forgetting(denoiser: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Undo what a call stores, as an iterative denoiser does for a warm start.

    Otherwise one y would give different answers, and the probe would see the call before it.
    """
    modules = [] if torch.compiler.is_compiling() else list(denoiser.modules())
    is_training = any(parameter.requires_grad for parameter in denoiser.parameters())
    return restored([each for each in modules if not (is_training and each.training)])


def _takes_sigma(denoiser: nn.Module) -> bool:
    """Whether a second argument is required, or has one of deepinv's names for the noise level."""
    second = list(inspect.signature(denoiser.forward).parameters.values())[1:2]
    return any(
        p.name in ("sigma", "ths") or (p.default is p.empty and p.kind is not p.VAR_KEYWORD)
        for p in second
    )
