"""Layers and parts that a user has replaced since the network was built."""

from typing import Any

from torch import nn

from ..channels.awgn import AWGN
from ..layer import GLMVAMPLayer
from ..linear import VAMP
from ..network import GLMVAMP


def changed_modules(net: GLMVAMP) -> dict[str, nn.Module]:
    """What the constructor would not build again from the network's arguments, by place."""
    channel = AWGN(net.noise_var.detach()) if isinstance(net, VAMP) else net.channel
    usual = {"prior": _structure(net.prior), "channel": _structure(channel)}
    changed: dict[str, nn.Module] = {}
    for place, layer in _distinct_layers(net).items():
        if type(layer) is not net.layer_class or layer_options(layer) != layer_options(net):
            changed[place] = layer
            continue
        for role, structure in usual.items():
            if _structure(part := getattr(layer, role)) != structure:
                changed[f"{place}.{role}"] = part
    if net.tied and net.prior is not net.layers[0].prior:
        changed["prior"] = net.prior
    return changed


def layer_options(module: nn.Module) -> dict[str, Any]:
    return {name: getattr(module, name) for name in ("precisions", "update", "rescale")}


def put_back(net: GLMVAMP, place: str, module: nn.Module) -> None:
    parent, _, role = place.rpartition(".")
    setattr(net.get_submodule(parent), role, module.to(net.operator.anchor.dtype))
    for name, parameter in module.named_parameters(role):
        parameter.requires_grad_(any(part in name.split(".") for part in net.learn))


def drop_unstored_damping(net: GLMVAMP, state: dict[str, Any]) -> None:
    """An undamped layer may have been put into a damped network."""
    for place, layer in _distinct_layers(net).items():
        if isinstance(layer, GLMVAMPLayer) and f"{place}.raw_damping" not in state:
            layer.raw_damping = None


def _distinct_layers(net: GLMVAMP) -> dict[str, nn.Module]:
    layers = list(net.layers)[: 1 if net.tied else None]
    return {f"layers.{index}": layer for index, layer in enumerate(layers)}


def _structure(module: nn.Module) -> list[Any]:
    """All that tells two modules apart, but for the values in their `state_dict`."""
    settings = [
        (type(each), {key: value for key, value in vars(each).items() if _is_setting(key, value)})
        for each in module.modules()
    ]
    return [settings, {key: tensor.shape for key, tensor in module.state_dict().items()}]


def _is_setting(key: str, value: Any) -> bool:
    if isinstance(value, tuple):
        return all(_is_setting(key, item) for item in value)
    plain = isinstance(value, int | float | str | None)
    return plain and key != "training" and not key.startswith("_")
