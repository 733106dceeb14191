"""What `infer` adds to the layers: variances, a verdict, self-tuning and adaptive damping."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..denoiser import Denoiser, over_groups
from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages
from ..operators.base import Operator
from ..priors.base import Prior
from ..results import Iterate, Posterior
from ..support.readback import readable
from ..tuning.tuner import Tuner
from .change import relative_change, scale_free_change
from .divergence import advice_for, fits_dtype
from .loop import iterate
from .splitting import Splitting
from .steppers import AdaptiveDamping, Iteration, Stepper

_DEFAULT_TOLERANCE = 1e-3  # With no `tol`, a change below this counts as converged.


class Problem(NamedTuple):
    """Layers, of which the last repeats as often as is needed, and what they run on."""

    layers: Sequence[GLMVAMPLayer]
    prior: Prior  # That of the last denoising.
    operator: Operator
    data: Measurements


def message_on_z(messages: Messages, problem: Problem) -> tuple[Tensor, Tensor]:
    """p and τ. Algorithm 1 has kept none, so one more iteration gives them."""
    (*_, layer), _, operator, data = problem
    if data.projected is not None:
        messages = layer.couple(layer.denoise(messages, data, operator), operator)
    return messages.p, messages.tau


def adaptive_stepper(layers: Sequence[GLMVAMPLayer]) -> Stepper:
    is_convex = all(layer.prior.is_convex and layer.channel.is_convex for layer in layers)
    can_split = is_convex and not layers[0].precision_rule.is_per_entry
    return Splitting() if can_split else AdaptiveDamping()


class Inference:
    """One run on one problem: the loop, its stepper and its tuner, wired together.

    With `tune`, a copy of the last layer serves throughout. `is_guarded` is the tuner's.
    """

    def __init__(
        self,
        problem: Problem,
        stepper: Stepper,
        tune: bool | str | Iterable[str] = False,
        is_guarded: bool = False,
    ) -> None:
        self.tuner = None
        if tune:
            self.tuner = Tuner(problem.layers[-1], tune, problem.operator, problem.data, is_guarded)
            layer = self.tuner.layer
            problem = Problem([layer], layer.prior, problem.operator, self.tuner.data)
        self.problem, self.stepper = problem, stepper
        self.layers, self.data = problem.layers, problem.data  # For the signals still running.
        # If y fixes no scale, tuning leaves it free, and its drift is no change.
        is_free = tune and not problem.layers[0].channel.fixes_scale
        self.change_between = scale_free_change if is_free else relative_change
        self.place = 0
        self.before_last: Messages | None = None

    def run(self, start: Messages, count: int, tol: float | None, trace: bool = False) -> Posterior:
        self.history: list[Iterate] | None = [] if trace else None
        least = self.problem.operator.resolution
        tol = None if tol is None else max(tol, least)
        narrow = self._narrow if self._can_narrow(start) else None
        messages, change, iterations = iterate(self._step, start, count, tol, narrow)
        if self.tuner is not None:
            self.tuner.finish()
        last = self.stepper.answer(self._posterior(messages, self.problem.prior))
        rule = self.layers[0].precision_rule
        fitting = fits_dtype(last, rule.of_x(messages.gamma, self.problem.operator))
        change = change.squeeze(-1)
        converged = (change <= (max(_DEFAULT_TOLERANCE, least) if tol is None else tol)) & fitting
        return Posterior(
            **vars(last),
            converged=converged,
            change=change,
            iterations=iterations.squeeze(-1),
            advice=advice_for(converged, change, fitting, count, self.stepper.is_adaptive),
            trace=None if self.history is None else (*self.history, last),
            parameters={} if self.tuner is None else self.tuner.estimates(),
            activity=self._activity(messages),
        )

    def measure(self, fresh: Messages, old: Messages) -> Tensor:
        """The relative change, with r in the units that γ is in: those of normalised columns."""
        rule, operator = self.layers[0].precision_rule, self.problem.operator
        units = rule.of_x(torch.ones_like(fresh.gamma), operator).sqrt()
        fresh, old = (each._replace(r=each.r * units) for each in (fresh, old))
        if self.layers[0].update_rule.settles_on_x:
            # An image's flat level says nothing of how well its details have settled.
            level = old.r.mean(-1, keepdim=True)
            old = old._replace(r=old.r - level)
            fresh = old._replace(r=fresh.r - level, gamma=fresh.gamma)
        return self.change_between(fresh, old)

    def _step(self, index: int, messages: Messages, running: Tensor) -> tuple[Messages, Tensor]:
        self.place, self.before_last = min(index, len(self.layers) - 1), messages
        layer, operator = self.layers[self.place], self.problem.operator
        if self.tuner is not None:
            messages = self.tuner.update(messages, self.data, operator, running)
        if self.history is not None:
            self.history.append(self._posterior(messages, layer.prior))
        now = Iteration(index, layer, self.data, operator, self.measure, running)
        fresh, moved = self.stepper.step(messages, now)
        moved = (
            moved
            if self.tuner is None
            else torch.maximum(moved, self.tuner.change_with(fresh, messages))
        )
        return fresh, over_groups(torch.amax, moved, layer.prior.group_size)

    def _activity(self, messages: Messages) -> Tensor | None:
        layers, prior, operator, _ = self.problem
        if not prior.provides("activity"):
            return None
        return prior.activity(messages.r, layers[-1].precision_rule.of_x(messages.gamma, operator))

    def _can_narrow(self, start: Messages) -> bool:
        """A user's part or hook may hold values for each signal that nothing here can see."""
        if not (self.tuner or self.stepper.is_adaptive) or self.history is not None:
            return False
        parts = [m for layer in self.layers for m in layer.modules() if isinstance(m, Denoiser)]
        known = all(p.splits_by_signal and not p.is_hooked for p in parts)
        is_flat = start.r.ndim == len(self.problem.operator.shape) == 2
        return known and is_flat and self.stepper.can_narrow and readable(start.r) is start.r

    def _narrow(self, kept: Tensor) -> None:
        count, self.data = len(self.data.y), self.data.for_signals(kept)
        self.stepper.narrow(kept)
        if self.tuner is not None:
            self.layers = [self.tuner.narrow(kept)]
        else:
            self.layers = [layer.for_signals(count, kept) for layer in self.layers]

    def _posterior(self, messages: Messages, prior: Prior) -> Iterate:
        layers, _, operator, data = self.problem
        layer = layers[self.place]
        mean, variance = prior.posterior(
            messages.r, layer.precision_rule.of_x(messages.gamma, operator)
        )
        p, tau = self.on_z = message_on_z(messages, self.problem._replace(layers=[layer]))
        tau = layer.precision_rule.of_z(tau, operator)
        z_mean, z_variance = layer.channel.posterior(p, tau, data.y, data.mask)
        variance, z_variance = variance.expand(mean.shape), z_variance.expand(z_mean.shape)
        return Iterate(operator.as_result(mean), variance, z_mean, z_variance, messages)
