"""A network as an ONNX file or a `torch.export` program, for any batch size; and back again."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

Run = Callable[..., Sequence[Tensor]]  # From an exported network's inputs to all its outputs.
_FOR_ANY_X86 = {"cpp.march": "x86-64-v3", "cpp.simdlen": 256}  # All that have AVX2.


@torch.no_grad()  # A change of that mode would become a graph within the graph.
def program_of(net: torch.nn.Module, examples: tuple[torch.Tensor, ...]) -> ExportedProgram:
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


def written(program: ExportedProgram, form: str, path: Path, names: Sequence[str] = ("x",)) -> Run:
    """Write the program as "onnx", "aot" or "pt2", and open that file as its user would."""
    if form == "onnx":
        _write_onnx(program, path, names)
        return _opened_onnx(path)
    if form == "aot":
        run: Any = _written_package(program, path)
    else:
        torch.export.save(program, path)
        run = torch.export.load(path).module()
    return lambda *inputs: as_outputs(run(*inputs))


def as_outputs(result: Tensor | Sequence[Tensor]) -> Sequence[Tensor]:
    return [result] if isinstance(result, Tensor) else result


def _written_package(program: ExportedProgram, path: Path) -> Any:
    from torch._inductor import aoti_compile_and_package, aoti_load_package

    options = _FOR_ANY_X86 if is_portable() else {}
    aoti_compile_and_package(program, package_path=str(path), inductor_configs=dict(options))
    return aoti_load_package(str(path))


def is_portable() -> bool:
    """Whether a compiled package can be built for a family of CPUs, and not for this one alone."""
    from torch._inductor import list_options

    has_avx2 = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    return has_avx2 and "cpp.march" in list_options()


def _write_onnx(program: ExportedProgram, path: Path, names: Sequence[str]) -> None:
    for name in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        converted: Any = torch.onnx.export(program, (), output_names=names, verbose=False)
    except torch.onnx.OnnxExporterError as error:
        raise ValueError(
            "ONNX lacks an operation that this network uses: export to a .pt2 file instead."
        ) from error
    _allow_an_empty_batch(converted.model.graph)
    converted.save(path, external_data=False)


def _allow_an_empty_batch(graph: Any) -> None:
    """ONNX cannot reshape no entries, so an empty batch runs as one signal, which is dropped."""
    from onnxscript import ir

    (y,), before, after = graph.inputs, ir.tape.Tape(), ir.tape.Tape()
    zero, one = (before.op("Constant", [], {"value_ints": [value]}) for value in (0, 1))

    def outer(inner: Any, value: Any) -> Any:
        value.name, inner.name = inner.name, f"{inner.name}_of_at_least_one"
        value.type, value.shape = inner.type, ir.Shape(["batch", *inner.shape[1:]])
        return value

    graph.inputs[0] = given = outer(y, ir.Value())
    count = before.op("Shape", [given], {"end": 1})
    missing = before.op("Max", [before.op("Sub", [one, count]), zero])
    pads = before.op("Concat", [zero, missing], {"axis": 0})
    y.replace_all_uses_with(before.op("Pad", [given, pads, None, zero]))
    graph.insert_before(graph[0], before.nodes)
    for place, result in enumerate(list(graph.outputs)):
        graph.outputs[place] = outer(result, after.op("Slice", [result, zero, count, zero]))
    graph.extend(after.nodes)


def _opened_onnx(path: Path) -> Run:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Its idle threads would otherwise spin, and slow whatever runs next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    try:
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # Its errors have no base class of their own.
        raise ValueError(
            f"ONNX Runtime cannot open this network ({error}). It lacks some operations in "
            "float64, so save the network in float32, as net.float(); or export to a .pt2 file."
        ) from error
    names = [each.name for each in session.get_inputs()]

    def run(*inputs: Tensor) -> list[Tensor]:
        given = {name: each.numpy() for name, each in zip(names, inputs, strict=True)}
        return [torch.from_numpy(each) for each in session.run(None, given)]

    return run
