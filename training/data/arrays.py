"""Signals and measurements that the user holds as tensors or arrays."""

from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.checks import as_finite

from .signals import Recorded, Signals, Split

_MOST_HELD_OUT = 1500  # More would hardly sharpen a comparison, and are better trained on.
_FEW = 200  # Of fewer signals, a fifth is held out instead of a tenth.


def held_out_count(count: int) -> int:
    return min(max(2, count // (5 if count < _FEW else 10)), _MOST_HELD_OUT)


class SignalArrays(Recorded):
    """The last tenth is held out, since neighbouring windows of a recording overlap.

    Two thirds of that validate, and the very last signals test.
    """

    def __init__(self, x: Any = None, y: Any = None) -> None:
        self.x, self.y = x, y

    def prepare(self, operator: vt.Operator) -> None:
        rows, columns = operator.shape
        self.hold(_as_rows("x", self.x, columns, operator), _as_rows("y", self.y, rows, operator))
        self.x, self.y = self._x, self._y  # The user's own may be on another device.

    def names(self) -> tuple[Any, Any]:
        return "x", "y"

    def split(self, count: int, what: str) -> dict[Split, Tensor]:
        if count < 4:
            raise ValueError(f"There are {count} {what}, but training and validation need 4.")
        held = held_out_count(count)
        tested = max(1, held // 3)
        train, validation, test = torch.arange(count).split([count - held, held - tested, tested])
        return {"train": train, "validation": validation, "test": test}

    def draw(
        self, count: int, operator: vt.Operator, split: Split, generator: torch.Generator
    ) -> Signals:
        if split == "train":
            return super().draw(count, operator, split, generator)
        # They are spread over the split. Where y is simulated, few signals each serve several
        # times.
        x, y = self.of(split)
        held = len(self._splits[split])
        count = count if y is None else min(count, held)
        chosen = torch.arange(count) * held // count
        x, y = (None if each is None else each[chosen] for each in (x, y))
        return Signals(x, self._energy, y=y)


def _as_rows(name: str, given: Any, length: int, operator: vt.Operator) -> Tensor | None:
    if given is None:
        return None
    values = as_finite(name, given).detach().cpu()
    if values.ndim < 2 or values[0].numel() != length:
        hint = f" It looks transposed: pass {name}.T." if values.shape[:1] == (length,) else ""
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but A of shape {operator.shape} needs one "
            f"signal of {length} entries in each row.{hint}"
        )
    if name == "x" and operator.signal_dtype != operator.dtype:
        values = values.real
    if values.is_complex() and not operator.is_complex:
        raise TypeError(f"{name} is complex, but A is real: give A a complex dtype.")
    of_y = operator.dtype if values.is_complex() else operator.anchor.dtype  # Magnitudes stay real.
    return values.flatten(1).to(operator.signal_dtype if name == "x" else of_y)
