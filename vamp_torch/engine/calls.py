"""One call of a network: its pass, run or replayed, and then its report."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.floats import full_precision
from .graphs import replayed
from .inputs import with_mask
from .passes import Stack, raise_cause
from .report import Report


class Call(NamedTuple):
    of_pass: Callable[..., tuple[Any, Tensor]]  # From `passes`.
    operator: Any  # None for the network's own.
    options: tuple[Any, ...] = ()
    is_fixed: bool = True  # Its operations do not depend on any value, so they can be replayed.


def reported(
    net: Any, stack: Callable[..., Stack], replays: bool, call: Call, y: Any, mask: Any, init: Any
) -> tuple[Any, Report]:
    """The result and the report, which has raised or warned if it had to."""
    own = net.operator

    def passed(call: Call, y: Any, mask: Any, init: Any) -> tuple[Any, Tensor]:
        with full_precision(own.device, net.prior.needs_cautious_steps):
            return call.of_pass(stack(call.operator, init), y, mask, *call.options)

    has_plain_start = not isinstance(init, tuple) or all(map(torch.is_tensor, init))
    if replays and call.is_fixed and call.operator is None and has_plain_start:
        y, mask = with_mask(y, mask, own.shape, own.device)
        result, findings = replayed(net, own.device, passed, call, y, mask, init)
    else:
        result, findings = passed(call, y, mask, init)
    report = Report.of(findings)
    report.deliver(lambda: raise_cause(stack(call.operator, init), y, mask), depth=5)
    return result, report
