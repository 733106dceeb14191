"""Keeping full precision where torch would trade it for speed."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor


def own_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off: bfloat16 in the matrix products would cost 8 dB."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class _WhileAnyIsInside:
    """torch's switches hold for all threads: the first in sets one, and the last out resets it."""

    def __init__(self, setting: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._setting, self.users = setting, 0
        self._lock, self._stack = threading.Lock(), contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self.users:
                self._stack.enter_context(self._setting())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self.users -= 1
            if not self.users:
                self._stack.close()


def full_convolutions(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Switch off cuDNN's default TF32, whose rounding would pass for a denoiser's divergence."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return contextlib.nullcontext()
    return _without_tf32


@_WhileAnyIsInside
@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    cudnn: Any = torch.backends.cudnn
    before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
    if before[0] != "tf32":
        yield
        return
    # `cudnn.flags` and the compiler read the older switch, which raises if the three disagree.
    cudnn.allow_tf32 = False
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
    try:
        yield
    finally:
        cudnn.allow_tf32 = True
        cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = before


def full_sums(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """By default cuBLAS may sum bfloat16 products in bfloat16, which can cost 6 dB."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return contextlib.nullcontext()
    return _without_rounded_sums


@_WhileAnyIsInside
@contextlib.contextmanager
def _without_rounded_sums() -> Iterator[None]:
    matmul: Any = torch.backends.cuda.matmul
    name = "allow_bf16_reduced_precision_reduction"
    with contextlib.ExitStack() as stack:
        if getattr(matmul, name):
            stack.callback(setattr, matmul, name, True)
            setattr(matmul, name, False)
        yield


@contextlib.contextmanager
def full_precision(device: torch.device, of_convolutions: bool) -> Iterator[None]:
    """The guards of one pass. A compiled layer cannot set these switches itself."""
    convolutions = full_convolutions(device) if of_convolutions else contextlib.nullcontext()
    with own_precision(device), convolutions, full_sums(device):
        yield


def in_this_precision(
    function: Callable[[Tensor], Tensor], device: torch.device
) -> Callable[[Tensor], Tensor]:
    """The function under the guards that hold now, which a backward pass would be outside."""
    if torch.compiler.is_compiling():
        return function
    convolutions = _without_tf32 if _without_tf32.users else contextlib.nullcontext()

    def guarded(values: Tensor) -> Tensor:
        with own_precision(device), convolutions:
            return function(values)

    return guarded


def _products_are_rounded() -> bool:
    """Whether float32 products may run in TF32 or bfloat16, as Lightning advises."""
    backends: Any = torch.backends
    settings = backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision
    return "tf32" in settings or "bf16" in settings


def switches() -> tuple[Any, ...]:
    """The settings by which torch chooses a GPU's kernels."""
    backends: Any = torch.backends
    rounding = backends.cuda.matmul.fp32_precision, backends.cudnn.conv.fp32_precision
    return *rounding, backends.cudnn.deterministic, torch.are_deterministic_algorithms_enabled()


def fact(read: Callable[[], bool]) -> bool:
    """What `read` says of this process, also under a compiler that could not trace it."""
    if not torch.compiler.is_dynamo_compiling():
        return read()
    from .switches import as_constant

    return as_constant(read)


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """New tensors are made on the CPU, whatever the default device is."""
    is_there = torch.get_default_device().type == "cpu"  # The context slows every operation.
    with contextlib.nullcontext() if is_there else torch.device("cpu"):
        yield


def has_doubles(device: torch.device | str) -> bool:
    """Apple's MPS has no float64. The meta device is treated alike, so that it can stand in."""
    return torch.device(device).type not in ("mps", "meta")


def doubled(tensor: Tensor) -> Tensor:
    """The tensor in double precision; or in single, on a device that has no other."""
    widest = torch.float64 if has_doubles(tensor.device) else torch.float32
    return tensor.to(torch.promote_types(tensor.dtype, widest))


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on the device: in single precision, if it has to be."""
    if has_doubles(device) or tensor.device == device:
        return tensor.to(device)
    single = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    return tensor.to(device, single.get(tensor.dtype, tensor.dtype))


def for_exact_products(tensor: Tensor) -> Tensor:
    """The tensor in a dtype whose products keep all its digits, whatever torch is set to.

    A Gram matrix needs this: rounded to the 10 bits of TF32, it may not be positive definite.
    """
    return doubled(tensor) if fact(_products_are_rounded) else tensor


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    return (for_exact_products(left) @ for_exact_products(right)).to(left.dtype)
