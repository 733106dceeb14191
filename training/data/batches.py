"""The forms in which a `DataLoader` may give a batch."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

import vamp_torch as vt

KEYS = "x", "y", "mask", "operator", "parameters"
_FORMS = 'A batch must be y, a pair (x, y), or a dict with "y" and perhaps "x"'


def as_item(batch: Any, net: vt.GLMVAMP, y_place: int) -> dict[str, Any]:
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
