"""Random draws that the library and its users share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def device_of(generator: torch.Generator | None) -> torch.device | None:
    return None if generator is None else generator.device


def seeded() -> torch.Generator:
    """For the probes of a spectrum, so that one matrix always gives one answer."""
    return torch.Generator().manual_seed(0)


def haar(shape: Sequence[int], generator: torch.Generator | None, dtype: torch.dtype) -> Tensor:
    """Matrices with orthonormal columns, uniformly distributed."""
    noise = torch.randn(shape, generator=generator, dtype=dtype, device=device_of(generator))
    q, r = torch.linalg.qr(noise)
    return q * r.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)


def drawn(
    draw: Callable[..., Tensor],
    shape: Sequence[int],
    beside: Tensor,
    generator: torch.Generator | None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """A draw of `torch.rand` or `torch.randn` beside a tensor, from a generator on any device."""
    device = device_of(generator) or beside.device
    return draw(shape, generator=generator, dtype=dtype, device=device).to(beside.device)


def draw_like(
    draw: Callable[..., Tensor], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    return drawn(draw, like.shape, like, generator, like.dtype)


def seed_from(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
