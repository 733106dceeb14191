"""A training step that reads nothing back. On CUDA, its two passes are replayed as one graph."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from vamp_torch.engine import graphs
from vamp_torch.support.modules import is_hooked, restored, viewed
from vamp_torch.support.readback import checks_put_off
from vamp_torch.support.trees import tensors_in

from .data.batches import Item
from .data.draws import repeatable
from .objectives import OBJECTIVES, Objective

# Compiling takes a minute, and saves a few milliseconds a step at most: Lightning's remain.
_STEPS_THAT_REPAY_COMPILING = 20_000
_LOG = logging.getLogger("vamp_torch")


def unchecked(objective: Objective, net: Any, item: Item, depth: int) -> tuple[Tensor, Tensor]:
    """The loss; and whether a check would have raised, which makes it NaN, or have warned."""
    with checks_put_off() as flags:
        loss = objective.loss(net, item, depth)
    found = torch.stack(
        [loss.new_zeros(2, dtype=torch.bool), *(f.to(loss.device) for f in flags)]
    ).any(0)
    return loss * torch.ones_like(loss).masked_fill(found[0], torch.nan), found


class Steps:
    """The steps of one run of a `VAMPModule`, of which so many go through the layers."""

    def __init__(self, module: Any, count: float) -> None:
        self.compiles = count >= _STEPS_THAT_REPAY_COMPILING
        self._can_replay = graphs.card_of(module.device) is not None
        self._are_leaves_known: set[type] = set()
        self._told: set[str] = set()

    def loss(
        self, module: Any, objective: Objective, item: Item, depth: int
    ) -> tuple[Tensor, Tensor]:
        """As `unchecked` gives it."""
        if not self._replays(module, objective, item, depth):
            return unchecked(objective, module.net, item, depth)
        trained = {name: each for name, each in module.named_parameters() if each.requires_grad}
        parameters = list(trained.values())

        def both_passes(given: tuple[Any, ...], *_: Any) -> tuple[Any, ...]:
            # Leaves of its own: those of the parameters would tie a capture to another stream.
            leaves: dict[str, Tensor] = {
                f"module.{k}": nn.Parameter(each.detach()) for k, each in trained.items()
            }
            within = _Within(
                module, lambda: unchecked(objective, self._net(module), dict(given), depth)
            )
            loss, flags = torch.func.functional_call(within, leaves, ())
            gradients = torch.autograd.grad(loss, list(leaves.values()), allow_unused=True)
            used = {k: each for k, each in enumerate(gradients) if each is not None}
            order = tuple(sorted(used, key=lambda k: used[k].ndim))
            return loss.detach(), flags, torch.cat([used[k].flatten() for k in order]), order

        settings = tuple(getattr(module, name) for name in (*module.settings, "drifted_share"))
        kind = type(objective), depth, settings, tuple(each.data_ptr() for each in parameters)
        loss, flags, gradient, used = graphs.replayed(
            module.net, module.device, both_passes, tuple(item.items()), kind, tell=self._tell
        )
        return _WithGradient.apply(loss, gradient, *(parameters[k] for k in used)), flags

    def _replays(self, module: Any, objective: Objective, item: Item, depth: int) -> bool:
        if not self._can_replay:
            return False
        if obstacle := _obstacle(module, objective, item):
            self._tell(obstacle)
            return False
        is_known = type(objective) in self._are_leaves_known
        return is_known or self._rehearsed(module, objective, item, depth)

    def _net(self, module: Any) -> Any:
        if not self.compiles:
            return module.net
        (net := viewed(module.net)).compile()  # The user's own stays as it is.
        return net

    def _rehearsed(self, module: Any, objective: Objective, item: Item, depth: int) -> bool:
        """Whether the gradient goes to the module's parameters alone, and they have one dtype."""
        with repeatable(module.device, "rehearsal"), restored(module.net.modules()):
            leaves = _leaves_of(unchecked(objective, module.net, item, depth)[0])
        if leaves <= set(module.parameters()) and len({each.dtype for each in leaves}) == 1:
            self._are_leaves_known.add(type(objective))
        else:
            self._can_replay = False
            self._tell("trained tensors that are outside the module, or of several dtypes")
        return self._can_replay

    def _tell(self, obstacle: str) -> None:
        if obstacle not in self._told:
            self._told.add(obstacle)
            _LOG.warning("Training is slower, since a CUDA graph cannot hold %s.", obstacle)


def _obstacle(module: Any, objective: Objective, item: Item) -> str | None:
    if not type(module).forward.__module__.startswith("vamp_training.") or is_hooked(module):
        return "the module's own forward"
    if type(objective) not in OBJECTIVES:
        return "an objective of your own"
    if not all(isinstance(each, Tensor) for each in item.values()):
        return "a batch with its own operator or parameters"
    if any(each.requires_grad for each in tensors_in(item)):
        return "a batch that requires grad"
    return "mixed precision" if torch.is_autocast_enabled(module.device.type) else None


def _leaves_of(loss: Tensor) -> set[Tensor]:
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [each for each, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")}


class _Within(nn.Module):
    """It lets `functional_call` swap a module's parameters for the length of any call."""

    def __init__(self, module: nn.Module, call: Callable[[], Any]) -> None:
        super().__init__()
        self.module, self.forward = module, call


class _WithGradient(torch.autograd.Function):
    """A loss whose gradient is known already, and reaches the parameters in the usual way.

    The scalars among them come first. They are many, and one call parts them all.
    """

    @staticmethod
    def forward(context: Any, loss: Tensor, gradient: Tensor, *parameters: Tensor) -> Tensor:
        context.gradient, context.shapes = gradient, [p.shape for p in parameters if p.ndim]
        return loss.clone()

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        sizes = [shape.numel() for shape in context.shapes]
        scalars, *parts = (context.gradient * weight).split(
            [len(context.gradient) - sum(sizes), *sizes]
        )
        return None, None, *scalars.unbind(), *map(Tensor.view, parts, context.shapes)
