"""A matrix whose columns differ in norm."""

from typing import Any, Self

import torch
from torch import Tensor

from ..messages import Estimate
from ..support.checks import fixed, takes_arrays
from .base import Operator
from .dense import Dense, checked_matrix
from .svd import AS_A_TENSOR
from .wrapping import Wrapping

_UNEQUAL = 3.0  # Chance alone seldom spreads the norms of a random matrix by this factor.


class Normalised(Wrapping):
    """The same matrix and the same x, but VAMP runs as if every column aₙ had norm 1.

    A weak column is measured less well than a strong one, which one precision for all entries
    cannot say. Here entry n has the precision γ ‖aₙ‖², so the prior is given a precision of shape
    (..., N). Every built-in prior but `PlugIn` takes that.

    Args:
        matrix: (M, N), or a batch (B, M, N).
        dtype: The dtype to run in; the matrix's own unless given.

    Examples:
        >>> A = torch.diag(torch.tensor([1.0, 3.0]))
        >>> vt.VAMP(vt.Normalised(A), vt.Gaussian(), 1.0).infer(torch.ones(2)).variance
        tensor([0.5000, 0.1000])
    """

    norms: Tensor
    inner_name = "unit"

    def __init__(self, matrix: Any, *, dtype: torch.dtype | None = None) -> None:
        matrix = fixed("A", checked_matrix(matrix), AS_A_TENSOR)
        norms = torch.linalg.vector_norm(matrix, dim=-2)
        norms = torch.where(norms > 0, norms, 1.0)
        self._hold(Dense(matrix / norms.unsqueeze(-2), dtype=dtype), norms)

    def _hold(self, unit: Operator, norms: Tensor) -> None:
        super().__init__(unit.shape, unit.dtype, unit.device)
        self.unit = unit
        self.register_buffer("norms", norms.to(unit.anchor))

    def arguments(self) -> dict[str, Any]:
        return {"unit": self.unit, "norms": self.norms}

    @classmethod
    def rebuild(cls, **arguments: Any) -> Self:
        operator = cls.__new__(cls)
        cls._hold(operator, **arguments)
        return operator

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        return self.unit(x * self.norms)

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return self.unit.adjoint(z) * self.norms

    def entry_precision(self, gamma: Tensor) -> Tensor:
        return gamma * self.norms.square()

    def row_energy(self, variance: Tensor | None = None) -> Tensor:
        energies = self.norms.square() if variance is None else self.norms.square() * variance
        return self.unit.row_energy(energies)

    def started_at(self, x: Tensor, z: Tensor | None) -> Operator:
        return self.around(self.unit.started_at(x * self.norms, z))

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        return self.unit.correction(r * self.norms, projected, ratio) / self.norms

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        x, z = self.unit.lmmse(r * self.norms, p, ratio)
        return x._replace(mean=x.mean / self.norms, step=x.step / self.norms), z


def are_unequal(norms: Tensor) -> bool:
    """Whether the norms that are not zero differ by more than one precision can stand for."""
    return bool(norms.max() > _UNEQUAL * norms.where(norms > 0, torch.inf).min())
