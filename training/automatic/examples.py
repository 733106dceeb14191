"""From the arguments of `fit` to the data that it trains and validates on."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_real_signals

from ..data import MeasurementData
from ..data.forms import read_all
from ..data.holdout import ExampleArrays
from ..data.tiles import Shape

_SCORED_ENTRIES, _LEAST_SCORED, _MOST_SCORED = 300_000, 32, 1000  # To score a network on.
# A batch of so many entries costs little more than one signal does.
_CHEAP_ENTRIES, _MOST_CHEAP_SIGNALS = 10_000, 150
_ENTRIES_IN_A_BATCH = 25_000


def examples_for(
    A: Any,
    x: Any,
    y: Any,
    shape: Sequence[int] | None,
    effort: float,
    start: vt.Prior | vt.GLMVAMP | None = None,
    precisions: str = "shared",
    **of_data: Any,
) -> tuple[MeasurementData, Shape | None]:
    """The data, and the shape of one signal if it is known."""
    normalise, seed = of_data.pop("normalise_columns", False), of_data.get("seed", 0)
    operator = MeasurementData(A, normalise_columns=normalise, seed=seed).operator
    if shape is None and isinstance(A, vt.Blocks) and len(A.signal_shape) <= 3:
        shape = A.signal_shape
    x, y, shape = read_all(operator, x, y, shape)
    may_be_real = operator.is_complex and precisions == "shared"
    if may_be_real and x is not None and _is_real(x) and _takes_real(start, operator):
        operator = with_real_signals(operator)
    data, size = MeasurementData(operator, ExampleArrays(x, y), **of_data), max(operator.shape)
    count = min(_SCORED_ENTRIES // operator.shape[-1], _MOST_SCORED) * min(effort, 1)
    count = max(round(count), _LEAST_SCORED, min(_CHEAP_ENTRIES // size, _MOST_CHEAP_SIGNALS))
    data.sizes = {split: of_data.get(f"{split}_size", count) for split in data.sizes}
    data.evaluation_batch = max(data.evaluation_batch, _ENTRIES_IN_A_BATCH // size)
    return data, shape


def _is_real(x: Tensor) -> bool:
    """An inverse Fourier transform leaves imaginary parts of the size of rounding."""
    return not x.is_complex() or bool(x.imag.norm() <= 8 * torch.finfo(x.dtype).eps * x.norm())


@torch.no_grad()
def _takes_real(start: vt.Prior | vt.GLMVAMP | None, operator: vt.Operator) -> bool:
    """Whether what the user gave to start from is not built for complex signals."""
    if isinstance(start, vt.GLMVAMP):
        return not start.operator.signal_dtype.is_complex and start.precisions == "shared"
    if start is not None:
        r = operator.anchor.new_zeros(start.group_size, operator.shape[-1])
        try:
            copy.deepcopy(start).to(r).forward(r, torch.ones_like(r[:, :1]))
        except (TypeError, ValueError, RuntimeError):
            return False
    return True
