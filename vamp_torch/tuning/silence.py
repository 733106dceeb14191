"""Directions of y that say 0 = 0, and so would pass for measurements with no noise."""

import torch
from torch import Tensor

from ..messages import Measurements
from ..operators.base import Operator
from ..operators.probing import chirp
from ..support.special import abs2

_ROUNDING = 100  # In units of the dtype's epsilon: what is left of an exact 0 after an SVD.
_CENTRED = 1e-3  # A mean below this share of its deviation was removed, up to a file's digits.


def _is_rounding(energies: Tensor, beside: Tensor) -> Tensor:
    tolerance = (_ROUNDING * torch.finfo(energies.dtype).eps) ** 2
    return energies <= tolerance * beside.mean(-1, keepdim=True)


def empty_rows(operator: Operator, data: Measurements) -> Tensor:
    """For each entry of y: its row of A is all zeros, and it is 0 or missing."""
    probe = chirp(operator.shape[-1], data.y.new_zeros(*operator.shape[:-2], 1))
    energies = abs2(operator(probe)) + abs2(operator(probe.flip(-1)))
    is_zero = _is_rounding(abs2(data.y), abs2(data.y))
    return _is_rounding(energies, energies) & (
        is_zero if data.mask is None else is_zero | ~data.mask
    )


def with_zeros_observed(data: Measurements, empty: Tensor) -> Measurements:
    """A shared precision takes a mask to be independent of A. One on its empty rows is not."""
    return data if data.mask is None else Measurements(data.y * ~empty, data.mask | empty)


def silent_directions(operator: Operator, y: Tensor, empty: Tensor) -> Tensor:
    """For each signal, in how many directions both y and the range of A are exactly 0.

    Empty rows are such directions. So is the mean, once a table has been centred, and the
    difference between two rows that are copies.
    """
    ones = y.new_ones(operator.shape[:-1])
    probe = chirp(operator.shape[-2], ones)
    along, usual = (abs2(operator.adjoint(each)).sum(-1, True) for each in (ones, probe))
    is_level = abs2(y.sum(-1, True)) < _CENTRED**2 * abs2(y).sum(-1, True)
    is_centred = (along < _CENTRED**2 * usual) & is_level & (not operator.has_intercept)
    count = empty.sum(-1, keepdim=True) + is_centred
    if operator.is_iterative or not operator.provides("spectrum"):
        return count
    # A tall A of full rank leaves no residual either if there is no noise. That is real evidence,
    # so only the directions by which A falls short of full rank count.
    operator = operator.current()
    squares, counts = operator.spectrum()
    is_there = ~_is_rounding(squares, squares.amax(-1, keepdim=True))
    rank = (is_there * (1 if counts is None else counts)).sum(-1, keepdim=True)
    least = squares.where(is_there, torch.inf).amin(-1, keepdim=True)
    zeros = operator.zeros_for(y)
    ridge = (least * torch.finfo(least.dtype).eps).expand_as(y[..., :1])
    residual = abs2(operator.lmmse(zeros, y, ridge)[1].step).mean(-1, keepdim=True)
    lacking = min(operator.shape[-2] - operator.has_intercept, operator.shape[-1]) - rank
    return torch.maximum(count, lacking * (residual < _CENTRED**4 * abs2(y).mean(-1, True)))
