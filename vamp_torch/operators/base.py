"""The base class of operators."""

from abc import abstractmethod
from typing import Any, cast

import torch
from torch import Tensor

from ..messages import Estimate, Messages, bounded
from ..support.checks import as_tensor, complex_dtype, real_dtype, require_precision
from ..support.cpu import constant, mean_of
from ..support.declaring import optional
from ..support.parameters import Part
from ..support.registry import exported
from .cholesky import Coupled, lmmse_entries

_SOLVING = "the linear step, or give its two products to MatrixFree"


class Operator(Part):
    """A linear map A from (..., N) to (..., M), with the linear step that VAMP needs of it.

    That step is x̂ = r + (AᴴA + ratio)⁻¹ Aᴴ (p - A r), where ratio = γ / τ. The easy ways to bring
    your own are `SVDOperator`, if you know its SVD, and `MatrixFree`, if you do not. A subclass
    defines `forward` and `adjoint`, and, to be solved with, `spectrum` and `correction`.

    Args:
        shape: (M, N), or (B, M, N) for a batch of matrices.
        dtype: The dtype to run in; torch's default unless given.
        device: Where it lives.

    Examples:
        >>> A = vt.RandomDCT(3, 8)
        >>> A(torch.ones(5, 8)).shape, A.adjoint(torch.ones(3)).shape, A.to_dense().shape
        (torch.Size([5, 3]), torch.Size([8]), torch.Size([3, 8]))
    """

    anchor: Tensor
    is_iterative = False
    has_intercept = False  # The linear step fits z = A x + b, as that of `solve` can.
    resolution = 0.0  # The relative change that rounded products alone cause in each iteration.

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
        # `.to()` converts this scalar, so it tells the current dtype and device.
        anchor = torch.zeros((), dtype=real_dtype(dtype), device=device)
        self.register_buffer("anchor", anchor, persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        dtype = self.anchor.dtype
        return complex_dtype(dtype) if self.is_complex and dtype.itemsize > 2 else dtype

    @property
    def signal_dtype(self) -> torch.dtype:
        """That of x within a network."""
        return self.dtype

    def zeros_for(self, y: Tensor) -> Tensor:
        """A signal of zeros for each of these measurement vectors."""
        return y.new_zeros(*y.shape[:-1], self.shape[-1], dtype=self.signal_dtype)

    def as_result(self, x: Tensor) -> Tensor:
        """An estimate as a network returns it: complex if A is, even where x is real."""
        return x + 0j if self.is_complex and not x.is_complex() else x

    @property
    def device(self) -> torch.device:
        return self.anchor.device

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, z: Tensor) -> Tensor:
        """Aᴴ z."""

    def as_input(self, value: Any) -> Tensor:
        tensor = as_tensor("The signal", value)
        return tensor.to(
            self.device, complex_dtype(self.dtype) if tensor.is_complex() else self.dtype
        )

    @optional
    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        """Squared singular values, and how many directions each stands for (None: one each)."""
        raise self.missing("spectrum", _SOLVING)

    @optional
    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        """(AᴴA + ratio)⁻¹ Aᴴ (p - A r), where `projected` is `project(p)`."""
        raise self.missing("correction", _SOLVING)

    def project(self, p: Tensor) -> Tensor:
        """Uᴴ p, or p itself if U is not known. Algorithm 1 has p = y, and computes it once."""
        return p

    def current(self) -> "Operator":
        """The operator for one pass of a network; a matrix under training factorises here."""
        return self

    def started_at(self, x: Tensor, z: Tensor | None) -> "Operator":
        """For an iterative solver: this operator, with guesses at the linear step's answer."""
        return self

    def in_few_steps(self, steps: int) -> "Operator":
        """For an iterative solver: one that only improves on its guess, by so many steps."""
        return self

    def with_few_probes(self) -> "Operator":
        """For an iterative solver: one whose spectrum costs no more than its size needs."""
        return self

    def unmeasured(self) -> Tensor | None:
        """True for each row that a mask inside the operator leaves out, if it knows of one."""
        return None

    def prepare(self) -> None:
        """Do any set-up that has been put off."""

    def warm_started(self, before: Messages, after: Messages, with_z: bool = True) -> "Operator":
        """This operator, with an iterative solver set to start at the denoisers' estimates.

        Each estimate is the precision-weighted mean of the messages before and after its denoiser.
        """
        if not self.is_iterative:
            return self
        x = before.r + (after.r - before.r) * (after.gamma / (after.gamma + before.gamma))
        if not with_z:
            return self.started_at(x, None)
        z = before.p + (after.p - before.p) * (after.tau / (after.tau + before.tau))
        return self.started_at(x, z)

    def regress(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Estimate:
        """The LMMSE estimate of x, where `ratio` is γ / τ."""
        step = self.correction(r, projected, ratio)
        return Estimate(r + step, step, self.odds(*self.spectrum(), ratio)[0])

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        """The LMMSE estimates of x and of z, where `ratio` is γ / τ."""
        x_odds, z_odds = self.odds(*self.spectrum(), ratio)
        step = self.correction(r, self.project(p), ratio)
        z = self(r + step)
        return Estimate(r + step, step, x_odds), Estimate(z, z - p, z_odds)

    def lmmse_entries(
        self, r: Tensor, gamma: Tensor, p: Tensor, tau: Tensor, with_z: bool = True
    ) -> Coupled:
        """The same estimates, with a precision for each entry."""
        return lmmse_entries(self.to_dense(), r, gamma, p, tau, with_z)

    def odds(self, squares: Tensor, counts: Tensor | None, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """(1 - α₂) / α₂ and (1 - β₂) / β₂, where N (1 - α₂) = M β₂ = Σ s² / (s² + ratio)."""
        total = squares + ratio
        return self._odds_of(squares / total, ratio / total, counts)

    def _odds_of(
        self, fitted: Tensor, free: Tensor, counts: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`odds`, from the share of each direction that the measurements fit, and the rest."""
        rows, columns = self.shape[-2:]
        listed = fitted.shape[-1] if counts is None else min(rows, columns)
        if counts is not None:
            fitted, free = fitted * counts, free * counts
        fitted, free = fitted.sum(-1, True), free.sum(-1, True)
        # A direction in the null space has s = 0, so it adds 1 to Σ ratio / (s² + ratio).
        free_columns = free if columns == listed else free + constant(columns - listed, free)
        free_rows = free if rows == listed else free + constant(rows - listed, free)
        return fitted / free_columns, free_rows / bounded(fitted)

    @property
    def has_entry_precisions(self) -> bool:
        return self.entry_precision(self.anchor).ndim > 0

    def entry_precision(self, gamma: Tensor) -> Tensor:
        """The precision that γ stands for at each entry of x."""
        return gamma

    def log_det(self, gamma: Tensor, tau: Tensor) -> Tensor:
        """log det(A Γ⁻¹ Aᴴ + T⁻¹) for shared precisions, as the evidence needs it."""
        squares, counts = self.spectrum()
        gains = torch.log1p(squares * (tau / gamma)) * (1 if counts is None else counts)
        noise = self.row_precision(tau).log().mean(-1, keepdim=True) * self.shape[-2]
        return gains.sum(-1, keepdim=True) - noise

    def row_precision(self, tau: Tensor) -> Tensor:
        """The precision that τ stands for at each entry of z."""
        return tau

    def intercept_of(self, z: Tensor) -> Tensor:
        """The intercept that best fits z, of shape (..., 1), if the linear step fits one."""
        weights = self.row_precision(torch.ones_like(z.real))
        return (z * weights).sum(-1, True) / weights.sum(-1, True) * self.has_intercept

    def row_energy(self, variance: Tensor | None = None) -> Tensor:
        """‖A‖² / M; or the mean variance of A x, given that of each entry of x."""
        squares, counts = self.spectrum()
        energy = (squares if counts is None else squares * counts).sum(-1, True) / self.shape[-2]
        return energy if variance is None else energy * mean_of(variance)

    def to_dense(self) -> Tensor:
        """The matrix itself, from min(M, N) products."""
        *batch, rows, columns = self.shape
        eye = torch.eye(min(rows, columns), dtype=self.dtype, device=self.device)
        eye = eye.reshape(len(eye), *[1] * len(batch), -1).expand(-1, *batch, -1)
        if rows < columns:
            return self.adjoint(eye).movedim(0, -2).conj().resolve_conj()
        return self(eye).movedim(0, -1)

    def __matmul__(self, basis: "Operator | Tensor") -> "Operator":
        return cast(Operator, exported("Composed")(self, basis))

    def extra_repr(self) -> str:
        return f"shape={self.shape}, dtype={self.dtype}"
