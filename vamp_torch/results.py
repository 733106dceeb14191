"""What `infer` returns."""

from dataclasses import dataclass, field

from torch import Tensor

from .messages import Messages


class ConvergenceWarning(UserWarning):
    """Some signals did not reach the tolerance."""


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
    """The last iterate, and how the run went.

    Attributes:
        converged: For each signal, whether `change` is within the tolerance (1e-3 if none is set).
        change: For each signal, the relative change of its messages in its last iteration.
        iterations: For each signal, how many iterations ran.
        advice: What to try, if a signal did not converge; otherwise empty.
        trace: With `trace=True`, the iterates from k = 0 to the last.
        parameters: With `tune`, each signal's estimates, under names such as "prior.rate".
    """

    converged: Tensor
    change: Tensor
    iterations: Tensor
    advice: str = ""
    trace: tuple[Iterate, ...] | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict)
