"""A whole pass as one CUDA graph: the inputs are copied in, and the results are copied out."""

import functools
import logging
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..support.autograd import has_derivatives, is_transformed
from ..support.capture import captured, held_copy, obstacle_in
from ..support.floats import switches
from ..support.modules import has_global_hooks, holds_hooks
from ..support.readback import readable
from ..support.snapshot import Snapshot
from ..support.trees import mapped, tensors_in

_MOST_CALLS = 16  # Kinds of call, such as batch sizes, that are remembered for one network.
_MOST_MEMORY = 1 / 8  # Of the device's. Once its graphs hold more, a new one replaces them all.
_SEEN_ONCE, _NEVER = "seen once", "never"
_LOG = logging.getLogger("vamp_torch")


class _Graph(NamedTuple):
    graph: Any
    inputs: list[Tensor]
    result: Any


class _Known(NamedTuple):
    """A network as it was, and what has become of each kind of call, the oldest first."""

    snapshot: Snapshot
    calls: OrderedDict[Any, _Graph | str]


class Card:
    """A GPU. All its graphs share their scratch memory, so they run one after another."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.lock = device, threading.RLock()
        self.networks: weakref.WeakKeyDictionary[nn.Module, _Known] = weakref.WeakKeyDictionary()
        self._last_stream: Any = None
        self._of_last_run: Any = None  # It keeps the scratch memory for the next run's graph.
        self._bytes, self.is_busy = 0, False

    @functools.cached_property
    def _own_stream(self) -> Any:
        # torch hands each stream out many times over, and few users ask for this priority.
        return torch.cuda.Stream(self.device, priority=-1)

    def join(self) -> None:
        """Order the work that follows after the last replay, on whichever stream that ran."""
        stream = torch.cuda.current_stream(self.device)
        if self._last_stream is not None and stream != self._last_stream:
            stream.wait_stream(self._last_stream)
        self._last_stream = stream

    def wait(self) -> None:
        if self._last_stream is not None:
            self._last_stream.synchronize()

    def capture(self, call: Callable[[], Any]) -> tuple[Any, Any]:
        if self._bytes > _MOST_MEMORY * torch.cuda.mem_get_info(self.device)[1]:
            self.wait()
            for known in self.networks.values():
                known.calls.clear()
            self._of_last_run = None
        calls = (each for known in self.networks.values() for each in known.calls.values())
        other = next((each.graph for each in calls if isinstance(each, _Graph)), self._of_last_run)
        if other is None:
            torch.cuda.empty_cache()  # Only this frees the memory of graphs that are gone.
            self._bytes = 0
        before = torch.cuda.memory_reserved(self.device)
        try:
            return captured(call, self._own_stream, other and other.pool())
        finally:
            self._bytes += torch.cuda.memory_reserved(self.device) - before

    def capture_for_a_run(self, call: Callable[[], None]) -> Any:
        self._of_last_run = self.capture(call)[0]
        return self._of_last_run


_CARDS: dict[torch.device, Card] = {}


def card_of(device: torch.device) -> Card | None:
    if device.type != "cuda":
        return None
    return _CARDS.get(device) or _CARDS.setdefault(device, Card(device))


def is_preview() -> bool:
    """Whether the user has asked for the paths that are not yet proven on a GPU."""
    return os.environ.get("VAMP_CUDA_PREVIEW") == "1"


def forget(net: nn.Module) -> None:
    """Drop the network's graphs, and the weights that they keep alive."""
    for card in list(_CARDS.values()):
        with card.lock:
            if net in card.networks:
                card.wait()
                del card.networks[net]


def log_obstacle(obstacle: str) -> None:
    _LOG.info("This call is not replayed as a CUDA graph, because of %s.", obstacle)


def replayed(
    net: nn.Module,
    device: torch.device,
    call: Callable[..., Any],
    *given: Any,
    tell: Callable[[str], None] = log_obstacle,
) -> Any:
    """`call(*given)`, which depends on nothing else but `net`. From its second time, a replay.

    If it cannot be one, `tell` is given the cause.
    """
    if torch.compiler.is_compiling() or (card := card_of(device)) is None:
        return call(*given)
    inputs = tensors_in(given)
    if is_transformed() or has_global_hooks() or not all(_is_plain(t, device) for t in inputs):
        return call(*given)
    key = mapped(lambda each: (each.shape, each.dtype), given), torch.is_grad_enabled(), switches()
    with card.lock:
        if card.is_busy:  # This call is a part of another, which is to be the graph.
            return call(*given)
        known = card.networks.get(net)
        entry, result = known.calls.get(key) if known else None, None
        if isinstance(entry, _Graph) and not torch.is_grad_enabled():
            result = _replay(card, entry, inputs)  # The GPU runs while the snapshot is checked.
        if known is None or not known.snapshot.is_current():
            forget(net)
            known = card.networks[net] = _Known(Snapshot(net), OrderedDict())
            entry = result = None
        card.is_busy = True
        try:
            if entry is None:
                result = call(*given)
                entry = _NEVER if any(map(has_derivatives, tensors_in(result))) else _SEEN_ONCE
            elif entry is _SEEN_ONCE:
                entry = _recorded(card, net, call, given, tell)
        finally:
            card.is_busy = False
        if result is None and isinstance(entry, _Graph):
            result = _replay(card, entry, inputs)
        known.calls[key] = entry
        known.calls.move_to_end(key)
        if len(known.calls) > _MOST_CALLS:
            known.calls.popitem(last=False)
    return call(*given) if result is None else result


def _is_plain(tensor: Tensor, device: torch.device) -> bool:
    """Within a user's own capture, for one, it has no values."""
    has_values = tensor.device == device and readable(tensor) is tensor and tensor.numel() > 0
    return has_values and not has_derivatives(tensor)


def _replay(card: Card, entry: _Graph, inputs: list[Tensor]) -> Any:
    card.join()
    for held, given in zip(entry.inputs, inputs, strict=True):
        held.copy_(given)
    entry.graph.replay()
    return mapped(torch.clone, entry.result)


def _recorded(
    card: Card, net: nn.Module, call: Callable[..., Any], given: Any, tell: Callable[[str], None]
) -> _Graph | str:
    with torch.inference_mode(False):  # Later calls may be outside that mode.
        held = mapped(held_copy, given)
    run = functools.partial(call, *held)
    with torch.random.fork_rng([card.device] * (card.device.type == "cuda")):
        obstacle = "a hook" if holds_hooks(net) else obstacle_in(run, card.device)
        if obstacle is None:
            run()  # It may compile for these strides, or set up a library for this thread.
            try:
                graph, result = card.capture(run)
                return _Graph(graph, tensors_in(held), result)
            except RuntimeError as error:
                obstacle = str(error)
    tell(obstacle)
    return _NEVER
