"""How a network calls its layers in one pass, and what it finds once for all of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..layer import GLMVAMPLayer
from ..messages import Estimate, LearnedFactors, Measurements, Messages
from ..operators.base import Operator
from ..support.autograd import recomputed
from ..support.modules import for_one_pass, is_hooked
from ..support.parameters import is_compiled
from .gradient_limit import limit_gradient

_OF_DAMPING = LearnedFactors._fields.index("x_damping")


class LayerCalls:
    """Calls a network's layers, with the factors that each has learned.

    `is_deep` says that the gradient must be kept from overflowing on its way back, and `is_alike`
    that all signals start from the same message on x.
    """

    def __init__(self, net: Any, is_deep: bool, is_alike: bool) -> None:
        self.is_deep, self.checkpoint = is_deep, net.checkpoint
        self.first = self.ready = net.layers[0]
        # A compiler that sees all layers shares their constants by itself.
        if net.tied and not torch.compiler.is_compiling():
            self.ready = for_one_pass(self.first)
        # A compiled layer would compile again for that one call.
        is_plain = not (is_hooked(self.first) or is_compiled(self.first))
        self.shares_first_denoising = is_alike and is_plain
        self.factors: Tensor | None = None
        if "corrections" in net.learn:
            self.factors = _factors(net.raw_corrections, [self.first] if net.tied else net.layers)

    def __call__(
        self,
        index: int,
        layer: GLMVAMPLayer,
        messages: Messages,
        data: Measurements,
        operator: Operator,
    ) -> Messages:
        messages = limit_gradient(messages) if self.is_deep else messages
        row = None if self.factors is None else self.factors[min(index, len(self.factors) - 1)]
        data = with_factors(data, row)
        if layer is self.first and self.ready is not layer:
            data = data._replace(ready=self.ready)
        if index == 0 and layer is self.first and self.shares_first_denoising:
            data = data._replace(denoised=denoised_once(self.ready, messages, operator))
        if self.checkpoint:
            return recomputed(layer, messages, data, operator)
        return layer(messages, data, operator)


def with_factors(data: Measurements, row: Tensor | None) -> Measurements:
    return data if row is None else data._replace(learned=LearnedFactors(*row.unbind()))


def denoised_once(layer: GLMVAMPLayer, start: Messages, operator: Operator) -> Estimate:
    """The prior's answer for the first signal, or for the first of each matrix, as that for all."""
    first = (slice(1),) * (start.r.ndim + 1 - len(operator.shape))
    estimate = layer.denoise_x(start.r[first], start.gamma[first], operator)
    return estimate._replace(mean=estimate.mean.expand(start.r.shape))


def _factors(raw: Tensor, layers: Sequence[GLMVAMPLayer]) -> Tensor:
    """A row of `LearnedFactors` for each layer. Two of the logs add to its damping's log-odds."""
    before, of_damping, after = raw.clamp(-10, 10).tensor_split([_OF_DAMPING, _OF_DAMPING + 2], -1)
    own = [raw.new_zeros(()) if each.raw_damping is None else each.raw_damping for each in layers]
    dampings = 2 * (of_damping + torch.stack(own).clamp(-15, 15)[:, None]).sigmoid()
    return torch.cat([before.exp(), dampings, after.exp()], -1)
