"""The linear step with its products in bfloat16, and the error that they add to its messages."""

import torch
from torch import Tensor

from ..messages import Estimate, bounded
from ..support.checks import complex_dtype
from ..support.cpu import rounded_times
from ..support.modules import viewed
from ..support.parameters import unpack
from ..support.special import parts_of, real_form
from .svd import Factored
from .transforms import Transform

# The relative variance of one rounding to 8 bits, averaged over the mantissas. A product has
# three: of the vector, of the matrix and of the result.
_ROUNDING = 2.8e-6


class _RoundedMatrix(Transform):
    def __init__(self, exact: Transform, dtype: torch.dtype) -> None:
        super().__init__()
        matrix = unpack(exact.get_buffer("packed"))
        self.is_complex = matrix.is_complex()  # torch has no complex bfloat16.
        self.rounded = (real_form(matrix) if self.is_complex else matrix).to(dtype)

    def _times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        if self.is_complex:
            parts = parts_of(rows.to(complex_dtype(rows.dtype)))
            return unpack(torch.unflatten(rounded_times(parts, matrix), -1, (-1, 2)).contiguous())
        if rows.is_complex():
            return torch.complex(self._times(rows.real, matrix), self._times(rows.imag, matrix))
        return rounded_times(rows, matrix)

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x, self.rounded.mT)

    def adjoint(self, z: Tensor) -> Tensor:
        return self._times(z, self.rounded)


class Rounded(Factored):
    """A `Dense` for one pass of a network. Only its linear step is rounded.

    Each estimate declares its rounding error. Otherwise, with little noise, the denoiser would
    take that error for signal, and the run would diverge.
    """

    resolution = 0.02

    quick: Factored  # The same, with rounded U and V.

    @classmethod
    def of(cls, exact: Factored, dtype: torch.dtype) -> Factored:
        U, V = _RoundedMatrix(exact.U, dtype), _RoundedMatrix(exact.V, dtype)
        return viewed(exact, cls, quick=viewed(exact, U=U, V=V))

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        return self.quick.correction(r, projected, ratio)

    def regress(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Estimate:
        x = super().regress(r, projected, ratio)
        return _with_error(x, self._error_of_x(r, 0, ratio))

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        x, z = self.quick.lmmse(r, p, ratio)
        of_p = 3 * _ROUNDING * _power(p)
        of_z = 4 * _ROUNDING * _power(z.mean if self.s.shape[-1] < self.shape[-2] else z.step)
        return _with_error(x, self._error_of_x(r, of_p, ratio)), _with_error(z, of_z)

    def _error_of_x(self, r: Tensor, of_p: Tensor | float, ratio: Tensor) -> Tensor:
        """The errors in Vᴴ r and Uᴴ p, as the linear step passes them on."""
        gains = self.s / (self.s * self.s + ratio.detach())
        through_r = 3 * _ROUNDING * _power(r) * _power(gains * self.s)
        return (through_r + of_p * _power(gains)) * (self.s.shape[-1] / self.shape[-1])


def _power(values: Tensor) -> Tensor:
    parts = parts_of(values.detach()) if values.is_complex() else values.detach()
    return torch.linalg.vector_norm(parts, dim=-1, keepdim=True).square() / values.shape[-1]


def _with_error(estimate: Estimate, variance: Tensor) -> Estimate:
    """The outgoing message divides the estimate, and so its error, by 1 - α."""
    gain = 1 + 1 / bounded(estimate.odds.detach())
    return estimate._replace(rounding=variance * bounded(gain).square())
