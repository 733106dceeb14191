"""A complex matrix for signals that are known to be real."""

import torch
from torch import Tensor

from ..messages import Estimate
from ..support.checks import takes_arrays
from ..support.special import parts_of
from .base import Operator


class RealSignals(Operator):
    """Its products are those of the complex A, but its linear step keeps x real.

    Each measurement then counts as two real ones, of twice the precision. A prior that is merely
    told to drop the imaginary part converges slowly, or not at all under Fourier sampling.

    Args:
        parts: The real matrix, (2 M, N), with the real and the imaginary part of each row in turn.
    """

    def __init__(self, parts: Operator) -> None:
        *batch, rows, columns = parts.shape
        super().__init__((*batch, rows // 2, columns), parts.dtype.to_complex(), parts.device)
        self.parts, self.is_iterative = parts, parts.is_iterative
        self.resolution = parts.resolution

    @property
    def signal_dtype(self) -> torch.dtype:
        return self.anchor.dtype

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return _joined(self.parts(x.real)) + 1j * _joined(self.parts(x.imag))
        return _joined(self.parts(x))

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return torch.complex(*(self.parts.adjoint(parts_of(each)) for each in (z + 0j, -1j * z)))

    def prepare(self) -> None:
        self.parts.prepare()

    def current(self) -> Operator:
        return self._around(self.parts.current())

    def started_at(self, x: Tensor, z: Tensor | None) -> Operator:
        return self._around(self.parts.started_at(x, None if z is None else parts_of(z)))

    def in_few_steps(self, steps: int) -> Operator:
        return self._around(self.parts.in_few_steps(steps))

    def _around(self, parts: Operator) -> Operator:
        return self if parts is self.parts else RealSignals(parts)

    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        return self.parts.spectrum()

    def odds(self, squares: Tensor, counts: Tensor | None, ratio: Tensor) -> tuple[Tensor, Tensor]:
        return self.parts.odds(squares, counts, ratio / 2)

    def project(self, p: Tensor) -> Tensor:
        return self.parts.project(parts_of(p))

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        return self.parts.correction(r, projected, ratio / 2)

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        x, z = self.parts.lmmse(r, parts_of(p), ratio / 2)
        return x, Estimate(_joined(z.mean), _joined(z.step), z.odds)


def _joined(parts: Tensor) -> Tensor:
    return torch.complex(*parts.unflatten(-1, (-1, 2)).unbind(-1))
