"""Rewritings of the problem that free the answer from the accidents of A and y.

Each is found for a problem to which it applies, applies itself, and undoes itself on the answer.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..channels.masking import observed_median
from ..operators.normalised import are_unequal
from ..support.floats import doubled
from ..support.special import abs2
from .answer import Answer
from .models import Model
from .scaling import balanced_row_norms, centred, column_norms, divided


class Scaled(NamedTuple):
    """z = diag(row_norms) · unit · diag(column_norms) · x, plus an intercept if it has one."""

    unit: Tensor
    has_intercept: bool
    row_norms: Tensor | None = None
    column_norms: Tensor | None = None

    @property
    def intercept_column(self) -> Tensor:
        """The column that would carry the intercept in `unit`."""
        ones = torch.ones(len(self.unit), dtype=torch.float64, device=self.unit.device)
        return ones if self.row_norms is None else ones / self.row_norms


class Transform:
    note = ""  # What a user should be told, if anything.

    @classmethod
    def found_for(cls, matrix: Scaled, model: Model) -> Self | None:
        """The transform of this matrix, or None if it does not apply."""
        return None

    def apply(self, matrix: Scaled) -> Scaled:
        return matrix

    def undo(self, answer: Answer) -> Answer:
        return answer


@dataclass
class ConstantColumn(Transform):
    """A lone constant column is an intercept, which no prior on the other entries describes."""

    place: int
    value: Tensor
    note = "A has a constant column, so its entry of x is an intercept, with no prior."

    @classmethod
    def found_for(cls, matrix: Scaled, model: Model) -> Self | None:
        A = matrix.unit
        # With two rows, a column is too easily constant by chance.
        if matrix.has_intercept or A.is_sparse or len(A) < 3 or A.shape[1] < 2:
            return None
        places = ((A[:1] == A).all(0) & (A[0] != 0)).nonzero()
        if len(places) != 1 or not model.admits_intercept_in_x():
            return None
        return cls(int(places), A[0, int(places)])

    def apply(self, matrix: Scaled) -> Scaled:
        others = matrix.unit[:, : self.place], matrix.unit[:, self.place + 1 :]
        return matrix._replace(unit=torch.cat(others, 1), has_intercept=True)

    def undo(self, answer: Answer) -> Answer:
        mean = answer.intercept / self.value.to(answer.mean)
        variance = answer.intercept_variance / abs2(self.value).to(answer.variance)
        entries = {"mean": mean, "r": mean, "variance": variance, "gamma": 1 / variance}
        entries |= {} if answer.activity is None else {"activity": torch.ones_like(variance)}
        for name, entry in entries.items():
            before, after = getattr(answer, name).tensor_split([self.place], -1)
            entries[name] = torch.cat([before, entry, after], -1)
        return answer._replace(**entries)  # type: ignore[arg-type]


@dataclass
class RowGains(Transform):
    """Signs with no dither say the same whatever the gain of a row, so the rows are made equal."""

    gains: Tensor

    @classmethod
    def found_for(cls, matrix: Scaled, model: Model) -> Self | None:
        # A noise level that must stay as it was given would tie each row to its gain.
        channel = model.channel
        is_noise_free = "channel.noise_var" in model.tuned or channel.is_switched_off("noise_var")
        if channel.fixes_scale or matrix.has_intercept or model.is_map or not is_noise_free:
            return None
        return cls(balanced_row_norms(matrix.unit))

    def apply(self, matrix: Scaled) -> Scaled:
        return matrix._replace(unit=divided(matrix.unit, self.gains, 0))

    def undo(self, answer: Answer) -> Answer:
        gains = self.gains.to(answer.tau)
        answer = answer._replace(
            z_mean=answer.z_mean * gains, z_variance=answer.z_variance * gains**2
        )
        return answer._replace(p=answer.p * gains, tau=answer.tau / gains**2)


@dataclass
class RowNorms(Transform):
    """A converter tells less of a row of larger norm, so such a row gets a lower precision."""

    norms: Tensor

    @classmethod
    def found_for(cls, matrix: Scaled, model: Model) -> Self | None:
        channel, A = model.channel, matrix.unit
        if model.is_map or not (channel.converts_parts and channel.takes_entry_precisions):
            return None
        norms = balanced_row_norms(
            centred(A, matrix.intercept_column)[0] if matrix.has_intercept else A
        )
        return cls(norms) if are_unequal(norms) else None

    def apply(self, matrix: Scaled) -> Scaled:
        return matrix._replace(unit=divided(matrix.unit, self.norms, 0), row_norms=self.norms)


@dataclass
class Intercept(Transform):
    """Centred columns are orthogonal to the intercept, so the linear step can fit it apart."""

    centres: Tensor

    @classmethod
    def found_for(cls, matrix: Scaled, model: Model) -> Self | None:
        return (
            cls(centred(matrix.unit, matrix.intercept_column)[1]) if matrix.has_intercept else None
        )

    def apply(self, matrix: Scaled) -> Scaled:
        return matrix._replace(unit=centred(matrix.unit, matrix.intercept_column)[0])

    def undo(self, answer: Answer) -> Answer:
        centres = self.centres.to(answer.mean)
        at_centre = answer.z_variance.mean(-1, keepdim=True) / answer.mean.shape[-1]
        return answer._replace(
            intercept=answer.intercept - (answer.mean * centres).sum(-1, keepdim=True),
            intercept_variance=at_centre + (answer.variance * abs2(centres)).sum(-1, keepdim=True),
        )


@dataclass
class ColumnNorms(Transform):
    """A weak column is measured less well, so its entry of x gets a lower precision."""

    norms: Tensor

    @classmethod
    def found_for(cls, matrix: Scaled, model: Model) -> Self:
        norms = column_norms(matrix.unit)
        return cls(norms if model.weighs_entries else _typical(norms))

    @property
    def note(self) -> str:  # type: ignore[override]
        note = "The columns of A differ in norm, so each entry of x gets its own precision."
        return note if are_unequal(self.norms) else ""

    def apply(self, matrix: Scaled) -> Scaled:
        return matrix._replace(unit=divided(matrix.unit, self.norms, 1), column_norms=self.norms)


@dataclass
class Units(Transform):
    """The prior describes x · units: the coefficients that standardised columns would have."""

    units: Tensor

    @classmethod
    def found_for(cls, matrix: Scaled, model: Model) -> Self | None:
        norms = matrix.column_norms
        if norms is None or not (model.scale_is_tuned and are_unequal(norms)):
            return None
        return cls(norms / _typical(norms))

    def apply(self, matrix: Scaled) -> Scaled:
        assert matrix.column_norms is not None
        return matrix._replace(column_norms=_typical(matrix.column_norms))

    def undo(self, answer: Answer) -> Answer:
        units = self.units.to(answer.gamma)
        answer = answer._replace(mean=answer.mean / units, variance=answer.variance / units**2)
        answer = answer._replace(r=answer.r / units, gamma=answer.gamma * units**2)
        return answer._replace(standardised=~answer.standardised)


@dataclass
class Baseline(Transform):
    """With an intercept and additive noise, y loses its median, which would hide its scale."""

    medians: Tensor

    @classmethod
    def of(cls, y: Tensor, mask: Tensor | None) -> Self:
        if y.is_complex():
            return cls(torch.complex(cls.of(y.real, mask).medians, cls.of(y.imag, mask).medians))
        medians = observed_median(doubled(y), mask)
        return cls(medians.nan_to_num(0.0))

    def undo(self, answer: Answer) -> Answer:
        medians = self.medians.to(answer.p)
        answer = answer._replace(z_mean=answer.z_mean + medians, p=answer.p + medians)
        return answer._replace(intercept=answer.intercept + medians)


def _typical(norms: Tensor) -> Tensor:
    return norms.square().mean().sqrt()


# Those of A, in the order in which they are applied. `Units` is tried beside them, not after.
OF_THE_MATRIX = ConstantColumn, RowGains, RowNorms, Intercept, ColumnNorms
