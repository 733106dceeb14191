"""y, h and s as Sionna shapes them: checked, and whitened."""

from typing import Any

import torch
from torch import Tensor

from ..support.checks import as_tensor, broadcasts_to, require
from ..support.floats import doubled, for_exact_products, moved
from ..support.readback import fails, holds
from ..support.special import abs2


def checked_inputs(y: Any, h: Any, s: Any, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Complex y and h over one batch, and s as covariances (..., M, M) or variances (..., 1, 1)."""
    for name, value in (("y", y), ("h", h)):
        if isinstance(value, Tensor) and value.device != like.device:
            raise ValueError(
                f"{name} is on {value.device}, but the detector on {like.device}: use .to()."
            )
    y, h, s = (as_tensor(name, value) for name, value in (("y", y), ("h", h), ("s", s)))
    # An exported program would keep even a needless move, with its device's name.
    y, h, s = (
        each if each.device == like.device else moved(each, like.device) for each in (y, h, s)
    )
    if h.ndim < 2 or y.shape[-1:] != h.shape[-2:-1] or 0 in h.shape[-2:]:
        raise ValueError(
            f"y has shape {tuple(y.shape)} and h {tuple(h.shape)}, but they must be (..., M) and "
            "(..., M, S): h has a row for each antenna."
        )
    try:
        batch = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2])
    except RuntimeError:
        raise ValueError(
            f"The batches of y, {tuple(y.shape)}, and h, {tuple(h.shape)}, differ."
        ) from None
    s = _as_matrices(s, batch, y.shape[-1])
    require(
        y.isfinite().all() & h.isfinite().all() & s.isfinite().all(),
        "y, h or s holds NaN or infinity: remove those signals.",
    )
    if not (y.is_complex() or h.is_complex()):
        s = 2 * s  # Real noise has all its variance in the one part.
    dtype = torch.complex128 if like.dtype == torch.float64 else torch.complex64
    y, h = y.to(dtype).expand(*batch, -1), h.to(dtype).expand(*batch, -1, -1)
    return y, h, s.to(dtype)


def _as_matrices(s: Tensor, batch: torch.Size, antennas: int) -> Tensor:
    is_square = s.shape[-2:] in ((antennas, antennas), (1, 1))
    could_be_matrices = is_square and broadcasts_to(s.shape[:-2], batch)
    if could_be_matrices and (
        s.is_complex() or s.numel() == 1 or not broadcasts_to(s.shape, batch)
    ):
        return s
    if could_be_matrices and s.shape[-1] > 1:
        raise ValueError(
            f"s of shape {tuple(s.shape)} may be a covariance or a variance for each signal: give "
            "a covariance a complex dtype, or variances the shape (..., 1, 1)."
        )
    if broadcasts_to(s.shape, batch):
        return s[..., None, None]
    if broadcasts_to(s.shape, (*batch, 1)):
        return s[..., None]
    raise ValueError(
        f"s has shape {tuple(s.shape)}, but must be a covariance (..., {antennas}, {antennas}) or "
        f"a variance for each of the {tuple(batch)} signals. For one an antenna, use diag_embed."
    )


def variances(s: Tensor, h: Tensor, energy: Tensor) -> Tensor:
    """The diagonal of s, but no less than the rounding that a signal of this energy has."""
    diagonal = s.diagonal(dim1=-2, dim2=-1)
    require(
        (diagonal.real >= 0) & (diagonal.imag.abs() <= 1e-3 * diagonal.real),
        "A noise variance in s is negative or complex, so s is not a Hermitian covariance.",
    )
    return torch.maximum(diagonal.real, _least_noise(h, energy))


def _least_noise(h: Tensor, energy: Tensor) -> Tensor:
    """A Gram matrix in the precision of h cannot tell a weaker noise from its own rounding."""
    power = abs2(h.detach()).sum(-1).mean(-1, keepdim=True) * energy
    return (100 * torch.finfo(h.dtype).eps * power).clamp_min(torch.finfo(energy.dtype).tiny ** 0.8)


def with_enough_digits(y: Tensor, h: Tensor, s: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """y and h in double precision, unless their own is known to reach down to the noise."""
    is_enough = holds(s.diagonal(dim1=-2, dim2=-1).real >= _least_noise(h, energy))
    widen = for_exact_products if is_enough else doubled
    return widen(y), widen(h)


def _is_diagonal(s: Tensor) -> Tensor:
    return s.count_nonzero() == s.diagonal(dim1=-2, dim2=-1).count_nonzero()


def require_diagonal(s: Tensor) -> None:
    require(_is_diagonal(s), "With a receiver, the noise must be uncorrelated: give a diagonal s.")


def whitened(y: Tensor, h: Tensor, s: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """y and h for noise of variance 1 in each part. A singular s is raised to the rounding."""
    rounding, s = 4 * s.shape[-1] * torch.finfo(s.dtype).eps, s.to(h.dtype)
    diagonal = variances(s, h, energy)
    if s.shape[-1] == 1 or (not s.requires_grad and holds(_is_diagonal(s))):
        scale = (2 / diagonal).sqrt()
        return y * scale, h * scale.unsqueeze(-1)
    size = diagonal.amax(-1, keepdim=True)
    require(
        abs2((s - s.mH) / size.unsqueeze(-1)) <= 1e-6,
        "s is not Hermitian, so it is no covariance. If that is rounding, pass (s + s.mH) / 2.",
    )
    padding = diagonal - s.diagonal(dim1=-2, dim2=-1).real
    padding = padding + _least_noise(h, energy) + rounding * diagonal
    lower, failed = torch.linalg.cholesky_ex((s + padding.diag_embed()) / 2)
    if fails(failed == 0):
        raise ValueError(
            "s has a negative eigenvalue, so it is no covariance: add to its diagonal."
        )
    both = torch.linalg.solve_triangular(lower, torch.cat([h, y.unsqueeze(-1)], -1), upper=False)
    return both[..., -1], both[..., :-1]
