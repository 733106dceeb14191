"""The base class of operators."""

import torch
from torch import Tensor

from ..checks import complex_dtype, real_dtype, require_precision
from ..messages import Estimate
from ..parameters import Part


class Operator(Part):
    """A linear map from (..., N) to (..., M), with the LMMSE step that VAMP needs of it.

    To bring your own, use `SVDOperator` if you know its SVD, and `MatrixFree` if you do not.
    """

    anchor: Tensor

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        dtype = require_precision(dtype or torch.get_default_dtype())
        self.shape = tuple(shape)  # (M, N), or (B, M, N) for a batch of matrices
        self.is_complex = dtype.is_complex
        # It follows `.to()`, and so tells the current dtype and device.
        anchor = torch.zeros((), dtype=real_dtype(dtype), device=device)
        self.register_buffer("anchor", anchor, persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        dtype = self.anchor.dtype
        return complex_dtype(dtype) if self.is_complex and dtype.itemsize > 2 else dtype

    @property
    def device(self) -> torch.device:
        return self.anchor.device

    def forward(self, x: Tensor) -> Tensor:
        """A x."""
        raise NotImplementedError

    def adjoint(self, z: Tensor) -> Tensor:
        """Aᴴ z."""
        raise NotImplementedError

    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        """Squared singular values, and how many directions each stands for (None: one each)."""
        raise NotImplementedError

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        """(AᴴA + ratio)⁻¹ Aᴴ (p - A r), where `projected` is `project(p)`."""
        raise NotImplementedError

    def project(self, p: Tensor) -> Tensor:
        """The work on p that a caller with a constant p need do only once."""
        return p

    def current(self) -> "Operator":
        """The operator for one pass of a network; a matrix under training factorises here."""
        return self

    def regress(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Estimate:
        """The LMMSE estimate of x, where `ratio` is γ / τ."""
        return self._estimates(r, self.correction(r, projected, ratio), ratio)[0]

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        """The LMMSE estimates of x and of z, where `ratio` is γ / τ."""
        x, free_rows = self._estimates(r, self.correction(r, self.project(p), ratio), ratio)
        z = self(x.mean)
        return x, Estimate(z, z - p, x.complement, free_rows)

    def _estimates(self, r: Tensor, step: Tensor, ratio: Tensor) -> tuple[Estimate, Tensor]:
        squares, counts = self.spectrum()
        fitted, free_columns, free_rows = self.traces(squares, counts, ratio)
        return Estimate(r + step, step, free_columns, fitted), free_rows

    def traces(
        self, squares: Tensor, counts: Tensor | None, ratio: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Σ s² / (s² + ratio), which is both N (1 - α₂) and M β₂; N α₂; and M (1 - β₂)."""
        rows, columns = self.shape[-2:]
        listed = squares.shape[-1] if counts is None else min(rows, columns)
        total = squares + ratio
        fitted, free = squares / total, ratio / total
        if counts is not None:
            fitted, free = fitted * counts, free * counts
        free = free.sum(-1, keepdim=True)
        return fitted.sum(-1, keepdim=True), free + (columns - listed), free + (rows - listed)

    def row_energy(self) -> Tensor:
        """‖A‖² / M, with a last axis of 1."""
        squares, counts = self.spectrum()
        return (squares if counts is None else squares * counts).sum(-1, True) / self.shape[-2]

    def to_dense(self) -> Tensor:
        """The matrix itself, from N products."""
        *batch, _, columns = self.shape
        eye = torch.eye(columns, dtype=self.dtype, device=self.device)
        return self(eye.reshape(columns, *[1] * len(batch), -1).expand(-1, *batch, -1)).movedim(
            0, -1
        )

    def __matmul__(self, basis: "Operator | Tensor") -> "Operator":
        from .basis import Composed

        return Composed(self, basis)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, dtype={self.dtype}"
