"""Whether a module is still made of the same objects. Values that change in place do not count."""

import operator
from itertools import chain
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

_DEPTH = 3  # Of plain objects, closures and globals, counted from the nearest module.
_LIBRARIES = "torch", "vamp_torch", "builtins", "logging"  # Their code has no settings to change.


class Snapshot:
    """It follows attributes, and for a user's code also the closures and globals that it names.

    It keeps all that it saw alive, and the memory of each tensor too, but not the module itself.
    """

    def __init__(self, module: nn.Module) -> None:
        self._dicts: list[dict[Any, Any]] = []
        self._lists: list[list[Any]] = []
        self._cells: list[CellType] = []
        self._globals: list[tuple[dict[str, Any], str]] = []
        self._tensors: list[Tensor] = []
        self._walk(module, _DEPTH, set())
        self._held = self._members()
        self._memory, self._places = [each.detach() for each in self._tensors], self._where()

    def is_current(self) -> bool:
        members = self._members()
        are_same = len(members) == len(self._held) and all(map(operator.is_, members, self._held))
        return are_same and self._where() == self._places

    def _where(self) -> list[Any]:
        return [(each.data_ptr(), each.numel(), each.requires_grad) for each in self._tensors]

    def _members(self) -> list[Any]:
        return [
            *chain.from_iterable(map(dict.values, filter(None, self._dicts))),
            *chain.from_iterable(self._lists),
            *(cell.cell_contents for cell in self._cells),
            *(names.get(name) for names, name in self._globals),
        ]

    def _walk(self, value: Any, depth: int, seen: set[int]) -> None:
        if id(value) in seen or isinstance(value, ModuleType | str | int | float):
            return
        seen.add(id(value))
        inner: list[Any] = []
        if isinstance(value, Tensor):
            self._tensors += [value] * (value.layout is torch.strided)
        elif isinstance(value, dict):
            self._dicts.append(value)
            inner = list(value.values())
        elif isinstance(value, list | tuple):
            self._lists += [value] if isinstance(value, list) else []
            inner = list(value)
        elif isinstance(value, nn.Module):
            inner, depth = [vars(value), type(value)], _DEPTH
        elif isinstance(value, MethodType):
            inner = [value.__self__, value.__func__]
        elif depth and not _is_of_a_library(value):
            inner, depth = self._read_by(value), depth - (not isinstance(value, type))
        for each in inner:
            self._walk(each, depth, seen)

    def _read_by(self, value: Any) -> list[Any]:
        if isinstance(value, type):
            self._globals += [(vars(value), name) for name in vars(value)]  # type: ignore[misc]
            return [*vars(value).values(), *value.__bases__]
        if not isinstance(value, FunctionType):
            of_partial = (getattr(value, name, None) for name in ("func", "args", "keywords"))
            return [getattr(value, "__dict__", None), *of_partial]
        names = [name for name in value.__code__.co_names if name in value.__globals__]
        cells = [cell for cell in value.__closure__ or () if cell != CellType()]  # Not empty.
        self._globals += [(value.__globals__, name) for name in names]
        self._cells += cells
        return [*map(value.__globals__.get, names), *(cell.cell_contents for cell in cells)]


def _is_of_a_library(value: Any) -> bool:
    owner = value if isinstance(value, type | FunctionType) else type(value)
    return (owner.__module__ or "").partition(".")[0] in _LIBRARIES
