"""The forms in which a `DataLoader` may give a batch, and what a network takes from one."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_products

Item = dict[str, Any]
KEYS = "x", "y", "mask", "operator", "parameters"
_FORMS = 'A batch must be y, a pair (x, y), or a dict with "y" and perhaps "x"'


def as_item(batch: Any, net: vt.GLMVAMP, y_place: int) -> Item:
    """The batch as a dict. In a pair that either order fits, y is at `y_place`."""
    if isinstance(batch, Mapping):
        if "y" not in batch:
            raise ValueError(f"{_FORMS}, but this has the keys {list(batch)}.")
        item = {key: batch[key] for key in KEYS if batch.get(key) is not None}
    elif isinstance(batch, Sequence) and len(batch) == 2:
        places = [k for k in (y_place, 1 - y_place) if _could_be_y(batch[k], net)] or [y_place]
        item = {"x": batch[1 - places[0]], "y": batch[places[0]]}
    elif isinstance(batch, Sequence) and len(batch) != 1:
        raise ValueError(f'{_FORMS}, but this has {len(batch)} parts. Give a mask as "mask".')
    else:
        item = {"y": batch[0] if isinstance(batch, Sequence) else batch}
    if "x" in item and isinstance(item["x"], Tensor) and item["x"].ndim > item["y"].ndim:
        item["x"] = item["x"].flatten(item["y"].ndim - 1)  # Images come in their own shape.
    return item


def _could_be_y(values: Any, net: vt.GLMVAMP) -> bool:
    rows, columns = net.operator.shape[-2:]
    if not isinstance(values, Tensor) or values.shape[-1:] != (rows,):
        return False
    if rows == columns:  # Then only the values can tell.
        try:
            net.channel.check_observed(values + 0.0, net.channel.observed())
        except ValueError:
            return False
    return True


def keywords(item: Item, net: vt.GLMVAMP, products: str | None) -> Item:
    """What the network's call takes from a batch, beside y."""
    given: Item = {key: item[key] for key in ("mask", "parameters") if key in item}
    return {"operator": operator_beside(net, item.get("operator"), products), **given}


def operator_beside(net: vt.GLMVAMP, operator: Any, products: str | None) -> Any:
    """A batch's own operator, with the dtype and on the device of the network's."""
    if not isinstance(operator, vt.Operator):
        return operator
    own = net.operator.anchor
    if (operator.anchor.dtype, operator.device) != (own.dtype, own.device):
        operator = copy.deepcopy(operator).to(own)  # The data may have cached it.
    return with_products(operator, products)


def first_signals(loader: Iterable[Any], net: vt.GLMVAMP, count: int) -> Tensor | None:
    """About so many signals, if the batches have x."""
    found: list[Tensor] = []
    for batch in loader:
        if "x" not in (item := as_item(batch, net, 1)):
            return None
        found.append(item["x"].flatten(0, -2).cpu())
        if sum(map(len, found)) >= count:
            break
    return torch.cat(found)


def over_items(function: Callable[[Item], Tensor], items: Sequence[Item]) -> Tensor:
    """The function's value for each signal of these batches, with no warning of divergence."""
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        return torch.cat([function(item).flatten() for item in items])
