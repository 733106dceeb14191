"""How a network calls its layers in one pass, and what it finds once for all of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..layer import GLMVAMPLayer
from ..messages import LearnedFactors, Measurements, Messages
from ..operators.base import Operator
from ..support.autograd import recomputed
from ..support.parameters import for_one_pass
from .gradient_limit import limit_gradient

_OF_DAMPING = LearnedFactors._fields.index("x_damping")


class LayerCalls:
    """`is_deep` says that the gradient must be kept from overflowing on its way back."""

    def __init__(self, net: Any, is_deep: bool) -> None:
        self.is_deep, self.checkpoint = is_deep, net.checkpoint
        self.first = self.ready = net.layers[0]
        # A compiler that sees all layers shares their constants by itself.
        if net.tied and not torch.compiler.is_compiling():
            self.ready = for_one_pass(self.first)
        self.factors: Sequence[Tensor] = ()
        if "corrections" in net.learn:
            layers = [self.first] if net.tied else net.layers
            self.factors = _factors(net.raw_corrections, layers).unbind()

    def __call__(
        self,
        index: int,
        layer: GLMVAMPLayer,
        messages: Messages,
        data: Measurements,
        operator: Operator,
    ) -> Messages:
        messages = limit_gradient(messages) if self.is_deep else messages
        if self.factors:
            row = self.factors[min(index, len(self.factors) - 1)]
            data = data._replace(learned=LearnedFactors(*row.unbind()))
        if layer is self.first and self.ready is not layer:
            data = data._replace(ready=self.ready)
        if self.checkpoint:
            return recomputed(layer, messages, data, operator)
        return layer(messages, data, operator)


def _factors(raw: Tensor, layers: Sequence[GLMVAMPLayer]) -> Tensor:
    """A row of `LearnedFactors` for each layer. Two of the logs add to its damping's log-odds."""
    before, of_damping, after = raw.clamp(-10, 10).tensor_split([_OF_DAMPING, _OF_DAMPING + 2], -1)
    own = [raw.new_zeros(()) if each.raw_damping is None else each.raw_damping for each in layers]
    dampings = 2 * (of_damping + torch.stack(own).clamp(-15, 15)[:, None]).sigmoid()
    return torch.cat([before.exp(), dampings, after.exp()], -1)
