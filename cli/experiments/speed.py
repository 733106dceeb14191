"""The network's speed beside the cost of its matrix products, all timed in one run."""

import copy
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_products

from . import paper
from .plain_vamp import in_numpy

ITERATIONS = 20
_LONG = 0.5  # A run of this many seconds needs no warming up.
_SECONDS_A_ROUND = 0.12  # Slow entrants get fewer rounds.


def race(
    entrants: dict[str, Callable[[], object]], device: torch.device, rounds: int
) -> dict[str, float]:
    """Median seconds for each. They take turns, so a change in the machine's load hits all."""

    def timed(run: Callable[[], object], repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            run()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return (time.perf_counter() - start) / repeats

    repeats, times = {}, {}
    for name, run in entrants.items():
        first = timed(run, 1)  # It may compile, or fill caches.
        if first < _LONG or name.startswith("compiled"):
            first = min(first, timed(run, 1))
        repeats[name], times[name] = max(1, round(0.03 / first)), [first] * (first >= _LONG)
    # NumPy's threads spin for a while after a product, which would slow whoever came next.
    for group in ([name for name in entrants if name != "numpy"], {"numpy"} & entrants.keys()):
        start = time.perf_counter()
        for _ in range(rounds):
            for name in group:
                times[name].append(timed(entrants[name], repeats[name]))
            if time.perf_counter() - start > _SECONDS_A_ROUND * rounds:
                break
    time.sleep(0.2)
    return {name: statistics.median(values) for name, values in times.items()}


def floor_of(operator: vt.Operator, r: Tensor, p: Tensor) -> Callable[[], None]:
    """The four matrix products of each iteration, and nothing else."""
    U, V = (operator.arguments()[name] for name in "UV")

    def floor() -> None:
        for _ in range(ITERATIONS):
            _ = r @ V, p @ U, r @ V.T, r @ U.T

    return floor


def _error(estimate: Tensor, x: Tensor) -> float:
    return float(vt.decibels(vt.debiased_nmse(estimate.cpu(), x.cpu()).mean()))


def inference_rows(
    device: torch.device, compiled: bool, rounds: int, whole: bool = False
) -> Iterator[list[str]]:
    operator, x, y = paper.draw(1.0, 256, torch.Generator().manual_seed(0))
    arrays = [operator.arguments()[name].numpy() for name in "UsV"]
    net = vt.GLMVAMP(operator.to(device), *paper.model(), ITERATIONS)
    nets = {"eager": net}
    if not whole:
        rounded = with_products(operator, "bfloat16")
        nets["eager, bfloat16"] = vt.GLMVAMP(rounded, *paper.model(), ITERATIONS)
    for name in list(nets) if compiled else ():
        fast = nets[name.replace("eager", "compiled")] = copy.deepcopy(nets[name])
        fast.compile(whole=whole)
    if not whole:
        nets["eager, rescale"] = vt.GLMVAMP(operator, *paper.model(), ITERATIONS, rescale=True)
    yield ["batch", "floor", *nets, "numpy", "eager over numpy"]
    with torch.inference_mode():
        for batch in (1,) if whole else (1, 32, 256):
            signals, bits = x[:batch].to(device), y[:batch].to(device)
            reference = in_numpy(ITERATIONS, *arrays, y[:batch].numpy())
            entrants: dict[str, Callable[[], object]] = {
                "floor": floor_of(operator, signals, bits),
                **{name: partial(each, bits) for name, each in nets.items()},
                "numpy": reference,
            }
            times = race(entrants, device, rounds)
            unit = 1e6 / (batch * ITERATIONS)
            cells = [f"{t * unit:.0f} ({t / times['floor']:.2f}x)" for t in times.values()]
            yield [str(batch), *cells, f"{times['eager'] / times['numpy']:.2f}"]
        estimates = [each(bits) for each in nets.values()] + [torch.from_numpy(reference())]
        yield ["dNMSE, dB", "", *(f"{_error(estimate, signals):.2f}" for estimate in estimates), ""]


def training_rows(device: torch.device, compiled: bool, rounds: int) -> Iterator[list[str]]:
    from .lightning_steps import seconds_a_step  # The other tables need no Lightning.

    operator, x, y = paper.draw(1.0, 64, torch.Generator().manual_seed(0))
    x, y = x.to(device), y.to(device)
    net = vt.GLMVAMP(operator, *paper.model(), 10, learn=True).to(device)
    rounded = vt.GLMVAMP(with_products(operator, "bfloat16"), *paper.model(), 10, learn=True)

    def stepper(net: vt.GLMVAMP) -> Callable[[], None]:
        optimizer = torch.optim.Adam(net.parameters(), lr=1e-6, fused=True)

        def step() -> None:
            optimizer.zero_grad()
            vt.debiased_nmse(net(y), x).log().mean().backward()
            optimizer.step()

        return step

    entrants: dict[str, Callable[[], object]] = {
        "forward, no graph": torch.no_grad()(partial(net, y)),
        "forward": partial(net, y),
        "eager step": stepper(net),
        "eager bfloat16 step": stepper(rounded),
    }
    if compiled:
        fast = copy.deepcopy(net)
        fast.compile()
        entrants["compiled step"] = stepper(fast)
    times = race(entrants, device, rounds)
    times["with Lightning and data, a step"] = seconds_a_step(copy.deepcopy(net), 10 * rounds)
    yield ["", "ms", "over forward, no graph", "over forward", "speed beside eager"]
    for name, seconds in times.items():
        ratios = [f"{seconds / times[base]:.2f}" for base in ("forward, no graph", "forward")]
        gain = f"{times['eager step'] / seconds:.2f}x" if name.endswith("step") else ""
        yield [name, f"{seconds * 1e3:.1f}", *ratios, gain]
