"""SciPy's and PyLops' linear operators, which work on NumPy arrays. Neither is imported here."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support.checks import as_tensor
from ..support.random import seeded
from ..support.sizes import MOST_ENTRIES_FORMED
from .matrix_free import MatrixFree
from .probing import chirp

_AGREEMENT = 1e-4  # Above the rounding of an operator that works in float32.


def from_linear_operator(given: Any) -> Any:
    """A linear operator as a matrix if it is small, and else as `MatrixFree`. Others pass."""
    if not (hasattr(given, "matmat") and hasattr(given, "rmatmat")):
        return given
    rows, columns = map(int, given.shape)
    # An operator may declare a real dtype, yet give complex values.
    is_complex = "complex" in f"{given.dtype} {given.matvec(_probes(columns)[0].numpy()).dtype}"
    if is_complex and not getattr(given, "clinear", True):
        raise TypeError(
            "This operator maps real x to complex values, so it is no complex matrix. Stack its "
            "real and imaginary parts as rows, and those of y likewise; or build it on complex x."
        )
    dtype = torch.complex128 if is_complex else torch.float64
    forward = ThroughNumPy(given.matvec, given.matmat, _probes(columns, dtype), rows)
    if rows * columns <= MOST_ENTRIES_FORMED and columns * columns <= 16 * MOST_ENTRIES_FORMED:
        return forward(torch.eye(columns, dtype=dtype, device="cpu")).T.contiguous().numpy()
    adjoint = ThroughNumPy(given.rmatvec, given.rmatmat, _probes(rows, dtype), columns)
    return MatrixFree(forward, adjoint, (rows, columns), generator=seeded(), dtype=dtype)


def _probes(size: int, dtype: torch.dtype = torch.float64) -> Tensor:
    wave = chirp(size, torch.zeros(1, dtype=dtype, device="cpu"))
    return torch.stack([wave, wave.flip(-1)])


class ThroughNumPy:
    """The product with each vector of a batch.

    SciPy's `matmat` hands `matvec` columns of shape (N, 1). A function that was written for flat
    vectors may then transform along the wrong axis, with no error. So `matmat` is used only if it
    agrees with `matvec` on the probes.
    """

    matvec: Callable[[Any], Any] | None = None  # If it is set, the vectors go one at a time.

    def __init__(self, matvec: Any, matmat: Any, probes: Tensor, size: int) -> None:
        self.matvec, self.product, self.size = matvec, matmat, size
        one_by_one, self.matvec = self(probes), None
        try:
            agrees = (self(probes) - one_by_one).norm() <= _AGREEMENT * one_by_one.norm()
        except (ValueError, IndexError, TypeError, RuntimeError):
            agrees = False
        self.matvec = None if agrees else matvec

    def __call__(self, vectors: Tensor) -> Tensor:
        if vectors.requires_grad and torch.is_grad_enabled():
            raise TypeError(
                "Gradients cannot pass through a SciPy LinearOperator: write its two products in "
                "torch, and give them to MatrixFree."
            )
        name, flat = "The operator's product", vectors.reshape(-1, vectors.shape[-1])
        if self.matvec is None:
            image = as_tensor(name, self.product(flat.T.numpy(force=True).copy())).T
        else:
            image = torch.stack(
                [
                    as_tensor(name, self.matvec(each.copy())).flatten()
                    for each in flat.numpy(force=True)
                ]
            )
        return image.to(vectors).reshape(*vectors.shape[:-1], self.size)
