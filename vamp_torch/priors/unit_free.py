"""The base of priors for arrays that work in any units, and about any flat level."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..support.checks import as_shape
from ..support.modules import registered, viewed
from ..support.parameters import pack, unpack
from ..support.sizes import require_signal
from .base import Prior

_MOST_NOISE = 0.2  # Over the root mean square of the estimate.


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    shape = as_shape("shape", shape)
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"shape must have 1, 2 or 3 sizes, but is {shape}.")
    require_signal(shape)
    return shape


class UnitFreePrior(Prior):
    """Its `moments` say only where a run starts, and are taken from y where that is possible."""

    _buffer_axes: ClassVar[dict[str, int]] = {"rough_var": 1, "packed_level": 2}
    rough_var: Tensor
    packed_level: Tensor

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = checked_shape(shape)
        self.register_buffer("rough_var", torch.ones(1), persistent=False)

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        level = unpack(self.packed_level) if self._has_level else 0
        zeros = torch.zeros_like(like)
        return zeros + level, zeros.real + self.rough_var.to(like.real)

    def at_size(self, var: Tensor) -> Self:
        view = viewed(self)
        view.register_buffer("rough_var", var)  # From now on it is saved.
        return view

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        var = state.get(f"{prefix}rough_var")
        like = self.rough_var.new_ones(1 if var is None else var.shape)
        self.register_buffer("rough_var", like, persistent=var is not None)
        super()._load_from_state_dict(state, prefix, *rest)

    def about(self, level: Tensor, var: Tensor) -> Self:
        view = self.at_size(var)
        view.register_buffer("packed_level", pack(level), persistent=False)
        return view

    @property
    def _has_level(self) -> bool:
        return registered(self, "packed_level") is not None

    def least_precision(self, mean_square: Tensor) -> Tensor:
        # A flat level inflates the mean square, so the spread is used where it is known.
        return 1 / (self.rough_var if self._has_level else _MOST_NOISE**2 * mean_square)

    def check_size(self, size: int) -> None:
        if math.prod(self.shape) != size:
            name = type(self).__name__
            raise ValueError(f"{name}: shape {self.shape} does not hold N = {size} entries.")
