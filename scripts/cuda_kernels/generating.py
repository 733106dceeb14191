"""The module that Inductor would write for a network's layer on an A100."""

import contextlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor, fx
from torch._inductor.compile_fx import compile_fx
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

import vamp_torch as vt

_GPU = torch.device("cuda", 0)
# What Inductor asks of a device, with NVIDIA's figures for the A100.
_PROPERTIES = SimpleNamespace(name="A100", gcnArchName="", major=8, minor=0, warp_size=32)
vars(_PROPERTIES).update(
    multi_processor_count=108,
    regs_per_multiprocessor=2**16,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    shared_memory_per_block=48 * 2**10,
    shared_memory_per_block_optin=163 * 2**10,
    L2_cache_size=40 * 2**20,
    total_memory=40 * 2**30,
)
_ANSWERS = {
    "torch.cuda.current_device": 0,
    "torch.cuda.get_device_capability": (8, 0),
    "torch.cuda.get_device_properties": _PROPERTIES,
    "torch._dynamo.device_interface.CudaInterface.get_device_properties": _PROPERTIES,
    "torch._inductor.scheduler.has_triton": True,
    "torch.utils._triton.triton_hash_with_backend": "no driver",
}


class Layer(NamedTuple):
    """A layer's generated module, the inputs of its `call`, and what it should return."""

    source: str
    inputs: list[Tensor]
    wanted: dict[int, Tensor]  # The eager messages, by their places among the outputs.


class _Written(BaseException):
    """It carries the source out, past the compiler's handlers, before anything loads it."""


@torch.no_grad()
def last_layer_of(net: vt.GLMVAMP, y: Tensor) -> Layer:
    """The graph is the one that `net.compile()` traces. With no break, it reads nothing back."""
    wanted, calls = net.infer(y).messages, []

    def backend(graph: fx.GraphModule, _: Any) -> Callable[..., Any]:
        def run(*inputs: Tensor) -> Any:
            calls.append((graph, inputs, outputs := graph(*inputs)))
            return outputs

        return run

    torch.compiler.reset()
    net.compile(backend=backend, fullgraph=True)
    with patch("vamp_torch.support.cpu._is_cpu_inference", lambda _: False):
        messages = net.infer(y).messages
    graph, given, outputs = next(call for call in calls if id(messages.r) in map(id, call[2]))
    places = [[*map(id, outputs)].index(id(each)) for each in messages]
    inputs = [each.detach() for each in given]
    return Layer(_source_of(graph, inputs), inputs, dict(zip(places, wanted, strict=True)))


def _source_of(graph: fx.GraphModule, inputs: list[Tensor]) -> str:
    for node in graph.graph.nodes:
        node.args, node.kwargs = fx.node.map_aggregate(
            (node.args, node.kwargs), lambda each: _GPU if isinstance(each, torch.device) else each
        )
    graph.recompile()

    def stop(lowered: Any) -> None:
        raise _Written(lowered.codegen()[0].value)

    with contextlib.ExitStack() as stack:
        for name, answer in _ANSWERS.items():
            stack.enter_context(patch(name, lambda *_, answer=answer: answer))
        stack.enter_context(patch("torch._inductor.graph.GraphLowering.compile_to_module", stop))
        with FakeTensorMode():
            fakes = [
                torch.empty_strided(each.shape, each.stride(), dtype=each.dtype, device=_GPU)
                for each in inputs
            ]
            traced = make_fx(graph)(*fakes)
        # Folding constants would run them on the device.
        settings = {"joint_graph_constant_folding": False, "force_disable_caches": True}
        try:
            compile_fx(traced, fakes, config_patches=settings)
        except _Written as written:
            return str(written)
    raise RuntimeError("Inductor wrote no module: its interfaces may have changed.")
