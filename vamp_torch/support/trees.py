"""Tensors inside tuples, dicts and dataclasses."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def mapped(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """The same structure, with the function's value in the place of each tensor."""
    if isinstance(tree, Tensor):
        return function(tree)
    if tree is None:
        return None
    if isinstance(tree, (tuple, list)):
        return getattr(type(tree), "_make", type(tree))([mapped(function, each) for each in tree])
    if isinstance(tree, dict):
        return {key: mapped(function, each) for key, each in tree.items()}
    if hasattr(tree, "__dataclass_fields__"):
        return type(tree)(**mapped(function, vars(tree)))
    return tree


def tensors_in(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    mapped(found.append, tree)
    return found
