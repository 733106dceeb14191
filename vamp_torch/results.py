"""What `infer` returns."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .messages import Messages
from .support.checks import as_finite
from .support.special import abs2

# 90% of a normal variable's |error|² / variance lies below this: if it is real, and if circular.
_NINETY_PERCENT = 2.7055, 2.3026


class ConvergenceWarning(UserWarning):
    """Some signals did not reach the tolerance, have diverged, or fit their measurements poorly.

    Examples:
        >>> import warnings
        >>> net = vt.VAMP(torch.randn(6, 4), vt.Laplace(1.0), 0.1, iterations=1)
        >>> with warnings.catch_warnings(action="error", category=vt.ConvergenceWarning):
        ...     net.infer(torch.randn(6), tol=1e-6)
        Traceback (most recent call last):
        vamp_torch.results.ConvergenceWarning: 1 of 1 signals did not converge...
    """


@dataclass(frozen=True, eq=False)
class Iterate:
    """The posterior at one iteration, and the messages that it came from."""

    mean: Tensor
    variance: Tensor
    z_mean: Tensor
    z_variance: Tensor
    messages: Messages


@dataclass(frozen=True, eq=False)
class Posterior(Iterate):
    """The marginals of p(x | y) and p(z | y) at the last iteration, and how the run went.

    Attributes:
        mean: The estimate of x, (..., N).
        variance: Its variance, (..., N).
        z_mean: The estimate of z = A x, (..., M).
        z_variance: Its variance, (..., M).
        messages: The last messages, from which another run can start.
        converged: For each signal, whether `change` is within the tolerance (1e-3 if none is set).
        change: For each signal, the relative change of its messages in its last iteration.
        iterations: For each signal, how many iterations ran.
        advice: What to try, if a signal did not converge; otherwise empty.
        trace: With `trace=True`, the iterates from k = 0 to the last.
        parameters: With `tune`, each signal's estimates, under names such as "prior.rate".
        activity: The probability that each entry is not zero, if the prior gives one: (..., N).
        method: From `solve`: the name of the method that gave the answer; for a batch, a list.
        fit: From `solve` or a validated network: how much better each measurement is predicted from
            the others than by chance, in nats. It is near or below 0 for a useless answer.
        predicts: Likewise: whether the answer predicts unseen measurements beyond chance, by a test
            that allows for their number.
        reliable: From `solve`: the answer predicts, the run settled, y determines most of x, and
            the residuals do not contradict the model. From a validated network: it predicts, and
            about as well as the validation signals did.
        intercept: From `solve(intercept=True)`: b in z = A x + b, for each signal.

    Examples:
        >>> post = vt.VAMP(torch.eye(2), vt.Gaussian(), 1.0).infer(torch.tensor([2.0, 4.0]))
        >>> post.mean, post.variance, post.converged
        (tensor([1., 2.]), tensor([0.5000, 0.5000]), tensor(True))
    """

    converged: Tensor
    change: Tensor
    iterations: Tensor
    advice: str = ""
    trace: tuple[Iterate, ...] | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict)
    activity: Tensor | None = None
    method: Any = None
    fit: Tensor | None = None
    reliable: Tensor | None = None
    intercept: Tensor | None = None
    predicts: Tensor | None = None


def widening_for(post: Iterate, truth: Any) -> Tensor:
    """The factor on the variances with which 90% intervals hold 90% of the true entries."""
    truth = as_finite("x", truth).to(post.mean.device)
    if truth.shape != post.mean.shape:
        raise ValueError(f"x has shape {tuple(truth.shape)}, but needs {tuple(post.mean.shape)}.")
    ratios = (abs2(post.mean - truth) / post.variance).to(post.variance).flatten().sort().values
    factor = ratios[int(0.9 * len(ratios))] / _NINETY_PERCENT[post.mean.is_complex()]
    if not 0 < factor < torch.inf:
        raise ValueError("These variances or errors are mostly exactly 0, so no factor fits them.")
    return factor
