"""Signals as a later part of a recording may have them."""

import math

import torch
from torch import Tensor

_LOG_GAIN = 0.5  # The deviation of the logarithm of a signal's size.
_BASELINE = 1.5  # That of its offset and of its wander, over the spread of the signals.


def drifted(x: Tensor) -> Tensor:
    """Each signal gets a random size and sign about the level of all, and a random offset.

    Half of them also wander, by up to one cycle of a cosine.
    """
    like, level, spread = x[..., :1].real, x.mean(), x.std(correction=0)
    gain = (_LOG_GAIN * torch.randn_like(like)).exp() * torch.randn_like(like).sign()
    places = torch.linspace(0, 1, x.shape[-1], device=x.device, dtype=like.dtype)
    turns = torch.rand_like(like) + torch.rand_like(like) * places
    wander = (torch.rand_like(like) < 0.5) * torch.cos(2 * math.pi * turns)
    baseline = torch.randn_like(x[..., :1]) + wander * torch.randn_like(x[..., :1])
    return level + gain * (x - level) + _BASELINE * spread * baseline
