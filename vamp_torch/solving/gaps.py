"""Parts of an array that no measurement touches: holes, and whole lines such as seismic traces.

Leaving out single measurements says nothing of such a gap, so the usual verdict cannot see it.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..messages import Measurements
from ..operators.base import Operator
from ..operators.probing import chirp
from ..support.special import abs2
from .answer import Answer

_UNTOUCHED = 1e-8  # Of the usual energy: above the rounding of float32.
_HIDDEN_EVERY = 5
_BEHIND, _OVERCONFIDENT = 1.25, 30.0  # In squared error.


def reach_of(operator: Operator, data: Measurements, basis: Operator | None) -> Tensor:
    """An energy for each entry of the array, which is 0 if no measurement touches it."""
    probe = chirp(operator.shape[-2], data.y) * (True if data.mask is None else data.mask)
    pulled = operator.adjoint(probe)
    return abs2(pulled if basis is None else basis(pulled))


def variance_in_holes(x: Tensor, reach: Tensor) -> Tensor:
    """An entry with no measured neighbour is as uncertain as x differs over two steps."""
    array, near = x.reshape(reach.shape), _is_touched(reach.flatten(1)).reshape(reach.shape)
    least = abs2(x - x.mean(-1, keepdim=True)).mean(-1)
    for axis, size in enumerate(reach.shape[1:], 1):
        places = torch.arange(size, device=x.device)
        sides = [(places + step).clamp(0, size - 1) for step in (-1, 1)]
        near = near | near.index_select(axis, sides[0]) | near.index_select(axis, sides[1])
        across = array.index_select(axis, sides[0]) - array.index_select(axis, sides[1])
        least = least.minimum(abs2(across).flatten(1).mean(-1)) if size > 1 else least
    return least[:, None] * ~near.flatten(1)


class Gaps(NamedTuple):
    """For each axis of the array, which of its lines each signal measures: (signals, size).

    The array is x, or `basis(x)` if x holds coefficients.
    """

    measured: list[Tensor]
    basis: Operator | None

    @classmethod
    def found(cls, energy: Tensor, basis: Operator | None) -> Self | None:
        shape = energy.shape[1:]
        lines = (energy.movedim(k + 1, 1).reshape(len(energy), n, -1) for k, n in enumerate(shape))
        measured = [_is_touched(each.mean(-1)) for each in lines]
        is_whole = len(shape) == 1 or all(each.all() for each in measured)
        return None if is_whole else cls(measured, basis)

    def _array(self, x: Tensor) -> Tensor:
        shape = [each.shape[-1] for each in self.measured]
        return (x if self.basis is None else self.basis(x)).unflatten(-1, shape)

    def filled(self, x: Tensor) -> Tensor:
        """The flattened array, with each gap interpolated from the lines on either side of it."""
        array = self._array(x)
        for axis, measured in enumerate(self.measured, 1):
            array = _interpolated(array.movedim(axis, 1), measured).movedim(1, axis)
        return array.flatten(1)

    def are_open(self, x: Tensor, operator: Operator, solve: Callable[[Tensor], Answer]) -> Tensor:
        """Whether `solve`, told to leave out some lines that were measured, fails to fill them.

        It fails if interpolation does better, or if its errors are far beyond its variances. On
        those lines, the estimate x serves as the truth.
        """
        shown = [
            each & ((each.cumsum(-1) % _HIDDEN_EVERY != 2) | each.all(-1, keepdim=True))
            for each in self.measured
        ]
        is_hidden = self._covered(self.measured) & ~self._covered(shown)
        probe = chirp(x.shape[-1], x) * is_hidden
        left_out = _is_touched(abs2(operator(self.basis.adjoint(probe) if self.basis else probe)))
        second, truth = solve(left_out), self._array(x).flatten(1)
        fills = self._array(second.mean).flatten(1), Gaps(shown, self.basis).filled(x)
        own, rival = ((abs2(each - truth) * is_hidden).sum(-1) for each in fills)
        claimed = second.variance.mean(-1) * is_hidden.sum(-1)
        fails = own > torch.minimum(_BEHIND * rival, _OVERCONFIDENT * claimed)
        # If most measurements mix the lines, hiding those is another problem altogether.
        return fails & (left_out.sum(-1) < (~left_out).sum(-1))

    @staticmethod
    def _covered(lines: list[Tensor]) -> Tensor:
        covered = lines[0]
        for each in lines[1:]:
            covered = (covered[:, :, None] & each[:, None]).flatten(1)
        return covered


def _is_touched(energies: Tensor) -> Tensor:
    return energies > _UNTOUCHED * energies.mean(-1, keepdim=True)


def _interpolated(array: Tensor, measured: Tensor) -> Tensor:
    """Linearly along axis 1. The outermost line is repeated, as far as it is like the next."""
    size, lines = measured.shape[-1], array.flatten(2)
    places = torch.arange(size, device=array.device).expand(measured.shape)
    before = places.where(measured, -1).cummax(-1).values
    after = places.where(measured, size).flip(-1).cummin(-1).values.flip(-1)
    before, after = before.where(before >= 0, after), after.where(after < size, before)

    def at(index: Tensor) -> Tensor:
        return lines.take_along_dim(index.clamp(0, size - 1)[..., None], 1)

    weight = ((places - before) / (after - before).clamp_min(1)).to(array.dtype)
    filled = at(before) + (at(after) - at(before)) * weight[..., None]
    inward = filled.take_along_dim(
        (before + (before - places).sign()).clamp(0, size - 1)[..., None], 1
    )
    change, doubt = (abs2(filled - each).sum(-1, keepdim=True) for each in (lines, inward))
    share = (change / (change + doubt)).nan_to_num(1.0).where((before == after)[..., None], 1.0)
    return (lines + share * (filled - lines)).reshape(array.shape)
