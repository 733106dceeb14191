"""Print what each trick in `vamp_torch.support.cpu` gains, on the paper's problem in float32.

The allocator's state lasts for a process, so each timing has a fresh one. Runs with and without a
trick take turns, and the least time of each counts. oneDNN is not used on a CPU with AVX2 alone.
"""

import multiprocessing
import sys
import timeit
from concurrent.futures import ProcessPoolExecutor

import torch

import vamp_torch as vt

# For each trick: its name in the module, what stands in for it, the batch, and whether to compile.
TRICKS = {
    "constant cache": ("constant", lambda value, like: like.new_full((), value), 1, False),
    "allocator": ("keep_temporaries", lambda: None, 256, False),
    "oneDNN products, eager": ("_PREFERS_ONEDNN", False, 256, False),
    "oneDNN products, compiled": ("_PREFERS_ONEDNN", False, 256, True),
}


def seconds(trick: str, enabled: bool, operator: vt.Operator) -> float:
    name, stand_in, batch, compiled = TRICKS[trick]
    for module in () if enabled else list(sys.modules.values()):
        if getattr(module, "__name__", "").startswith("vamp_torch") and hasattr(module, name):
            setattr(module, name, stand_in)
    net = vt.GLMVAMP(operator, vt.BernoulliGaussian(1 / 32), vt.Probit(1e-6))
    y = net.channel.sample(operator(vt.sparse_signal((batch, 512), 16)))
    if compiled:
        net.compile()
    with torch.inference_mode():
        net(y)
        return min(timeit.repeat(lambda: net(y), number=1, repeat=100 if batch == 1 else 6))


if __name__ == "__main__":
    dense, context = vt.Dense(vt.random_matrix(2048, 512)), multiprocessing.get_context("spawn")
    for trick in TRICKS:
        times: dict[bool, list[float]] = {True: [], False: []}
        for enabled in (True, False) * (2 if TRICKS[trick][3] else 6):
            with ProcessPoolExecutor(1, mp_context=context) as pool:
                times[enabled].append(pool.submit(seconds, trick, enabled, dense).result())
        gain = min(times[False]) / min(times[True])
        print(f"{trick}, batch {TRICKS[trick][2]}: {gain:.2f} times as fast")
