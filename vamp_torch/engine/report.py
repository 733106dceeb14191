"""What went wrong in a pass. It is a tensor, which is read once, after the loop."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..results import ConvergenceWarning
from ..support.options import Message, Option
from ..support.readback import put_off, readable
from ..support.special import nan_unless_finite

_DIVERGED = (
    "VAMP has diverged on at least one signal: its estimate may be worse than zero. A is probably "
    "far from rotationally invariant, or the model is wrong. Use vamp_torch.solve(A, y, prior, "
    "channel), which handles any matrix."
)
_DOUBTED = (
    "Most of these signals predict their own measurements far worse than the validation signals "
    "did, so the estimates and their error bars may be wrong. Check the sensor's gain and noise, "
    "and that the signals are like the examples. infer(y).reliable says which are in doubt."
)
_IF_NOT_FINITE = (
    "Check that the parameters are finite and that a prior or channel of your own gives finite "
    "moments; then try vamp_torch.solve, or float64."
)


class Report(NamedTuple):
    """Counts of signals, or of batches. A pass gives as many of the first fields as it has."""

    refused: float = 0  # Their y or their start.
    not_finite: float = 0
    diverged: float = 0
    doubted: float = 0  # The batch, by the record of validation.
    unjudged: float = 0  # That record is of another matrix, or of other parameters.
    signals: float = 0
    unconverged: float = 0
    out_of_range: float = 0
    largest_change: float = 0

    @classmethod
    def of(cls, findings: Tensor) -> "Report":
        """Where values cannot be read, nothing is reported."""
        is_put_off = put_off(lambda: torch.stack([findings[:2].any(), findings[2].bool()]))
        if is_put_off or (values := readable(findings)) is None:
            return cls()
        if values.ndim == 1:
            return cls(*values.tolist())
        columns = values.flatten(0, -2).T.tolist()  # Under `vmap`, each call has a row.
        return cls(*map(sum, columns[:8]), *map(max, columns[8:]))

    def deliver(self, raise_cause: Callable[[], object] = lambda: None, depth: int = 4) -> None:
        """Raise or warn. `raise_cause` checks the inputs again, and names what is wrong."""
        if self.refused:
            raise_cause()
            raise ValueError("The channel does not admit y.")
        if self.not_finite:
            remedy = Option("finite estimate", text=_IF_NOT_FINITE)
            raise FloatingPointError(Message("The estimate is not finite. ", remedy))
        if self.diverged:
            warnings.warn(_DIVERGED, ConvergenceWarning, stacklevel=depth)
        if self.doubted and not self.unjudged:
            warnings.warn(_DOUBTED, ConvergenceWarning, stacklevel=depth)

    def advice(self, count: int, dtype: torch.dtype, adaptive: bool) -> str:
        if not self.unconverged:
            return ""
        remedies = ["more iterations"]
        if self.out_of_range:
            remedies = [f"other units or float64, since {dtype} cannot hold values of this size"]
        if not adaptive:
            remedies.append("adaptive damping, or a damping of 0.7")
        if dtype != torch.float64:
            remedies.append("float64, for a tolerance below 1e-5")
        remedies += ["vamp_torch.solve, which handles any matrix", "another prior or channel"]
        return (
            f"{self.unconverged:.0f} of {self.signals:.0f} signals did not converge in {count} "
            f"iterations; the largest relative change was {self.largest_change:.1e}. "
            f"Try: {'; '.join(remedies)}."
        )


def counted(*flags: Tensor) -> Tensor:
    """The findings for a `Report`: how often each flag is true."""
    return torch.stack([each.sum() for each in flags])


def require_finite(result: Tensor) -> None:
    if (values := readable(result)) is not None:
        Report(not_finite=bool(nan_unless_finite(values).sum())).deliver()
