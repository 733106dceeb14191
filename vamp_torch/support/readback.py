"""Reading values back from tensors, where there are values to read.

There are none while compiling, exporting, tracing or capturing a CUDA graph, or in meta and fake
tensors. A condition then neither `holds` nor `fails`, and each caller picks the safe side.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

_THREAD = threading.local()


@contextlib.contextmanager
def checks_put_off() -> Iterator[list[Tensor]]:
    """Within it, a check neither reads nor raises. It adds two flags: to raise, and to warn."""
    before, _THREAD.flags = getattr(_THREAD, "flags", None), []
    try:
        yield _THREAD.flags
    finally:
        _THREAD.flags = before


def put_off(flags: Callable[[], Tensor]) -> bool:
    """Whether checks are put off. If so, these flags are kept."""
    kept = None if torch.compiler.is_compiling() else getattr(_THREAD, "flags", None)
    if kept is not None:
        kept.append(flags())
    return kept is not None


def is_refused(condition: Tensor) -> bool:
    """`fails`, for a check that would raise."""
    return not put_off(lambda: pad(~condition.all()[None], (0, 1))) and fails(condition)


def readable(tensor: Tensor) -> Tensor | None:
    """The tensor's values, or None. Under `vmap` they are those of the whole batch."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or tensor.is_meta:
        return None
    tracer = sys.modules.get("torch.fx.experimental.proxy_tensor")  # It takes long to import.
    if tracer is not None and tracer.get_proxy_mode() is not None:
        return None
    values = torch.func.debug_unwrap(tensor)
    if type(values) is not Tensor and values.untyped_storage().device.type == "meta":  # Fake.
        return None
    return None if tensor.is_cuda and torch.cuda.is_current_stream_capturing() else values


def _everywhere(condition: Tensor) -> bool | None:
    values = readable(condition.all() if condition.ndim else condition)
    return None if values is None else bool(values.all() if values.ndim else values)


def holds(condition: Tensor) -> bool:
    """Whether the condition is known to be true everywhere."""
    return _everywhere(condition) is True


def fails(condition: Tensor) -> bool:
    """Whether the condition is known to be false somewhere."""
    return _everywhere(condition) is False


def any_nonzero(values: Tensor | None) -> bool:
    """Whether there are values that are not known to be all zero."""
    return values is not None and not holds(values == 0)
