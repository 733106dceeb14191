"""A trained network's verdict: does a signal predict its measurements as validation signals did?

The last message on z predicts each measurement from the others, and says how sure it is. A signal's
misfit is the squared error of those predictions, over the error that they claim. It is near 1 where
the model holds, whatever share of y is masked.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor, nn

from ..messages import Messages, bounded
from ..operators.probing import fingerprint
from ..results import Posterior
from ..support.modules import registered
from ..support.parameters import pack
from ..support.special import abs2
from .inference import message_on_z
from .loop import Problem
from .significance import significance_of

LEAST_SIGNALS = 4
# The bound lies beyond the 99th percentile of validation, by this share of its distance from the
# median in logs, and further if the signals are few. Good signals drift.
_MARGIN, _FEW_SIGNALS = 0.25, 4
_LEAST_FACTOR = 1.5  # Over the median. Long signals hardly scatter, but they drift as much.
_HEAVIEST_TAIL = 4.0  # Over the 90th percentile's distance. A few strange signals must not set it.
_SAME_MATRIX, _SAME_VALUES = 2e-2, 1e-3  # Relative changes. bfloat16 alone gives up to 1e-2.


@dataclass(frozen=True, eq=False)
class Record:
    """What validation showed, and the problem that it holds for. A network keeps it as buffers."""

    most_misfit: Tensor
    z_energy: Tensor  # Chance takes each entry of z to have this variance.
    product: Tensor  # Of A with a fixed vector.
    values: Tensor  # The channel's, and the prior's declared parameters.

    @classmethod
    def of(cls, post: Posterior, problem: Problem) -> "Record | None":
        """From the results of validation signals; or None, if they cannot give a verdict."""
        if not problem.layers[-1].channel.provides("log_partition"):
            return None
        logs = (
            bounded(_misfit_of(post, *message_on_z(post.messages, problem), problem))
            .log()
            .flatten()
        )
        if len(logs) < LEAST_SIGNALS:
            return None
        median, high, highest = logs.quantile(logs.new_tensor([0.5, 0.9, 0.99]))
        reach = torch.minimum(highest - median, _HEAVIEST_TAIL * (high - median))
        reach = (reach * (1 + _MARGIN + _FEW_SIGNALS / len(logs))).clamp_min(
            math.log(_LEAST_FACTOR)
        )
        energy = (abs2(post.z_mean) + post.z_variance).mean()
        return cls((median + reach).exp(), energy, *_marks(problem))

    def holds_for(self, problem: Problem) -> Tensor | None:
        """Whether the matrix and the parameters are those of validation. None if they cannot be."""
        product, values = _marks(problem)
        if (product.shape, values.shape) != (self.product.shape, self.values.shape):
            return None
        moved = (product - self.product).square().sum() / self.product.square().sum()
        are_same = (values - self.values).abs() <= _SAME_VALUES * self.values.abs()
        return (moved < _SAME_MATRIX**2) & are_same.all()

    def judged(
        self, post: Posterior, p: Tensor, tau: Tensor, problem: Problem
    ) -> tuple[Posterior, Tensor]:
        """The result with its verdict, and each signal's misfit, given the last message on z."""
        (*_, layer), _, operator, (y, mask, *_) = problem
        misfit, channel = _misfit_of(post, p, tau, problem), layer.channel
        tau = layer.precision_rule.of_z(tau, operator)
        # One call serves the prediction and chance.
        means = torch.stack([p, torch.zeros_like(p)])
        precisions = torch.stack([tau, self.z_energy.reciprocal().expand(tau.shape)])
        predicted, by_chance = channel.log_evidence(means, precisions, y.expand(means.shape), mask)
        gains = predicted - by_chance
        counts = torch.ones_like(gains) if mask is None else mask.expand(y.shape).to(gains)
        predicts = significance_of(gains, counts) > 1
        fit = gains.sum(-1) / counts.sum(-1).clamp_min(1)
        reliable = predicts & (misfit <= self.most_misfit)
        return replace(post, fit=fit, predicts=predicts, reliable=reliable), misfit

    def doubts_most(self, misfit: Tensor) -> Tensor:
        """One good signal in fifty is doubted, so a small batch must lie further out."""
        count = torch.ones_like(misfit).sum()
        return 2 * (misfit > self.most_misfit * (1 + 2 / count)).sum() > count


BUFFERS = [f"validation_{each.name}" for each in fields(Record)]


def record_of(net: nn.Module) -> Record | None:
    if registered(net, "validation_product") is None:
        return None
    return Record(*(registered(net, name) for name in BUFFERS))


def keep_record(net: nn.Module, record: Record | None) -> None:
    for name, field in zip(BUFFERS, fields(Record), strict=True):
        net.register_buffer(name, getattr(record, field.name, None))


def misfit_after(last: Messages, problem: Problem) -> Tensor:
    """Each signal's misfit, given the last messages. That costs one call of the channel."""
    (*_, layer), _, operator, data = problem
    (p, tau), rule = message_on_z(last, problem), layer.precision_rule
    tau = rule.of_z(tau, operator)
    z = rule.denoise_z(layer.channel, operator, p, tau, data.y, data.mask)
    return _misfit(z.step, tau, z.odds / (1 + z.odds))


def _misfit(step: Tensor, tau: Tensor, information: Tensor) -> Tensor:
    """Under the model, τ |ẑ - p|² has the mean of `information`, which is 1 - τ Var[z]."""
    return (tau * abs2(step)).mean(-1) / bounded(information.mean(-1).abs())


def _misfit_of(post: Posterior, p: Tensor, tau: Tensor, problem: Problem) -> Tensor:
    tau = problem.layers[-1].precision_rule.of_z(tau, problem.operator)
    return _misfit(post.z_mean - p, tau, 1 - tau * post.z_variance)


def _marks(problem: Problem) -> tuple[Tensor, Tensor]:
    """What tells this matrix and these parameters from others."""
    (*_, layer), prior, operator, _ = problem
    declared = (prior.raw(name) for name in prior.constraints())
    tensors = [operator.anchor, *declared, *layer.channel.parameters(), *layer.channel.buffers()]
    values = [pack(t.detach()).flatten().to(operator.anchor) for t in tensors if t is not None]
    return pack(fingerprint(operator)).detach().clone(), torch.cat(values)
