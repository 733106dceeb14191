"""Algorithm 2 for the paper's problem in a few lines of NumPy or JAX: the benchmark's yardstick."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.special

from .paper import NOISE_VAR, RATE

Array = Any


def _plain_vamp(
    xp: Any,
    expit: Callable[[Array], Array],
    hazard_of: Callable[[Array], Array],
    iterations: int,
    *arrays: Array,
) -> Array:
    """For a tall A = U diag(s) Vᵀ, and non-zero entries that are N(0, 1)."""
    U, s, V, y = arrays
    rows, columns = len(U), len(V)

    def denoise(r: Array, gamma: Array) -> tuple[Array, Array]:
        slab = r * (gamma / (1 + gamma))
        active = expit(math.log(RATE / (1 - RATE)) + 0.5 * (gamma * r * slab - xp.log1p(gamma)))
        variance = active * (1 / (1 + gamma) + (1 - active) * slab * slab)
        return active * slab, gamma * variance.mean(-1, keepdims=True)

    r, p = xp.zeros((len(y), columns), y.dtype), xp.zeros_like(y)
    gamma = tau = xp.full((len(y), 1), 1e-8, y.dtype)
    for _ in range(iterations):
        x, alpha = denoise(r, gamma)
        r, gamma = (x - alpha * r) / (1 - alpha), gamma * (1 - alpha) / alpha

        deviation = xp.sqrt(NOISE_VAR + 1 / tau)
        c = y * p / deviation
        hazard = hazard_of(c)
        narrowing = (hazard * (hazard + c)).mean(-1, keepdims=True) / (1 + tau * NOISE_VAR)
        p, tau = p + y * hazard / (tau * deviation * narrowing), tau * narrowing / (1 - narrowing)

        predicted, total = s * (r @ V), s * s + gamma / tau
        step = s * (p @ U - predicted) / total
        fitted = (s * s / total).sum(-1, keepdims=True)
        free = (gamma / tau / total).sum(-1, keepdims=True)
        r, gamma = r + step @ V.T * (columns / fitted), gamma * fitted / free
        beta = fitted / rows
        p, tau = ((predicted + s * step) @ U.T - beta * p) / (1 - beta), tau * (1 - beta) / beta
    return denoise(r, gamma)[0]


def in_numpy(iterations: int, *arrays: np.ndarray) -> Callable[[], np.ndarray]:
    """A call that decodes, given U, s, V and y."""

    def hazard_of(c: Array) -> Array:
        return (2 / np.pi) ** 0.5 / scipy.special.erfcx(np.maximum(c * -(0.5**0.5), -9))

    return partial(_plain_vamp, np, scipy.special.expit, hazard_of, iterations, *arrays)


def in_jax(iterations: int, *arrays: np.ndarray, device: Any, tf32: bool) -> Callable[[], Array]:
    """Likewise under `jax.jit`, on a device of torch's. It raises if JAX cannot use that one."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # torch needs memory too.
    import jax

    def hazard_of(c: Array) -> Array:
        return jax.numpy.exp(jax.scipy.stats.norm.logpdf(c) - jax.scipy.special.log_ndtr(c))

    inputs = jax.device_put(arrays, jax.devices(device.type)[device.index or 0])
    decode = jax.jit(partial(_plain_vamp, jax.numpy, jax.nn.sigmoid, hazard_of, iterations))
    with jax.default_matmul_precision("tensorfloat32" if tf32 else "highest"):
        compiled = decode.lower(*inputs).compile()
    return lambda: compiled(*inputs).block_until_ready()
