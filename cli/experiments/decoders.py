"""Trained decoders in each way that they can be run, beside the time that their products need."""

import copy
import importlib.util
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

import vamp_torch as vt
from vamp_torch.support.cpu import times

from ..deploying.checking import CHECKED_SIGNALS, checked_difference, require_exportable, simulated
from ..deploying.writing import as_outputs, program_of, written
from .learned import perceptron_body
from .speed import race

BATCHES = 1, 256
_SIZE, _ROWS, _LAYERS = 256, 512, 10
_MOST_ENTRIES = 2**22  # In a batch of estimates. Whole photographs come fewer at a time.
_WAYS = "eager", "compiled", "compiled ahead of time", "ONNX Runtime"
_MISSING = "-"

Decoder = Callable[[Tensor], Any]


def like_fits() -> dict[str, nn.Module]:
    """The networks that `fit` builds for 512 dithered signs of 256 entries, and a perceptron.

    Their weights are untrained, which does not change their time.
    """
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(4000, _SIZE, generator=generator).cumsum(-1) / _SIZE**0.5
    A = vt.Dense(torch.randn(_ROWS, _SIZE, generator=generator) / _ROWS**0.5)
    channel = vt.Probit(1e-3, thresholds=0.3 * torch.randn(_ROWS, generator=generator))
    priors = {
        "sparse": vt.BernoulliGaussian(0.1),
        "mixture": vt.LowRankMixture.from_signals(x, 16, 64),
        "neural": vt.NeuralPrior((_SIZE,), generator=generator).set_units(x),
    }
    options: dict[str, Any] = {"damping": 0.85, "init": "prior", "tied": True, "rescale": True}
    nets: dict[str, nn.Module] = {}
    for name, prior in priors.items():
        net = nets[name] = vt.GLMVAMP(A, prior, channel, _LAYERS, learn="corrections", **options)
        net.eval().fit_error_bars(simulated(net, 64))  # So each call checks its verdict too.
    return nets | {"perceptron": perceptron_body(_ROWS, _SIZE)}


def rows(
    nets: Mapping[str, nn.Module], device: torch.device, compiled: bool, rounds: int
) -> Iterator[list[str]]:
    """All are built before any is timed. One that is no `GLMVAMP` takes the last one's y."""
    yield ["decoder", "batch", "limit", *_WAYS]
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        ready, y = [], torch.empty(0)
        for index, (name, net) in enumerate(nets.items()):
            net = net.to(device).requires_grad_(False)
            if isinstance(net, vt.GLMVAMP):
                count = min(BATCHES[-1], max(2, _MOST_ENTRIES // net.operator.shape[-1]))
                y = simulated(net, count)
            print(f"  building: {name}", file=sys.stderr, flush=True)
            ready.append((name, net, y, _ways(net, y, compiled, Path(folder, str(index)))))
        print("  timing", file=sys.stderr, flush=True)
        rate = _best_rate(device, rounds)
        for name, net, y, ways in ready:
            for batch in (BATCHES[0], len(y)):
                limit = _operations(net, y, batch) / rate
                found = race(
                    {k: partial(run, y[:batch]) for k, run in ways.items()}, device, rounds
                )
                cells = [_cell(found.get(way), limit) for way in _WAYS]
                yield [name, str(batch), f"{limit * 1e3:.3g}", *cells]


def _cell(seconds: float | None, limit: float) -> str:
    if seconds is None:
        return _MISSING
    return f"{seconds * 1e3:.3g}" + (f" ({seconds / limit:.1f}x)" if limit else "")


def _ways(net: nn.Module, y: Tensor, compiled: bool, stem: Path) -> dict[str, Decoder]:
    """Each way that works for this network, once it has given the network's own answers."""
    ways: dict[str, Decoder] = {"eager": net}
    examples = (y[:CHECKED_SIGNALS],)

    def exported(form: str, suffix: str) -> Decoder:
        if isinstance(net, vt.GLMVAMP):
            require_exportable(net)
        return written(program_of(net, examples), form, stem.with_suffix(suffix))

    def in_process() -> Decoder:
        fast = copy.deepcopy(net)
        fast.compile()
        return lambda y: as_outputs(fast(y))

    builders: list[Any] = (
        [in_process, partial(exported, "aot", ".pt2")] if compiled else [None, None]
    )
    has_onnx = all(importlib.util.find_spec(each) for each in ("onnxscript", "onnxruntime"))
    suits_onnx = has_onnx and y.is_cpu and not y.is_complex()
    builders.append(partial(exported, "onnx", ".onnx") if suits_onnx else None)
    for way, build in zip(_WAYS[1:], builders, strict=True):
        try:
            with warnings.catch_warnings(action="ignore"):
                if build is not None:
                    run = build()
                    run(y)  # A compiler tunes its code to the first batch that it sees.
                    checked_difference(run, net, examples, ["x"])
                    ways[way] = run
        except ValueError as error:
            print(f"  not timed, {way}: {error}", file=sys.stderr)
    return ways


def _operations(net: nn.Module, y: Tensor, batch: int) -> int:
    """Those of its products and convolutions. Small batches take paths that torch can count."""
    counts = []
    for size in (1, 2):
        with FlopCounterMode(display=False) as counter:
            net(y[:size])
        counts.append(counter.get_total_flops())
    return counts[0] + (batch - 1) * (counts[1] - counts[0])


def _best_rate(device: torch.device, rounds: int) -> float:
    """Operations a second, in the quicker of two ways to multiply large matrices in float32."""
    size = 1024 if device.type == "cpu" else 4096
    A = torch.randn(size, size, device=device)
    ways: dict[str, Any] = {"torch": partial(torch.mm, A, A), "ours": partial(times, A, A)}
    return 2 * size**3 / min(race(ways, device, rounds).values())
