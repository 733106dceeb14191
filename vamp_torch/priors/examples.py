"""Example signals, from which a prior takes its units and learns to denoise."""

from typing import Any

import torch
from torch import Tensor

from ..support.checks import as_finite, require
from ..support.special import abs2

# An entry that never varied in the examples may yet vary a little: by this share of the others.
_LEAST_SHARE = 1e-3


def as_examples(x: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    """The signals as rows, in double precision on the CPU."""
    x = as_finite("x", x).detach().cpu()
    if x.ndim < 2 or len(x) < 2:
        raise ValueError(
            f"x must hold at least two signals, as rows, but has shape {tuple(x.shape)}."
        )
    rows = x.flatten(1).to(torch.complex128 if x.is_complex() else torch.float64)
    if shape is not None and rows.shape[1] != torch.Size(shape).numel():
        raise ValueError(f"x has shape {tuple(x.shape)}, but each signal needs the shape {shape}.")
    require((rows != rows[0]).any(), "The signals in x are all the same, so they show no spread.")
    return rows


def entry_moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of each entry, pooled with two signals' worth of the average one."""
    mean = x.mean(0)
    var, share = abs2(x - mean).mean(0), 2 / (len(x) + 2) + _LEAST_SHARE
    return mean, var + share * (var.mean() - var)


def with_noise(x: Tensor, least: Tensor | float, most: Tensor | float) -> tuple[Tensor, Tensor]:
    """The signals under Gaussian noise, and its deviation, which is log-uniform for each signal."""
    sigma = most * (least / most) ** torch.rand_like(x[..., :1].real)
    return x + sigma * torch.randn_like(x), sigma
