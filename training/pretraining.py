"""Training a neural prior alone, as a denoiser, at a tenth of the cost of a whole network."""

from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.special import abs2

NEURAL = vt.PlugIn, vt.NeuralPrior
_STRANGE_SHARE, _STRANGE_GAIN = 0.03, 1.5
_LIKELIHOOD_WEIGHT = 0.4  # Beside errors in dB. The variance should not take over the network.


def denoised(prior: Any, x: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """Under noise of a log-uniform level: the estimate, its target, and its variance's loss."""
    if is_probed := isinstance(prior, vt.PlugIn):
        least, most = prior.noise_range or (0.1 * prior.var**0.5, 2 * prior.var**0.5)
    else:
        least, most = prior.noise_levels()
        x, is_usual = _with_strangers(x, prior.moments(x)[0])
    sigma = most * (least / most) ** torch.rand_like(x[..., :1].real)
    r = x + sigma * torch.randn_like(x)
    if is_probed:
        return prior.denoise(r, sigma), x, 0.0
    mean, variance = prior(r, sigma**-2)
    # The few strangers' errors would swell every variance, tenfold in a briefly trained network.
    return mean, x, variance_loss(mean, variance, x, is_usual)


def _with_strangers(x: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """A few of the signals become random blends of two, of any sign and size about the mean.

    A network that has seen only usual signals forces an unusual one, such as an ectopic heartbeat,
    into a usual shape. On heartbeats turned upside down these gain 12 dB, and cost the others 0.02.
    """
    own, other = (_STRANGE_GAIN * torch.randn_like(x[..., :1].real) for _ in range(2))
    blends = mean + own * (x - mean) + other * (x.roll(1, 0) - mean)
    is_usual = torch.rand_like(own) >= _STRANGE_SHARE
    return x.where(is_usual, blends), is_usual


def variance_loss(
    mean: Tensor, variance: Tensor, x: Tensor, counts: Tensor | bool = True
) -> Tensor:
    """The Gaussian log-loss of the errors, which is kept from moving the mean."""
    losses = abs2(mean.detach() - x) / variance + variance.log()
    return _LIKELIHOOD_WEIGHT * (losses * counts).mean()
