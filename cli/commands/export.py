"""`vamp export`: a saved network as ONNX or as a `torch.export` program, with a dynamic batch."""

import warnings
from argparse import Namespace
from typing import Any

import torch

import vamp_torch as vt
from vamp_torch.io.files import atomic_path

from ..deploying import checking
from ..deploying.writing import program_of, written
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
    with atomic_path(options.out) as temporary, warnings.catch_warnings(action="ignore"):
        source = _with_outputs(net, names, examples)
        exported = written(program_of(source, examples), form, temporary, names)
        difference = checking.checked_difference(exported, source, examples, names)
    print(f"Wrote {options.out}: {summary}." + f" It gives {', '.join(names)}." * (names != ["x"]))
    print(f"On simulated measurements, it differs from the network by {difference:.0e}.")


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
