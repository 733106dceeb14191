"""A step that a run takes many times over. On a GPU it is captured once, and then replayed."""

from collections.abc import Callable
from typing import Any

import torch

from ..operators.matrix_free import Iterative
from ..operators.transforms import Matrix
from ..support.capture import held_copy
from ..support.modules import has_global_hooks, is_hooked, is_own
from ..support.readback import readable
from ..support.sizes import ENTRIES_IN_A_GPU_CHUNK
from ..support.trees import mapped, tensors_in
from . import graphs
from .loop import Problem

_FIRST_REPLAY = 2  # The steps before it give the carry its shapes, and set the libraries up.


def can_repeat(problem: Problem) -> bool:
    """Whether its steps are known to need nothing of the host, which is what holds them up.

    Trying one out, as a compiled network does, would take longer than a whole run saves.
    """
    (layer, *others), _, operator, (y, *_) = problem
    has_graphs = graphs.card_of(y.device) is not None and graphs.is_preview()
    if not has_graphs or torch.is_grad_enabled() or readable(y) is not y:
        return False
    of_operator = list(operator.modules())
    is_dense = any(type(each) is Matrix for each in of_operator)
    is_dense = is_dense and not any(isinstance(each, Iterative) for each in of_operator)
    is_known = all(map(_is_known, [*layer.modules(), *of_operator])) and not has_global_hooks()
    is_known = is_known and not (
        layer.precision_rule.is_per_entry or layer.prior.needs_cautious_steps
    )
    entries = y[..., :1].numel() * max(operator.shape[-2:])
    return is_dense and is_known and not others and 0 < entries <= ENTRIES_IN_A_GPU_CHUNK


def _is_known(module: torch.nn.Module) -> bool:
    kind = type(module)
    return (is_own(kind) or kind.__module__.startswith("torch.nn.")) and not is_hooked(module)


class Repeater:
    """Calls of `step(carry, *given)`, which gives the next carry, and is the same in each call.

    A replay overwrites the carry that the one before it gave.
    """

    def __init__(self, device: torch.device, replays: bool) -> None:
        self._card, self._count = graphs.card_of(device) if replays else None, 0

    def __call__(self, step: Callable[..., Any], carry: Any, *given: Any) -> Any:
        self._count += 1
        if self._card is None or self._count <= _FIRST_REPLAY:
            return step(carry, *given)
        with self._card.lock:
            self._card.join()
            if self._count == _FIRST_REPLAY + 1:
                self._carry, *self._given = mapped(held_copy, (carry, *given))
                try:
                    self._graph = self._card.capture_for_a_run(lambda: self._in_place(step))
                except RuntimeError as error:  # A capture runs nothing, so the run can go on.
                    graphs.log_obstacle(str(error))
                    self._card = None
                    return step(carry, *given)
            for held, each in zip(self._given, given, strict=True):
                held.copy_(each)
            self._graph.replay()
        return self._carry

    def _in_place(self, step: Callable[..., Any]) -> None:
        fresh = mapped(torch.clone, step(self._carry, *self._given))
        for held, each in zip(tensors_in(self._carry), tensors_in(fresh), strict=True):
            held.copy_(each)
