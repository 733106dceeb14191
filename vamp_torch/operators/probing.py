"""Checks of a user's products, each on one fixed vector."""

from typing import Protocol

import torch
from torch import Tensor

from ..support.checks import require
from .base import Operator


class LinearMap(Protocol):
    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, z: Tensor) -> Tensor: ...


def chirp(size: int, like: Tensor) -> Tensor:
    """A fixed vector that, like white noise, is spread over most bases."""
    index = torch.arange(1, size + 1, device=like.device)
    phase = ((index * index % 1_000_003) * 618_034 % 1_000_003).to(like.real.dtype) * 6.2832e-6
    wave = torch.complex(phase.cos(), phase.sin()) if like.is_complex() else phase.cos()
    return wave.expand(*like.shape[:-1], size)


def fingerprint(operator: Operator) -> Tensor:
    """One product, which shows whether the operator has been changed since another."""
    like = operator.anchor.new_zeros(*operator.shape[:-2] or (1,), 1).to(operator.dtype)
    return operator(chirp(operator.shape[-1], like))


def are_alike(now: Tensor, old: Tensor) -> Tensor:
    """Whether two fingerprints agree. On a GPU, their rounding differs from call to call."""
    return (now - old.to(now)).norm() <= 100 * torch.finfo(now.dtype).eps * now.norm()


@torch.no_grad()
def require_adjoint(name: str, linear: LinearMap, rows: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Check the shapes and ⟨A x, z⟩ = ⟨x, Aᴴ z⟩, for x shaped like `like`. Returns x and A x."""
    x = chirp(like.shape[-1], like).unsqueeze(0)
    image = linear.forward(x)
    if image.shape != (*x.shape[:-1], rows) or image.dtype != x.dtype:
        raise ValueError(
            f"{name} must map {tuple(x.shape)} to {(*x.shape[:-1], rows)} in {x.dtype}, but gave "
            f"{tuple(image.shape)} in {image.dtype}. Check shape= and dtype=."
        )
    require(image.isfinite(), f"The products of {name} are not finite.")
    z = image + chirp(rows, like) * image.abs().mean()
    back = linear.adjoint(z)
    if back.shape != x.shape:
        raise ValueError(f"The adjoint of {name} gave {tuple(back.shape)}, not {tuple(x.shape)}.")
    gap = ((image.conj() * z).sum() - (x.conj() * back).sum()).abs()
    require(
        gap <= 1e-3 * image.abs().square().sum(),
        f"The second product of {name} is not the adjoint (conjugate transpose) of the first.",
    )
    return x, image


def require_isometry(name: str, linear: LinearMap, rows: int, like: Tensor) -> None:
    x, image = require_adjoint(name, linear, rows, like)
    error = (linear.adjoint(image) - x).abs().square().sum()
    require(
        error <= 1e-6 * x.abs().square().sum(),
        f"The columns of {name} are not orthonormal. Normalise them, or give the whole matrix.",
    )
