"""Muon (Jordan et al., 2024): momentum whose singular values are all set to 1."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_LEAST_ENERGY = 4e-6  # A direction with a smaller share of the update's energy is not raised to 1.


def orthogonalised(matrix: Tensor) -> Tensor:
    """U Vᵀ, where the matrix is U diag(s) Vᵀ."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.mT).mT
    matrix = matrix / matrix.norm().clamp_min(torch.finfo(matrix.dtype).tiny)
    energies, U = torch.linalg.eigh(matrix @ matrix.mT)
    return (U * (energies.abs() + _LEAST_ENERGY).rsqrt()) @ U.mT @ matrix


class Muon(torch.optim.Optimizer):
    """For weights that are matrices.

    `torch.optim.Muon` always works in bfloat16, and takes seconds a step on a CPU that lacks it.
    """

    def __init__(self, matrices: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._move(weight, weight.grad, group["lr"], group["weight_decay"])
        return loss

    @torch.no_grad()
    def _move(self, weight: Tensor, gradient: Tensor, lr: float, decay: float) -> None:
        momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
        ahead = gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)  # Nesterov's.
        rate = lr * max(1, len(weight) / weight.shape[1]) ** 0.5
        weight.mul_(1 - lr * decay).sub_(orthogonalised(ahead), alpha=rate)
