"""Saved networks: tensors and plain values only, so that loading runs no code from the file."""

import copy
import math
import os
from typing import Any

import torch
from torch import Tensor, nn

from ..layer import GLMVAMPLayer, VAMPLayer
from ..linear import VAMP
from ..messages import Messages
from ..mimo import MIMODetector
from ..network import GLMVAMP
from ..operators.base import Operator
from ..operators.blocks import Blocks
from ..operators.convolution import LearnedConvolution
from ..operators.dense import PlainMatrix
from ..operators.real_signals import RealSignals
from ..priors.unit_free import UnitFreePrior
from ..support.checks import as_shape
from ..support.options import Message, Option
from ..support.parameters import Part, pack, unpack
from ..support.registry import exported
from ..support.sizes import MOST_BYTES
from .changes import changed_modules, drop_unstored_damping, layer_options, put_back
from .files import load_torch, save_torch

FORMAT = "vamp-torch network"
VERSION = 1
_MOST_ENTRIES = 2**28  # Of a signal. Its messages would take tens of gigabytes.
_LAYERS = {kind.__name__: kind for kind in (GLMVAMPLayer, VAMPLayer)}
_UNEXPORTED = {kind.__name__: kind for kind in (PlainMatrix, LearnedConvolution, RealSignals)}
_DTYPES = {
    str(dtype): dtype
    for dtype in (torch.bfloat16, torch.float32, torch.float64, torch.complex64, torch.complex128)
}


def save(net: GLMVAMP | MIMODetector, path: str | os.PathLike[str]) -> None:
    """Write a network with its operator, as tensors and plain values.

    Args:
        net: The network or detector, as it now is.
        path: A file that is there is replaced, whole or not at all.

    Examples:
        >>> vt.save(vt.VAMP(torch.randn(6, 4), vt.Gaussian(), 0.1), "net.pt")
    """
    save_torch(to_record(net), path)


def load(
    path: str | os.PathLike[str],
    device: torch.device | str = "cpu",
    *,
    most_bytes: int = MOST_BYTES,
    **own_parts: nn.Module,
) -> Any:
    """Read a network, in eval mode. No code from the file is run.

    Args:
        path: A file of `save`, or a checkpoint of `vamp fit` or of a `VAMPModule`.
        device: Where to put the network.
        most_bytes: Refuse a file that declares more.
        **own_parts: A file holds the weights of your own classes but not their code. Pass an
            instance of each under the name of the argument that took it: `prior=`, `channel=`,
            `operator=`, `denoiser=`.

    Examples:
        >>> vt.save(vt.VAMP(torch.randn(6, 4), vt.Gaussian(), 0.1, iterations=3), "net.pt")
        >>> vt.load("net.pt").iterations
        3
    """
    return from_record(load_torch(path, most_bytes), str(path), own_parts).to(device)


def to_record(net: nn.Module) -> dict[str, Any]:
    if type(net) not in (GLMVAMP, VAMP, MIMODetector):
        raise TypeError(
            f"save takes a GLMVAMP, VAMP or MIMODetector, but got a {type(net).__name__}. For a "
            "model that contains one, save its state_dict()."
        )
    network = _encode(net)
    if isinstance(net, GLMVAMP) and (changed := changed_modules(net)):
        network["changed"] = {place: _encode(module) for place, module in changed.items()}
    state = dict(net.state_dict())
    return {"format": FORMAT, "version": VERSION, "network": network, "state": state}


def from_record(
    record: Any, source: str, own_parts: dict[str, nn.Module], allow_unused: bool = False
) -> Any:
    if isinstance(record, dict) and "vamp_torch" in record:  # A checkpoint of a `VAMPModule`.
        record = _with_lightnings_weights(record["vamp_torch"], record.get("state_dict"))
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{source} is not a network written by vamp_torch.save.")
    if record.get("version") != VERSION:
        raise ValueError(
            f"{source} has format version {record.get('version')!r}, but this release reads "
            f"up to {VERSION}: upgrade vamp-torch."
        )
    try:
        state = record["state"]
        stored = {
            t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in state.values()
        }
        decoder = _Decoder(own_parts, budget=4 * sum(stored.values()) + 2**16)
        # Constructors draw random numbers, which the state then overwrites.
        with torch.random.fork_rng(devices=[]):
            net = decoder.decode(record["network"], "network")
            for place, encoded in record["network"].get("changed", {}).items():
                put_back(net, place, decoder.decode_at(encoded, place))
        if isinstance(net, GLMVAMP):
            drop_unstored_damping(net, state)
        net.load_state_dict(state)
    except _OwnPartNeeded as needed:
        raise ValueError(Message(source, *needed.args)) from None
    except (KeyError, TypeError, AttributeError, RuntimeError, ValueError, IndexError) as error:
        cause = "the parts that you passed do not fit it" if own_parts else "it is damaged"
        raise ValueError(f"Cannot load {source}: {cause} ({error}).") from error
    if (unused := own_parts.keys() - decoder.used) and not allow_unused:
        raise TypeError(f"{source} has no part named {', '.join(sorted(unused))}.")
    return net.eval()


