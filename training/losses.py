"""Training losses, and the scores that go with them."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.special import abs2

from .data.module import Batch

ErrorName = Literal["dnmse", "nmse", "mse", "mse+dmse"]
Average = Literal["log", "linear"]


def mse(estimate: Tensor, truth: Tensor) -> Tensor:
    return abs2(estimate - truth).mean(-1)


def _mse_and_debiased(estimate: Tensor, truth: Tensor) -> Tensor:
    """The geometric mean of the MSE, and of the MSE at the estimate's best scale.

    Under signs with no dither, the first is mostly that of a guess at the amplitude. Alone, it
    would let the direction, which y does tell, go unattended.
    """
    tiny = torch.finfo(truth.dtype).tiny
    gain = (estimate.conj() * truth).sum(-1, True) / (abs2(estimate).sum(-1, True) + tiny**0.5)
    return (mse(estimate, truth) + tiny).sqrt() * (mse(gain * estimate, truth) + tiny).sqrt()


ERRORS: dict[ErrorName, Callable[[Tensor, Tensor], Tensor]] = {
    "dnmse": vt.debiased_nmse,
    "nmse": vt.nmse,
    "mse": mse,
    "mse+dmse": _mse_and_debiased,
}
RELATIVE = "dnmse", "nmse"  # A signal of zeros has no such error.


def loss_in_db(errors: Tensor, average: Average) -> Tensor:
    """The mean of the errors' logarithms, or the logarithm of their mean."""
    errors = errors + 1e-30
    return vt.decibels(errors).mean() if average == "log" else vt.decibels(errors.mean())


def score_name(error: ErrorName) -> str:
    return {"dnmse": "dNMSE", "nmse": "NMSE", "mse": "PSNR"}.get(
        error, error
    ) + ", dB: mean (median)"


def score(errors: Tensor, error: ErrorName = "dnmse", digits: int = 2) -> str:
    """The mean error and, in brackets, the median; for "mse", the PSNR for a peak of 1."""
    errors = errors.detach()
    mean, median = vt.decibels(errors.mean()), vt.decibels(errors.median())
    if error == "mse":
        mean, median = -vt.decibels(errors).mean(), -median
    return f"{mean:.{digits}f} ({median:.{digits}f})"


@torch.no_grad()
def errors_on(net: vt.GLMVAMP, batches: Sequence[Batch], error: ErrorName) -> Tensor:
    net.eval()
    return torch.cat([ERRORS[error](net(batch.y, batch.operator), batch.x) for batch in batches])
