"""`parameters=`: values that hold for one call of a network, and that gradients reach."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..denoiser import Denoiser
from ..support.checks import as_finite, require
from ..support.modules import registered, viewed
from ..support.parameters import pack

Network = TypeVar("Network", bound=nn.Module)


def with_parameters(net: Network, parameters: Mapping[str, Any] | None, y: Any) -> Network:
    """A view of the network, whose every prior and channel has these values in place of its own."""
    if not parameters:
        return net
    batch = tuple((y if hasattr(y, "shape") else torch.as_tensor(y)).shape[:-1])
    like = net.get_buffer("operator.anchor")
    values = {}
    for label, given in parameters.items():
        if not str(label).startswith(("prior.", "channel.")):
            raise ValueError(f'parameters has {label!r}, but its keys are like "prior.rate".')
        value = as_finite(label, given)
        values[label] = value.to(
            like.device, like.dtype.to_complex() if value.is_complex() else like.dtype
        )

    def with_values(module: Any) -> Any:
        view = viewed(module)
        for label, value in values.items():
            role, _, path = label.partition(".")
            if registered(view, role) is not None:
                setattr(view, role, _with_value(getattr(view, role), path, value, batch, label))
        return view

    view = with_values(net)
    view.layers = viewed(view.layers)
    for name, layer in list(view.layers.named_children()):
        setattr(view.layers, name, with_values(layer))
    return viewed(view, _compiled=None, _has_given_values=True)


def _with_value(part: Any, path: str, value: Tensor, batch: tuple[int, ...], label: str) -> Any:
    name, _, rest = path.partition(".")
    if rest and isinstance(
        inner := getattr(part, name, None), Denoiser
    ):  # "channel.base.noise_var"
        return viewed(part, **{name: _with_value(inner, rest, value, batch, label)})
    if path == "thresholds" and hasattr(part, "packed_thresholds"):
        return viewed(part, packed_thresholds=pack(value))
    if path not in part.constraints():
        known = ", ".join(_declared(part)) or "nothing"
        raise ValueError(f"parameters has {label!r}, but {type(part).__name__} declares {known}.")
    constraint = part.constraints()[path]
    if value.is_complex():
        raise TypeError(f"{label} must be real.")
    require(constraint.admits(value), f"{label} must be {constraint.description}.")
    if constraint.may_be_zero:  # The logarithm of 0 would give the gradient NaN.
        value = value + torch.finfo(value.dtype).tiny ** 0.75
    # `Posterior.parameters` has no axis for the entries, which a part's own values have.
    entries = -2 if part.has_components else -1
    if batch and tuple(value.shape[: value.ndim + entries + 1]) == batch:
        value = value.unsqueeze(entries)
    return part.with_raw(path, constraint.to_raw(value))


def _declared(part: Denoiser) -> list[str]:
    inner = [(name, child) for name, child in part.named_children() if isinstance(child, Denoiser)]
    return [
        *part.constraints(),
        *(f"{k}.{name}" for k, child in inner for name in _declared(child)),
    ]