def _with_lightnings_weights(record: Any, of_module: Any) -> Any:
    """Under weight averaging, a checkpoint's `state_dict` alone holds the average."""
    state = record.get("state") if isinstance(record, dict) else None
    if not (isinstance(state, dict) and isinstance(of_module, dict)):
        return record
    averaged = {name: of_module.get(f"net.{name}") for name in state}
    # An average of indices may be rounded down, so only real values are taken.
    real = {k: v for k, v in averaged.items() if isinstance(v, Tensor) and v.is_floating_point()}
    return record | {"state": state | real}


def _encode(value: Any) -> Any:
    if isinstance(value, Tensor):
        return {"tensor": pack(value.detach())}
    if isinstance(value, torch.dtype):
        return {"dtype": str(value)}
    if isinstance(value, Messages):
        return {"messages": [_encode(part) for part in value]}
    if isinstance(value, nn.Module):
        name = type(value).__name__
        if type(value) in _LAYERS.values():
            parts = {role: _encode(getattr(value, role)) for role in ("prior", "channel")}
            return {"layer": name, **parts, "options": layer_options(value)}
        if isinstance(value, Part) and _loadable(name) is type(value):
            arguments = value.arguments()
            if not any(map(_is_code, arguments.values())):
                return {"class": name, "arguments": {k: _encode(v) for k, v in arguments.items()}}
        return {"own": name}
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    return value.item() if hasattr(value, "item") else value  # NumPy scalars would be pickled.


def _loadable(name: str) -> type[Part] | None:
    """The library's own part of this name. Loading a file builds no other class."""
    kind = _UNEXPORTED.get(name) or exported(name)
    return kind if isinstance(kind, type) and issubclass(kind, Part) else None


def _is_code(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(callable, value))
    return callable(value) and not isinstance(value, nn.Module)


class _OwnPartNeeded(Exception):
    pass


class _Decoder:
    def __init__(self, own_parts: dict[str, nn.Module], budget: int) -> None:
        self.own_parts, self.budget = own_parts, budget
        self.used: set[str] = set()

    def decode(self, value: Any, name: str) -> Any:
        if isinstance(value, dict) and "own" in value:
            if name not in self.own_parts:
                passed = (
                    f"Pass an instance, built as before: load(path, {name}={value['own']}(...))."
                )
                cause = f" uses your own {value['own']}, whose code a file cannot hold. "
                raise _OwnPartNeeded(cause, Option("own part", text=passed))
            self.used.add(name)
            return self.own_parts[name]
        if isinstance(value, list):
            return tuple(self.decode(item, name) for item in value)
        if not isinstance(value, dict):
            return self._within_budget(value, value if isinstance(value, int) else 0, name)
        if "tensor" in value:
            return self._within_budget(unpack(value["tensor"]), value["tensor"].numel(), name)
        if "dtype" in value:
            return _DTYPES[value["dtype"]]
        if "layer" in value:
            parts = (self.decode_at(value[role], f"{name}.{role}") for role in ("prior", "channel"))
            return _LAYERS[value["layer"]](*parts, **value["options"])
        if "messages" in value:
            return Messages(*self.decode(value["messages"], name))
        if (kind := _loadable(value["class"])) is None:
            raise KeyError(value["class"])
        given, arguments = dict(value["arguments"]), {}
        if issubclass(kind, Blocks | UnitFreePrior):  # A few numbers serve a signal of any size.
            arguments["shape"] = shape = as_shape("shape", given.pop("shape"))
            if math.prod(shape) > _MOST_ENTRIES:
                raise ValueError(f"{kind.__name__} declares a shape of {shape}, which is too large")
        arguments |= {key: self.decode(item, key) for key, item in given.items()}
        self._within_budget(None, _declared_entries(kind, arguments), value["class"])
        return kind.rebuild(**arguments)

    def decode_at(self, value: dict[str, Any], place: str) -> Any:
        """A changed module. Your own goes by its place, as in `layers_0_prior=`, or by its role."""
        name, role = place.replace(".", "_"), place.rpartition(".")[2]
        if name not in self.own_parts and role in self.own_parts.keys() - self.used:
            name = role
        return copy.deepcopy(self.decode(value, name))

    def _within_budget(self, value: Any, size: int, name: str) -> Any:
        """A small file must not make a constructor take much memory."""
        if size > self.budget:
            raise ValueError(f"{name} declares a size of {size}, more than the file holds")
        return value


def _declared_entries(kind: type[Part], arguments: dict[str, Any]) -> int:
    """How many numbers a constructor would allocate, where plain integers decide that."""

    def entries(module: nn.Module) -> int:
        return sum(tensor.numel() for tensor in module.state_dict().values())

    if issubclass(kind, GLMVAMP):
        copies = 1 if arguments["tied"] else arguments["iterations"]
        parts = (arguments[name] for name in ("prior", "channel") if name in arguments)
        return copies * sum(map(entries, parts))
    if issubclass(kind, Operator):
        return math.prod(arguments.get("signal_shape", ()))
    if any(isinstance(value, Tensor) for value in arguments.values()):
        return 0
    with torch.device("meta"):
        return entries(kind.rebuild(**arguments))
