"""`vamp export`: a saved network as ONNX or as a `torch.export` program, with a dynamic batch."""

import logging
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.export import ExportedProgram

import vamp_torch as vt
from vamp_torch.io.files import atomic_path

from ..output import require_device, require_extra, require_output


def run(options: Namespace) -> None:
    require_output(options.out, (".onnx", ".pt2"), options.overwrite)
    to_onnx = options.out.lower().endswith(".onnx")
    if to_onnx:
        for module in ("onnxscript", "onnxruntime"):
            require_extra(module, "onnx", "ONNX export")
    device = require_device(options.device)
    if to_onnx and (options.aot or device.type != "cpu"):
        raise ValueError("--aot and --device are for a .pt2 file.")
    net = vt.load(options.model, device).requires_grad_(False)
    examples, summary = _examples(net, options.link, device)
    if to_onnx and examples[0].is_complex():
        raise ValueError("ONNX has no complex arithmetic: export to a .pt2 file instead.")
    for part in net.modules():
        if to_onnx and isinstance(part, vt.Dense) and part.products is not None:
            print("ONNX Runtime has no bfloat16 products on a CPU, so these are in full precision.")
            part.products = None
    names = list(dict.fromkeys(options.outputs))
    for name in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with atomic_path(options.out) as temporary, warnings.catch_warnings(action="ignore"):
        program = _program(_with_outputs(net, names, examples), examples)
        if to_onnx:
            _write_onnx(program, temporary, names)
        elif options.aot:
            from torch._inductor import aoti_compile_and_package

            aoti_compile_and_package(program, package_path=str(temporary))
        else:
            torch.export.save(program, temporary)
    print(f"Wrote {options.out}: {summary}." + f" It gives {', '.join(names)}." * (names != ["x"]))


class _Inferring(torch.nn.Module):
    """Some fields of `infer`'s result."""

    def __init__(self, net: vt.GLMVAMP, names: list[str]) -> None:
        super().__init__()
        self.net, self.fields = net, ["mean" if name == "x" else name for name in names]

    def forward(self, y: torch.Tensor) -> tuple[torch.Tensor, ...]:
        post = self.net.infer(y)
        return tuple(getattr(post, field) for field in self.fields)


def _with_outputs(net: Any, names: list[str], examples: tuple[torch.Tensor, ...]) -> Any:
    if names == ["x"]:
        return net
    if not isinstance(net, vt.GLMVAMP):
        raise ValueError("A detector gives only its own output: drop --outputs.")
    if {"reliable", "fit"} & {*names} and not _has_verdict(net, examples[0]):
        raise ValueError(
            "This network gives no verdict. Call net.fit_error_bars(y) on validation signals of "
            "its own matrix, and save it again."
        )
    return _Inferring(net, names)


def _has_verdict(net: vt.GLMVAMP, example: torch.Tensor) -> bool:
    nothing = torch.zeros_like(example, dtype=torch.bool)  # So that any channel takes the example.
    return net.infer(example, mask=nothing, iterations=1).reliable is not None


def _examples(
    net: vt.GLMVAMP | vt.MIMODetector, link: list[int] | None, device: torch.device
) -> tuple[tuple[torch.Tensor, ...], str]:
    """Inputs of the right shapes, and those shapes in words."""
    if isinstance(net, vt.MIMODetector):
        if link is None or min(link) < 1:
            raise ValueError("A detector is exported for one size: give --link ANTENNAS STREAMS.")
        shapes = link[:1], link, link[:1] * 2
        ones = partial(torch.ones, dtype=net.constellation.dtype, device=device)
        y, h, s = (f"(batch, {', '.join(map(str, shape))})" for shape in shapes)
        return tuple(ones(2, *shape) for shape in shapes), f"it takes y {y}, h {h} and s {s}"
    if net.operator.is_iterative:
        raise ValueError(
            "A network that solves by conjugate gradients, as Sparse does, cannot be exported. "
            "Build it on the dense matrix, or deploy it with vamp_torch.load."
        )
    *batch, rows, columns = net.operator.shape
    example = torch.ones(2, *batch, rows, dtype=net.operator.dtype, device=device)
    return (example,), f"y of shape (batch, {rows}) to x of shape (batch, {columns})"


def _program(net: torch.nn.Module, examples: tuple[torch.Tensor, ...]) -> ExportedProgram:
    """The network's graph for any batch size, which runs wherever its weights are moved."""
    batch = torch.export.Dim("batch")
    program = torch.export.export(net, examples, dynamic_shapes=[{0: batch}] * len(examples))
    graph, aten = program.graph, torch.ops.aten
    inputs = [node for node in graph.nodes if node.op == "placeholder"]
    for node in list(graph.nodes):
        node.meta.pop("stack_trace", None)  # It holds this machine's paths.
        if "_assert_tensor_metadata" in str(node.target):
            graph.erase_node(node)
        elif node.target == aten.to.device:
            node.target, node.args = aten.to.dtype, (node.args[0], *node.args[2:])
        elif "device" in node.kwargs:  # A new tensor, which is to follow the input.
            options = {"dtype": node.meta["val"].dtype}
            with graph.inserting_before(node.next):
                like = graph.call_function(aten.new_empty.default, (inputs[-1], [0]), options)
                moved = graph.call_function(aten.to.other, (node, like))
            like.meta["val"], moved.meta["val"] = node.meta["val"].new_empty(0), node.meta["val"]
            node.replace_all_uses_with(moved, lambda user, moved=moved: user is not moved)
    program.graph_module.recompile()
    return program


def _write_onnx(program: ExportedProgram, path: Path, names: list[str]) -> None:
    try:
        torch.onnx.export(program, (), path, output_names=names, external_data=False, verbose=False)
    except torch.onnx.OnnxExporterError as error:
        raise ValueError(
            "ONNX lacks an operation that this network uses: export to a .pt2 file instead."
        ) from error
    import onnxruntime

    try:
        onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    except Exception as error:  # Its errors have no base class of their own.
        raise ValueError(
            f"ONNX Runtime cannot open this network ({error}). It lacks some operations in "
            "float64, so save the network in float32, as net.float(); or export to a .pt2 file."
        ) from error
