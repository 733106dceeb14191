"""Each case in turn, two at a time, and the table of what was found."""

import multiprocessing
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import torch

import vamp_torch as vt
from vamp_training.showing import table

from .cases import CASES, ONLY_BY_NAME, network_and_y
from .generating import Layer, last_layer_of
from .kernels import built_bytes, interpreted_error, launches_and_library_calls

_TOLERANCE = 1e-3
_ABSTRACT = {"Prior", "Channel"}


def _built(name: str) -> tuple[Layer, int]:
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):  # Two layers do not converge, and need not.
        layer = last_layer_of(*network_and_y(name))
    return layer, built_bytes(layer.source)


def _kinds_with_no_case() -> set[str]:
    exported = {name: getattr(vt, name) for name in set(vt.__all__) - _ABSTRACT}
    with warnings.catch_warnings(action="ignore"):
        parts = [part for name in CASES for part in network_and_y(name)[0].modules()]
    return {
        name
        for name, kind in exported.items()
        if isinstance(kind, type) and issubclass(kind, vt.Prior | vt.Channel)
        if not any(isinstance(part, kind) for part in parts)
    }


def main(words: Sequence[str]) -> str | None:
    """What is wrong, if anything is."""
    if missing := _kinds_with_no_case():
        return f"Add a case for {', '.join(sorted(missing))}."
    names = [name for name in CASES if any(word in name for word in words)]
    names = names if words else [name for name in CASES if name not in ONLY_BY_NAME]
    if not names:
        return f"No case has such a name. The cases are: {'; '.join(CASES)}."
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context) as pool:
        layers, sizes = zip(*pool.map(_built, names), strict=True)
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it as it is imported.
    with ProcessPoolExecutor(2, context) as pool:
        errors = list(pool.map(interpreted_error, layers))
    rows = [["one layer", "launches", "library calls", "kB built for sm_80", "error beside eager"]]
    for name, layer, size, error in zip(names, layers, sizes, errors, strict=True):
        counts = *launches_and_library_calls(layer.source), size // 1000
        rows.append([name, *map(str, counts), f"{error:.0e}"])
    print(table(rows))
    wrong = [name for name, error in zip(names, errors, strict=True) if not error < _TOLERANCE]
    return f"These differ from the eager layer: {'; '.join(wrong)}." if wrong else None
