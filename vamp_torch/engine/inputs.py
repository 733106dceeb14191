"""The operator and y, on their way into a network."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..channels.base import Channel
from ..denoiser import Denoiser
from ..messages import Measurements
from ..operators.base import Operator
from ..operators.blocks import Blocks
from ..priors.base import Prior
from ..priors.stationary import StationaryPrior
from ..support.checks import as_mask, as_tensor, broadcasts_to, observed_in, require_precision
from ..support.floats import moved
from ..support.options import COMPLEX_OPERATOR, Message


def require_fit(operator: Operator, prior: Prior, channel: Channel, precisions: str) -> None:
    prior.require_precision_shape(operator.has_entry_precisions)
    prior.check_size(operator.shape[-1])
    channel.check_size(operator.shape[-2])
    has_blocks = isinstance(operator, Blocks) and operator.count > 1
    if has_blocks and precisions == "shared" and isinstance(prior, StationaryPrior):
        warnings.warn(
            "A flat block has far less error than a busy one, so one precision for all blocks "
            'can diverge: use precisions="block".',
            stacklevel=3,
        )


def checked_measurements(
    y: Any, mask: Any, operator: Operator, channel: Channel, others: Sequence[Denoiser] = ()
) -> Measurements:
    """y for the layers. It raises at once if the channel could not have given y."""
    y, mask = conformed(y, mask, operator, channel, others)
    channel.check_observed(y, mask)
    return Measurements(channel.with_mask(mask).prepare(y.to(operator.dtype), mask), mask)


def conformed(
    y: Any, mask: Any, operator: Operator, channel: Channel, others: Sequence[Denoiser]
) -> tuple[Tensor, Tensor | None]:
    """y and its mask, broadcast against whatever the parts hold for each signal."""
    if operator.anchor.is_complex():
        raise TypeError("To run on complex values, build the network on a complex operator.")
    dtype, device = require_precision(operator.dtype), operator.device
    y, mask = with_mask(y, mask, operator.shape, device)
    if y.device != device:
        raise ValueError(f"y is on {y.device}, but the network is on {device}: use .to().")
    y, mask = without_unmeasured(y, mask, operator.unmeasured(), channel)
    if y.is_complex() and not operator.is_complex:
        raise TypeError(Message("y is complex, but the operator is real: ", COMPLEX_OPERATOR, "."))
    y, mask = over_the_batch(y, (channel, *others)), channel.observed(mask)
    y = y.to(dtype if y.is_complex() else operator.anchor.dtype)
    if operator.is_complex and not y.is_complex() and channel.converts_parts:
        raise TypeError(
            f"The operator is complex, so {type(channel).__name__} needs a complex y, with one "
            "converter's output in each part."
        )
    return y, mask


def with_mask(
    y: Any, mask: Any, shape: tuple[int, ...], device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """y as a tensor that fits a matrix of this shape, and its mask, with a masked array's own."""
    unmasked = None
    if not isinstance(y, Tensor):
        y, unmasked = moved(as_tensor("y", y), device), observed_in(y)
    _check_shape(y, shape)
    if mask is not None:
        mask = as_mask(mask).to(device)
        if not broadcasts_to(mask.shape, y.shape):
            raise ValueError(f"mask has shape {tuple(mask.shape)}, but y has {tuple(y.shape)}.")
    if unmasked is None:
        return y, mask
    return y, unmasked.to(device) if mask is None else unmasked.to(device) & mask


def without_unmeasured(
    y: Tensor, mask: Tensor | None, unmeasured: Tensor | None, channel: Channel
) -> tuple[Tensor, Tensor | None]:
    """Leave out the rows that A does not measure. Under additive noise, y = 0 does that exactly."""
    if unmeasured is None:
        return y, mask
    if channel.is_additive:
        return y.masked_fill(unmeasured, 0), mask
    return y, ~unmeasured if mask is None else mask & ~unmeasured


def over_the_batch(y: Tensor, parts: Sequence[Denoiser]) -> Tensor:
    """y, repeated if need be for each set of values that the parts hold."""
    for part in parts:
        for name, batch in part.batch_shapes().items():
            try:
                y = y.expand(*torch.broadcast_shapes(y.shape[:-1], batch), -1)
            except RuntimeError:
                raise ValueError(
                    f"{type(part).__name__}: {name} is for a batch of shape {tuple(batch)}, "
                    f"but y has shape {tuple(y.shape)}. Give one value, or one for each signal."
                ) from None
    return y


def _check_shape(y: Tensor, matrix: tuple[int, ...]) -> None:
    *batch, rows, columns = matrix
    if y.ndim > len(batch) and tuple(y.shape[-1 - len(batch) :]) == (*batch, rows):
        return
    shape, hint = tuple(y.shape), ""
    if len(shape) > 1 and shape[-1] != rows and shape[-2] == rows:
        hint = " y looks transposed: signals lie in rows, so pass y.T."
    elif shape and shape[-1] == columns != rows:
        hint = " A looks transposed: it has one row for each measurement, so pass A.T."
    wanted = ", ".join(map(str, ["...", *batch, rows]))
    raise ValueError(
        f"y has shape {shape}, but an operator of shape {matrix} needs ({wanted}).{hint}"
    )
