"""The linear step with a precision for each entry: one Cholesky factorisation for each signal."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Estimate, bounded
from ..support.autograd import recomputed
from ..support.floats import for_exact_products
from ..support.options import Message, Option
from ..support.special import abs2

_ENTRIES_IN_A_CHUNK = 2**21
_MOST_ENTRIES = 2**26
_MOST_WORK = 2**38  # Some tens of seconds for each signal and iteration.


class Coupled(NamedTuple):
    """x and z under z = A x, and log det(A Γ⁻¹ Aᴴ + T⁻¹), where Γ and T hold the precisions.

    If z was not asked for, it is the message on z as it came.
    """

    x: Estimate
    z: Estimate
    log_det: Tensor


def work_of(shape: tuple[int, ...]) -> int:
    """min(M, N)² max(M, N): a quarter of the operations for one signal and iteration."""
    return shape[-2] * shape[-1] * min(shape[-2:])


def require_affordable(shape: tuple[int, ...]) -> None:
    if shape[-2] * shape[-1] > _MOST_ENTRIES or work_of(shape) > _MOST_WORK:
        cause = (
            f"A of shape {shape} is too large for a precision for each entry, which factorises it "
            "for each signal in each iteration and would take hours. "
        )
        remedy = "Use precisions='shared', with update='admm' if that diverges."
        raise ValueError(Message(cause, Option("shared precisions", text=remedy)))


def lmmse_entries(
    matrix: Tensor, r: Tensor, gamma: Tensor, p: Tensor, tau: Tensor, with_z: bool = True
) -> Coupled:
    """The marginals of x ~ N(r, 1 / gamma), given p = A x + N(0, 1 / tau).

    A large batch goes through in chunks, which the backward pass recomputes.
    """
    rows, columns = matrix.shape[-2:]
    step = partial(_wide if rows < columns else _tall, with_z=with_z)
    batch = torch.broadcast_shapes(*(each.shape[:-1] for each in (r, gamma, p, tau)))
    sizes = columns, columns, rows, rows
    vectors = [v.expand(*batch, size) for v, size in zip((r, gamma, p, tau), sizes, strict=True)]
    matrix, *vectors = map(for_exact_products, (matrix.to(r.dtype), *vectors))
    chunk = max(1, _ENTRIES_IN_A_CHUNK // (rows * columns))
    if torch.compiler.is_exporting() or math.prod(batch) <= chunk:
        parts = step(matrix, *vectors)
    else:

        def some(index: Tensor) -> tuple[Tensor, ...]:
            own = matrix if matrix.ndim == 2 else matrix[index % len(matrix)]
            return step(own, *(vector.flatten(0, -2)[index] for vector in vectors))

        if any(each.requires_grad for each in (matrix, *vectors)):
            some = partial(recomputed, some)
        pieces = map(some, torch.arange(math.prod(batch), device=r.device).split(chunk))
        parts = tuple(torch.cat(each).unflatten(0, batch) for each in zip(*pieces, strict=True))
    log_det, x_step, x_odds, rounding, *on_z = (
        part.to(r.dtype if part.is_complex() else gamma.dtype) for part in parts
    )
    z_parts: Any = on_z if with_z else (p, torch.zeros_like(p), torch.zeros_like(tau))
    return Coupled(Estimate(r + x_step, x_step, x_odds, rounding), Estimate(*z_parts), log_det)


def regress_by_gram(gram: Tensor, matched: Tensor, r: Tensor, gamma: Tensor) -> Estimate:
    """The estimate of x alone, from Aᴴ T A and Aᴴ T p, for a T that stays the same.

    It forms no covariance, so it suits γ up to about 1e3 times the outgoing precision.
    """
    diagonal = gamma + _padding(gram)
    root, _, soundness = _inverse_factor(gram, diagonal)
    mean = _apply(root.mH, _apply(root, torch.addcmul(matched, diagonal, r))) * soundness
    alpha = diagonal * abs2(root).sum(-2)
    return Estimate(mean, mean - r, (1 - alpha).clamp_min(_eps(alpha)) / bounded(alpha))


def _tall(
    A: Tensor, r: Tensor, gamma: Tensor, p: Tensor, tau: Tensor, with_z: bool
) -> tuple[Tensor, ...]:
    """Through the N × N precision Aᴴ T A + Γ."""
    gram = (A.mH * tau.unsqueeze(-2)) @ A
    root, log_det = inverse_root(gram, gamma)
    covariance = root.mH @ root
    x_step = _apply(root.mH, _apply(root, _apply(A.mH, tau * (p - _apply(A, r)))))
    fitted = _diagonal_of_product(covariance, gram)  # 1 - α, without subtracting
    alpha = gamma * covariance.diagonal(dim1=-2, dim2=-1).real
    log_det = log_det - gamma.log().sum(-1, True) - tau.log().sum(-1, True)
    # The padding of the diagonal pulls x towards r. This is the variance of that error.
    rounding = _apply(abs2(covariance.detach() * _padding(gram).unsqueeze(-2)), 1 / gamma.detach())
    on_x = log_det, x_step, _odds(alpha, fitted), rounding
    if not with_z:
        return on_x
    z, beta = _apply(A, r + x_step), tau * abs2(root @ A.mH).sum(-2)
    return *on_x, z, z - p, (1 - beta).clamp_min(_eps(beta)) / bounded(beta)


def _wide(
    A: Tensor, r: Tensor, gamma: Tensor, p: Tensor, tau: Tensor, with_z: bool
) -> tuple[Tensor, ...]:
    """Through the M × M covariance A Γ⁻¹ Aᴴ + T⁻¹."""
    gram = (A / gamma.unsqueeze(-2)) @ A.mH
    root, log_det = inverse_root(gram, 1 / tau)
    dual = _apply(root.mH, _apply(root, p - _apply(A, r)))
    x_step, fitted = _apply(A.mH, dual) / gamma, abs2(root @ A).sum(-2) / gamma
    # Here the padding of the diagonal acts as noise, which the variances already include.
    alpha = (1 - fitted).clamp_min(_eps(fitted))
    on_x = log_det, x_step, _odds(alpha, fitted), torch.zeros_like(alpha)
    if not with_z:
        return on_x
    inverse = root.mH @ root
    beta = _diagonal_of_product(inverse, gram)
    free = inverse.diagonal(dim1=-2, dim2=-1).real / tau  # 1 - β, without subtracting
    return *on_x, _apply(A, r + x_step), -dual / tau, _odds(beta, free)


def inverse_root(gram: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ and log det(L Lᴴ), where L Lᴴ = gram + diag(diagonal)."""
    root, lower, soundness = _inverse_factor(gram, diagonal + _padding(gram))
    log_det = 2 * lower.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    return root * soundness.unsqueeze(-1), log_det


def _inverse_factor(gram: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L⁻¹, L, and a factor that is NaN where L does not exist, since a layer reads nothing back."""
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # The matrix is Hermitian, so its transposed view is the column-major form that LAPACK takes.
    lower, failed = torch.linalg.cholesky_ex(torch.addcmul(gram, eye, diagonal.unsqueeze(-2)).mH)
    soundness = torch.where(failed > 0, torch.nan, 1.0).unsqueeze(-1)
    return torch.linalg.solve_triangular(lower, eye.mT, upper=False), lower, soundness


def _padding(gram: Tensor) -> Tensor:
    """Rounding can make a Gram matrix indefinite by about this much, so it is added."""
    return gram.detach().diagonal(dim1=-2, dim2=-1).real * (gram.shape[-1] * _eps(gram))


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def _diagonal_of_product(first: Tensor, hermitian: Tensor) -> Tensor:
    return (first * hermitian.conj()).real.sum(-1)


def _odds(alpha: Tensor, complement: Tensor) -> Tensor:
    return complement.abs() / bounded(alpha.abs())


def _eps(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps
