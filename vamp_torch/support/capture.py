"""CUDA graphs: whether a call can be one, and recording it."""

import contextlib
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .trees import tensors_in

# These check a status or choose a branch on the host, though no tag of theirs says so.
_WAITING = "_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_eig", "linalg_lstsq"
_ONE_STANCE = threading.RLock()  # The compiler has one for all threads.
_INDEXING = "index", "index_put", "index_put_"


def obstacle_in(call: Callable[[], Any], device: torch.device) -> str | None:
    """Run the call, and name its first operation that a graph cannot hold, if it has one.

    A failed capture can spoil the process, so this is found out first.
    """
    from torch.utils._python_dispatch import TorchDispatchMode

    found = []

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), options: Any = None) -> Any:
            result = op(*args, **options or {})
            if _needs_the_host(op, tensors_in((args, options, result)), device):
                found.append(op.overloadpacket.__name__)
            return result

    # Inference mode would hide the parts of composite operations.
    has_gradient = torch.is_grad_enabled()
    with (
        _ONE_STANCE,
        torch.compiler.set_stance("force_eager"),
        torch.inference_mode(False),
        torch.set_grad_enabled(has_gradient),
        Watching(),
    ):
        call()
    return found[0] if found else None


def _needs_the_host(op: Any, tensors: list[Tensor], device: torch.device) -> bool:
    name = op.overloadpacket.__name__
    if name in _WAITING or any(each.device != device for each in tensors):
        return True
    if name in _INDEXING:
        return any(each.dtype == torch.bool for each in tensors[1:])
    return torch.Tag.data_dependent_output in op.tags or torch.Tag.dynamic_output_shape in op.tags


def captured(call: Callable[[], Any], stream: Any, pool: Any = None) -> tuple[Any, Any]:
    """A graph of the call, and the result that each replay overwrites. The call must be warm.

    `torch.cuda.graph` would also wait for the whole device, which other threads may be using.
    """
    graph = torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream(stream.device))
    with torch.cuda.stream(stream), _without_collection():
        graph.capture_begin(pool, capture_error_mode="thread_local")
        try:
            result = call()
        except BaseException:
            _abandon(graph)
            raise
        graph.capture_end()
    return graph, result


def _abandon(graph: Any) -> None:
    try:
        graph.capture_end()
    except RuntimeError:  # torch's generator then stays unusable until a capture succeeds.
        spare = torch.cuda.CUDAGraph()
        spare.capture_begin(capture_error_mode="thread_local")
        torch.ones((), device="cuda")
        spare.capture_end()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A graph that the collector destroyed meanwhile would end the capture."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def held_copy(tensor: Tensor) -> Tensor:
    """A copy for a graph to read, into which each replay's input is written."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)
