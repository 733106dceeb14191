"""Conjugate gradients and Lanczos quadrature, batched and with no read-back."""

from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..support.autograd import recomputed
from ..support.floats import doubled, in_this_precision
from ..support.readback import fails, readable
from ..support.special import real_dot
from .transforms import Product

_LANCZOS_STEPS = 40
_MOST_ENTRIES_HELD = 2**22


def _conjugate_gradients(
    gram: Product, target: Tensor, shift: Tensor, steps: int, guess: Tensor | None
) -> Tensor:
    info = torch.finfo(shift.dtype)
    scale = target.abs().amax(-1, keepdim=True).clamp_min(info.tiny)
    direction = residual = target / scale
    solution, energy = torch.zeros_like(target), real_dot(residual, residual)
    enough = energy * info.eps**2
    if guess is not None:  # At its best multiple, a poor guess does no harm.
        guess = guess / guess.abs().amax(-1, keepdim=True).clamp_min(info.tiny)
        image = gram(guess) + shift * guess
        length = real_dot(guess, residual) / real_dot(guess, image).clamp_min(info.tiny)
        solution = length * guess
        direction = residual = residual - length * image
        energy = real_dot(residual, residual)
    for _ in range(steps):
        image = gram(direction) + shift * direction
        length = torch.where(energy > enough, energy / real_dot(direction, image), 0.0)
        solution, residual = solution + length * direction, residual - length * image
        previous, energy = energy, real_dot(residual, residual)
        direction = residual + torch.where(energy > enough, energy / previous, 0.0) * direction
    return solution * scale


class _Solve(torch.autograd.Function):
    """The gradient of a solve is another solve, so no step is stored."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        target: Tensor,
        shift: Tensor,
        gram: Product,
        steps: int,
        guess: Tensor | None,
        known: Tensor | None,
    ) -> Tensor:
        return (
            _conjugate_gradients(gram, target, shift, steps, guess)
            if known is None
            else known.clone()
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.gram, ctx.steps = inputs[2:4]
        ctx.save_for_backward(inputs[1], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        shift, solution = ctx.saved_tensors
        pulled = solve(ctx.gram, gradient, shift, ctx.steps)
        return pulled, -real_dot(pulled, solution), None, None, None, None


def solve(
    gram: Product,
    target: Tensor,
    shift: Tensor,
    steps: int,
    guess: Tensor | None = None,
    is_learned: bool = False,
) -> Tensor:
    """(G + shift)⁻¹ target, for a Hermitian G ≥ 0. If G `is_learned`, gradients reach it too."""
    guess, gram = None if guess is None else guess.detach(), in_this_precision(gram, target.device)
    if not is_learned:
        return _Solve.apply(target, shift, gram, steps, guess, None)
    # To first order, a change in G acts as a change of -dG · solution in the target.
    solution = _Solve.apply(target.detach(), shift.detach(), gram, steps, guess, None)
    image = gram(solution)
    attached = _Solve.apply(target - (image - image.detach()), shift, gram, steps, None, solution)
    if attached.requires_grad and readable(solution) is solution:
        attached.register_hook(
            partial(_require_unchanged, gram, cast(Tensor, solution), image.detach())
        )
    return attached


@torch.no_grad()
def _require_unchanged(gram: Product, vector: Tensor, image: Tensor, _: Tensor) -> None:
    """The backward pass solves with the operator as it then is."""
    if fails((gram(vector) - image).norm() <= 1e-3 * image.norm()):
        raise RuntimeError(
            "The operator has changed since the forward pass, so its gradient would be wrong. Call "
            "backward() before you update it, or give each call an operator of its own."
        )


@torch.no_grad()
def _lanczos(
    gram: Product, probes: Tensor, basis: list[Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of each probe's tridiagonal matrix. `basis` is filled."""
    vector, previous = probes / real_dot(probes, probes).sqrt(), torch.zeros_like(probes)
    coupling = torch.zeros_like(vector[..., :1].real)
    diagonal, couplings = [], []
    for _ in range(min(_LANCZOS_STEPS, probes.shape[-1])):
        if basis is not None:
            basis.append(vector)
        image = gram(vector) - coupling * previous
        diagonal.append(real_dot(vector, image))
        image = image - diagonal[-1] * vector
        coupling = torch.linalg.vector_norm(image, dim=-1, keepdim=True)
        # Lanczos has found an invariant subspace if the next vector is mere rounding.
        coupling = coupling * (coupling > 100 * torch.finfo(coupling.dtype).eps * diagonal[0])
        previous, vector = vector, torch.where(coupling > 0, image / coupling, 0.0)
        couplings.append(coupling)
    below = torch.cat(couplings, -1)[..., :-1].diag_embed(-1)
    tridiagonal = (torch.cat(diagonal, -1).diag_embed() + below).nan_to_num()
    small = tridiagonal.cpu() if tridiagonal.is_mps else tridiagonal
    nodes, vectors = torch.linalg.eigh(doubled(small))
    return nodes.clamp_min(0).to(coupling), vectors.to(coupling)


def lanczos_quadrature(gram: Product, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and shares such that Σ share · f(node) estimates the mean of f over G's eigenvalues."""
    nodes, vectors = _lanczos(gram, probes)
    return nodes.flatten(), vectors[..., 0, :].square().flatten() / len(probes)


def learned_quadrature(gram: Product, probes: Tensor) -> tuple[Tensor, Tensor]:
    """The same, with first derivatives in G. A few probes at a time are held in memory."""
    count = max(1, _MOST_ENTRIES_HELD // (_LANCZOS_STEPS * probes.shape[-1]))
    run = partial(_perturbed, gram)
    pieces = (
        [run(probes)]
        if count >= len(probes)
        else [recomputed(run, some) for some in probes.split(count)]
    )
    nodes, shares = (torch.cat(each).flatten() for each in zip(*pieces, strict=True))
    return nodes, shares / len(probes)


def _perturbed(gram: Product, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and shares, plus first-order terms in the change of G, whose value is 0."""
    basis: list[Tensor] = []
    nodes, vectors = _lanczos(gram, probes, basis)
    ritz, first = vectors.mT.to(probes.dtype) @ torch.stack(basis, -2), vectors[..., 0, :]
    image, shares, eps = gram(ritz), first.square(), torch.finfo(nodes.dtype).eps
    change = (ritz.conj() @ (image - image.detach()).mT).real
    pairs = first.unsqueeze(-1) * first.unsqueeze(-2) * (change + change.mT)
    gaps, sums = (nodes.unsqueeze(-1) + sign * nodes.unsqueeze(-2) for sign in (-1, 1))
    is_apart = gaps.abs() > eps**0.4 * sums + eps * nodes.amax()
    moved_shares = torch.where(is_apart, pairs / gaps.where(is_apart, 1), 0).sum(-1)
    # Between equal nodes no share moves. The nodes move instead, each by its part of the pair.
    both = (shares.unsqueeze(-1) + shares.unsqueeze(-2)).clamp_min(eps**2)
    return nodes + torch.where(is_apart, 0, pairs / both).sum(-1), shares + moved_shares
