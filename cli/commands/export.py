"""`vamp export`: a saved network as ONNX or as a `torch.export` program, with a dynamic batch."""

import tempfile
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

import vamp_torch as vt
from vamp_torch.io.files import atomic_path

from ..deploying import checking
from ..deploying.writing import is_portable, program_of, written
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
    examples, summary = _examples(net, options.link)
    if to_onnx and examples[0].is_complex():
        raise ValueError("ONNX has no complex arithmetic: export to a .pt2 file instead.")
    if to_onnx and any(isinstance(part, vt.Dense) and part.products for part in net.modules()):
        print("ONNX Runtime has no bfloat16 products on a CPU, so these are in full precision.")
        checking.without_rounded_products(net)
    names = list(dict.fromkeys(options.outputs))
    form = "onnx" if to_onnx else "aot" if options.aot else "pt2"
    target = Path(options.out).resolve()
    # Under its final name, since a large ONNX file names the file that holds its weights.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
        with warnings.catch_warnings(action="ignore"):
            source, path = _with_outputs(net, names, examples), Path(folder, target.name)
            exported = written(program_of(source, examples), form, path, names)
            difference = checking.checked_difference(exported, source, examples, names)
        beside = [each for each in Path(folder).iterdir() if each != path]
        for each in beside:
            require_output(str(target.with_name(each.name)), [each.suffix], options.overwrite)
        for each in (*beside, path):
            with atomic_path(target.with_name(each.name)) as temporary:
                each.replace(temporary)
    print(f"Wrote {options.out}: {summary}." + f" It gives {', '.join(names)}." * (names != ["x"]))
    for each in beside:
        print(f"Its weights are in {each.name}, which must stay beside it.")
    if options.aot:
        print(f"It runs on {_machines_for(device)}.")
    print(f"On simulated measurements, it differs from the network by {difference:.0e}.")


def _machines_for(device: torch.device) -> str:
    cpu = "any x86-64 CPU with AVX2" if is_portable() else "this model of CPU alone"
    gpu = (
        f", with a GPU like the {torch.cuda.get_device_name(device)}"
        if device.type == "cuda"
        else ""
    )
    return f"{cpu}{gpu}, under torch {torch.__version__}"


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
    return net.infer(example, iterations=1).reliable is not None


def _examples(
    net: vt.GLMVAMP | vt.MIMODetector, link: list[int] | None
) -> tuple[tuple[torch.Tensor, ...], str]:
    """Inputs to export it and check it with, and their shapes in words."""
    if isinstance(net, vt.MIMODetector):
        if link is None or min(link) < 1:
            raise ValueError("A detector is exported for one size: give --link ANTENNAS STREAMS.")
        inputs = checking.simulated_link(net, *link)
        y, h, s = (f"(batch, {', '.join(map(str, each.shape[1:]))})" for each in inputs)
        return inputs, f"it takes y {y}, h {h} and s {s}"
    checking.require_exportable(net)
    rows, columns = net.operator.shape[-2:]
    summary = f"y of shape (batch, {rows}) to x of shape (batch, {columns})"
    return (checking.simulated(net, checking.CHECKED_SIGNALS),), summary
