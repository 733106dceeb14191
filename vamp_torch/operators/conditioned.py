"""A matrix in the form that `solve` runs on."""

from functools import cached_property

import torch
from torch import Tensor

from ..messages import Estimate, bounded
from ..support.cpu import times
from ..support.special import abs2
from .base import Operator
from .cholesky import Coupled, lmmse_entries
from .normalised import Normalised

_FLAT = 1e-4  # The precision of the intercept, over that of z: next to none, yet well conditioned.


class Conditioned(Normalised):
    """z = diag(row_norms) U diag(norms) x, plus an intercept with a flat prior if it has one.

    Entry m of z has the precision τ / row_norms[m]², as `Normalised` gives the entries of x theirs.
    With an intercept, each column of U must be orthogonal to 1 / row_norms. The linear step for
    the intercept is then a weighted mean of p, apart from that for x.
    """

    def __init__(
        self, unit: Operator, norms: Tensor, row_norms: Tensor | None, has_intercept: bool
    ) -> None:
        self._hold(unit, norms)
        self.row_norms = None if row_norms is None else row_norms.to(unit.anchor)
        self.has_intercept = has_intercept

    @cached_property
    def matrix(self) -> Tensor:
        unit = self.unit.to_dense()
        # Rebuilding A from its SVD turns zeros into rounding, which would make a zero column count.
        unit = unit * (unit.abs() > 100 * torch.finfo(unit.dtype).eps)
        return self._unweighted((unit * self.norms).T).T

    def _weighted(self, z: Tensor) -> Tensor:
        return z if self.row_norms is None else z / self.row_norms

    def _unweighted(self, z: Tensor) -> Tensor:
        return z if self.row_norms is None else z * self.row_norms

    def forward(self, x: Tensor) -> Tensor:
        return self._unweighted(super().forward(x))

    def adjoint(self, z: Tensor) -> Tensor:
        return super().adjoint(self._unweighted(z))

    def row_precision(self, tau: Tensor) -> Tensor:
        return self._weighted(self._weighted(tau))

    def project(self, p: Tensor) -> Tensor:
        return super().project(self._weighted(p))

    def started_at(self, x: Tensor, z: Tensor | None) -> Operator:
        return super().started_at(x, None if z is None else self._weighted(z))

    def to_dense(self) -> Tensor:
        return self.matrix

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        x, z = super().lmmse(r, self._weighted(p), ratio)
        mean, step, odds = self._unweighted(z.mean), self._unweighted(z.step), z.odds
        if self.has_intercept:
            level = self.intercept_of(p)
            beta = 1 / (1 + odds) + 1 / self.shape[0]
            rest = odds / (1 + odds) - 1 / self.shape[0]
            least = torch.finfo(odds.dtype).eps / self.shape[0]
            mean, step, odds = mean + level, step + level, rest.clamp_min(least) / beta
        return x, Estimate(mean, step, odds)

    def lmmse_entries(
        self, r: Tensor, gamma: Tensor, p: Tensor, tau: Tensor, with_z: bool = True
    ) -> Coupled:
        matrix = self.matrix
        if not self.has_intercept:
            return lmmse_entries(matrix, r, gamma, p, tau, with_z)
        # A column of ones, whose message is centred on the data and far wider than its spread.
        level = ((p - times(r, matrix.mT)) * tau).sum(-1, True) / tau.sum(-1, True)
        spread = times(1 / gamma, abs2(matrix).mT).mean(-1, True) + 1 / tau.mean(-1, True)
        flat = bounded(_FLAT / spread)
        x, z, log_det = lmmse_entries(
            torch.cat([matrix, torch.ones_like(matrix[:, :1])], -1),
            torch.cat([r, level], -1),
            torch.cat([gamma, flat], -1),
            p,
            tau,
            with_z,
        )
        x = Estimate(*(part[..., :-1] for part in x[:4]))  # type: ignore[index, arg-type]
        return Coupled(x, z, log_det + flat.log())

    def log_det(self, gamma: Tensor, tau: Tensor) -> Tensor:
        total = super().log_det(gamma, tau)
        if not self.has_intercept:
            return total
        return total + self.row_precision(tau).expand(-1, self.shape[0]).sum(-1, True).log()
