"""Whole calls on the paper's problem, beside the same algorithm under `jax.jit`."""

import contextlib
import copy
import importlib.util
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import vamp_torch as vt

from . import paper, speed
from .plain_vamp import in_jax

BATCHES = 1, 256, 16384
_WAYS = "eager", "compiled", "JAX"


def rows(device: torch.device, compiled: bool, rounds: int) -> Iterator[list[str]]:
    operator, x, y = paper.draw(100, BATCHES[-1], torch.Generator().manual_seed(0))
    factors = [operator.arguments()[name].numpy() for name in "UsV"]
    nets = {"eager": vt.GLMVAMP(operator, *paper.model(), speed.ITERATIONS).to(device)}
    if compiled:
        nets["compiled"] = copy.deepcopy(nets["eager"])
        nets["compiled"].compile()
    yield ["products", "signals", *_WAYS, "compiled over JAX", "dNMSE, dB: ours; JAX's"]
    for tf32 in False, True:
        for batch in BATCHES:
            bits = y[:batch].to(device)
            calls: dict[str, Any] = {name: partial(net, bits) for name, net in nets.items()}
            calls |= _rival([*factors, y[:batch].numpy()], device, tf32)
            with torch.no_grad(), _products_in(tf32):
                for call in [*calls.values()] * 2:  # The first compiles, and the second captures.
                    call()
                times = speed.race(calls, device, rounds)
                estimates = [calls[[*nets][-1]]().cpu()]
            estimates += [torch.tensor(np.array(calls["JAX"]()))] if "JAX" in calls else []
            errors = (vt.decibels(vt.debiased_nmse(each, x[:batch]).median()) for each in estimates)
            has_both = {"compiled", "JAX"} <= times.keys()
            yield [
                "TF32" if tf32 else "float32",
                str(batch),
                *(f"{1e3 * times[way]:.3g}" if way in times else "-" for way in _WAYS),
                f"{times['compiled'] / times['JAX']:.2f}" if has_both else "-",
                "; ".join(f"{error:.1f}" for error in errors),
            ]


def _rival(arrays: list[Any], device: torch.device, tf32: bool) -> dict[str, Callable[[], Any]]:
    if importlib.util.find_spec("jax") is None:
        return {}
    try:
        return {"JAX": in_jax(speed.ITERATIONS, *arrays, device=device, tf32=tf32)}
    except RuntimeError as error:
        print(f"  JAX is not timed: {error}", file=sys.stderr)
        return {}


@contextlib.contextmanager
def _products_in(tf32: bool) -> Iterator[None]:
    before, torch.backends.cuda.matmul.allow_tf32 = torch.backends.cuda.matmul.allow_tf32, tf32
    try:
        yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before
