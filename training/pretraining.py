"""Training a neural prior alone, as a denoiser, at a tenth of the cost of a whole network."""

from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.special import abs2

NEURAL = vt.PlugIn, vt.NeuralPrior
_LIKELIHOOD_WEIGHT = 0.4  # Beside errors in dB. The variance should not take over the network.


def denoised(prior: Any, x: Tensor) -> tuple[Tensor, Tensor | float]:
    """The estimate from x with noise of a log-uniform level, and the loss of its own variance."""
    if is_probed := isinstance(prior, vt.PlugIn):
        least, most = prior.noise_range or (0.1 * prior.var**0.5, 2 * prior.var**0.5)
    else:
        least, most = prior.noise_levels()
    sigma = most * (least / most) ** torch.rand_like(x[..., :1].real)
    r = x + sigma * torch.randn_like(x)
    if is_probed:
        return prior.denoise(r, sigma), 0.0
    mean, variance = prior(r, sigma**-2)
    return mean, variance_loss(mean, variance, x)


def variance_loss(mean: Tensor, variance: Tensor, x: Tensor) -> Tensor:
    """The Gaussian log-loss of the errors, which is kept from moving the mean."""
    return _LIKELIHOOD_WEIGHT * (abs2(mean.detach() - x) / variance + variance.log()).mean()
