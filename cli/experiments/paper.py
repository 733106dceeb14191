"""The paper's problem: 16 of 512 entries, from 2048 signs at 40 dB."""

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.floats import on_the_cpu
from vamp_torch.support.random import haar

ROWS, COLUMNS, NONZEROS = 2048, 512, 16
RATE = NONZEROS / COLUMNS
NOISE_VAR = 1e-4 * NONZEROS / ROWS  # E‖A x‖² = 16, as ‖A‖² = N.


def model() -> tuple[vt.BernoulliGaussian, vt.Probit]:
    return vt.BernoulliGaussian(RATE), vt.Probit(NOISE_VAR)


def singular_vectors(generator: torch.Generator, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return haar((ROWS, COLUMNS), generator, dtype), haar((COLUMNS, COLUMNS), generator, dtype)


@on_the_cpu()
def draw(
    condition: float, signals: int, generator: torch.Generator, dtype: torch.dtype = torch.float32
) -> tuple[vt.Operator, Tensor, Tensor]:
    """One matrix, and x and y for several signals."""
    U, V = singular_vectors(generator, dtype)
    operator = vt.SVDOperator(U, vt.geometric_spectrum(ROWS, COLUMNS, condition), V)
    x = vt.sparse_signal((signals, COLUMNS), NONZEROS, generator=generator, dtype=dtype)
    return operator, x, vt.Probit(NOISE_VAR).sample(operator(x), generator)
