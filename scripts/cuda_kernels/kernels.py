"""The kernels of a generated module: built for sm_80, or run in Triton's interpreter."""

import contextlib
import importlib.util
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.special
import torch
import triton
from torch._inductor.runtime import triton_helpers, triton_heuristics
from triton.backends.compiler import GPUTarget

from .generating import Layer

_HEURISTICS = "pointwise", "reduction", "persistent_reduction"
# The interpreter lacks CUDA's library of functions. NumPy has most under the same names.
_FUNCTIONS: dict[str, Any] = {
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "lgamma": scipy.special.gammaln,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "fma": lambda a, b, c: a * b + c,
    "mul_rn": np.multiply,
    "nearbyint": np.rint,
}


class _Kernel:
    """A kernel, with one choice of block sizes in place of Inductor's tuning on the device."""

    def __init__(self, function: Any, size_hints: dict[str, int], triton_meta: Any) -> None:
        self.function, self.hints = function, size_hints
        self.signature, self.constants = triton_meta["signature"], triton_meta["constants"]

    def _blocks(self, most: int) -> dict[str, int]:
        sizes = {f"{axis.upper()}BLOCK": min(size, most) for axis, size in self.hints.items()}
        return {name: size for name, size in sizes.items() if name in self.signature}

    def cubin(self) -> bytes:
        constants = self.constants | self._blocks(16 if len(self.hints) > 1 else 128)
        tree = triton.compiler.ASTSource(self.function, self.signature, constants)
        return triton.compile(tree, target=GPUTarget("cuda", 80, 32)).asm["cubin"]

    def run(self, *arguments: Any, stream: object) -> None:
        sizes, blocks = dict(zip(self.signature, arguments, strict=False)), self._blocks(512)
        axes = [axis for axis in "xyz" if axis in self.hints]
        grid = [triton.cdiv(sizes[f"{a}numel"], blocks.get(f"{a.upper()}BLOCK", 1)) for a in axes]
        self.function[tuple(grid)](*arguments, **blocks)


class _Libdevice:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        from triton.runtime.interpreter import TensorHandle

        def on_tensors(*arguments: Any) -> Any:
            like = max(arguments, key=lambda each: each.handle.data.size)
            values = (_FUNCTIONS.get(name) or getattr(np, name))(
                *(a.handle.data for a in arguments)
            )
            if values.dtype == bool:
                kind = triton.language.int1
                whole = triton.language.block_type(kind, like.shape) if like.shape else kind
                return triton.language.tensor(TensorHandle(values, kind), whole)
            handle = TensorHandle(values.astype(like.handle.data.dtype), like.handle.dtype)
            return triton.language.tensor(handle, like.type)

        return on_tensors


def _imported(source: str, folder: str, name: str) -> Any:
    """Triton reads a kernel's source from its file."""
    path = Path(folder, f"{name}.py")
    path.write_text(source)
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _loaded(source: str, folder: str) -> Any:
    """The generated module, with its buffers on the CPU and a `_Kernel` for each kernel."""

    def decorator(size_hints: Any, triton_meta: Any, **_: Any) -> Callable[[Any], _Kernel]:
        return lambda function: _Kernel(function, size_hints, triton_meta)

    def kernel(_: Any, name: str, text: str, **__: Any) -> _Kernel:
        module = _imported(text, folder, name)
        if triton.knobs.runtime.interpret:
            module.libdevice = _Libdevice()
        return getattr(module, name)

    with contextlib.ExitStack() as stack:
        for name in _HEURISTICS:
            stack.enter_context(patch.object(triton_heuristics, name, decorator))
        stack.enter_context(patch.object(triton_helpers, "set_driver_to_gpu"))
        compiler = "torch._inductor.async_compile.AsyncCompile"
        stack.enter_context(patch.multiple(compiler, triton=kernel, wait=lambda *_: None))
        module = _imported(source, folder, "layer")
    module.empty_strided_cuda, module.get_raw_stream = module.empty_strided_cpu, lambda _: None
    return module


def built_bytes(source: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        parts = vars(_loaded(source, folder)).values()
        return sum(len(each.cubin()) for each in parts if isinstance(each, _Kernel))


def interpreted_error(layer: Layer) -> float:
    """The largest relative error of the four messages. It needs TRITON_INTERPRET=1."""
    no_device = SimpleNamespace(_DeviceGuard=contextlib.nullcontext, set_device=lambda _: None)
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        module = _loaded(layer.source, folder)
        with patch.multiple(torch.cuda, **vars(no_device)):
            outputs = module.call(list(layer.inputs))
    errors = [(outputs[k] - wanted).norm() / wanted.norm() for k, wanted in layer.wanted.items()]
    return float(torch.stack(errors).max())


def launches_and_library_calls(source: str) -> tuple[int, int]:
    body = source[source.index("def call(") :]
    calls = re.findall(r"^[^#\n]*(?:extern_kernels|torch\.ops)\.[\w.]+\(", body, re.MULTILINE)
    return len(re.findall(r"triton_\w+\.run\(", body)), len(calls)
