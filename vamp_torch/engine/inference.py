"""What `infer` and `solve` add to a stepper: tuning, a trace, a tolerance, and the posterior."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoiser import over_groups
from ..layer import GLMVAMPLayer
from ..messages import Messages
from ..priors.base import Prior
from ..results import Iterate, Posterior
from ..tuning.tuner import Tuner, with_sharpening
from .change import undamped_change
from .divergence import fits_dtype
from .loop import Iteration, Problem, Run, Stepper, unroll
from .splitting import Splitting
from .steppers import AdaptiveDamping
from .stopping import UntilConverged

_DEFAULT_TOLERANCE = 1e-3  # With no `tol`, a change below this counts as converged.


class Options(NamedTuple):
    """Those of `infer`. `is_guarded` is the tuner's."""

    count: int  # type: ignore[assignment]
    tol: float | None = None
    trace: bool = False
    tune: bool | str | Iterable[str] = False
    adaptive: bool = False
    is_guarded: bool = False

    @property
    def is_fixed(self) -> bool:
        """Whether the run is the layers alone, to their end."""
        return self.tol is None and not (self.tune or self.adaptive)


def adaptive_stepper(layers: Sequence[GLMVAMPLayer]) -> Stepper:
    is_convex = all(layer.prior.is_convex and layer.channel.is_convex for layer in layers)
    can_split = is_convex and not layers[0].precision_rule.is_per_entry
    return Splitting() if can_split else AdaptiveDamping()


def run_with(options: Options, stepper: Stepper, problem: Problem, start: Messages) -> Run:
    """With `tune`, a copy of the last layer serves throughout."""
    layers, _, operator, data = problem
    if options.trace:
        stepper = _Tracing(stepper)
    if options.tune:
        tuner = Tuner(layers[-1], options.tune, operator, data, options.is_guarded)
        problem = Problem([tuner.layer], tuner.layer.prior, operator, tuner.data)
        stepper = _Tuning(stepper, tuner)
    if options.tol is not None:
        # Dropping rows would cut a gradient, which the layers alone can have.
        narrows = stepper.can_narrow and bool(options.tune or stepper.is_adaptive)
        stepper = UntilConverged(stepper, max(options.tol, operator.resolution), narrows)
    return unroll(stepper, problem, start, options.count)


class _Tuned(NamedTuple):
    inner: Any
    change: Tensor | None = None


class _Tuning(Stepper):
    """Before each step, the tuner moves the parameters of its layer."""

    def __init__(self, inner: Stepper, tuner: Tuner) -> None:
        self.inner, self.tuner = inner, tuner
        self.is_scale_free = not tuner.layer.channel.fixes_scale
        self.can_narrow, self.is_steady = inner.can_narrow, inner.is_steady and tuner.has_formulas

    def init(self, start: Messages, problem: Problem) -> _Tuned:
        return _Tuned(self.inner.init(start, problem))

    def step(self, now: Iteration, messages: Messages, state: _Tuned) -> tuple[Messages, Any]:
        now, (_, _, operator, data) = now._replace(is_scale_free=self.is_scale_free), now.problem
        old, of_parameters = self.tuner.update(messages, data, operator, now.is_running)
        fresh, inner = self.inner.step(now, old, state.inner)
        change = self.inner.change(now, old, fresh, inner)
        return fresh, _Tuned(inner, change.maximum(with_sharpening(of_parameters, fresh, old)))

    def narrowed(self, state: _Tuned, problem: Problem, kept: Tensor) -> tuple[Any, Problem]:
        inner, problem = self.inner.narrowed(state.inner, problem._replace(layers=[]), kept)
        return _Tuned(inner), problem._replace(layers=[self.tuner.narrow(kept)])

    def finish(self, run: Run, state: _Tuned) -> Run:
        self.tuner.finish()
        run = self.inner.finish(run, state.inner)
        return run._replace(change=state.change, parameters=self.tuner.estimates())


class _Traced(NamedTuple):
    inner: Any
    trace: tuple[Iterate, ...] = ()


class _Tracing(Stepper):
    """It keeps the posterior that each step starts from."""

    can_narrow = False

    def __init__(self, inner: Stepper) -> None:
        self.inner = inner

    def init(self, start: Messages, problem: Problem) -> _Traced:
        return _Traced(self.inner.init(start, problem))

    def step(self, now: Iteration, messages: Messages, state: _Traced) -> tuple[Messages, Any]:
        problem = now.problem._replace(layers=[now.layer])
        iterate = _iterate(messages, message_on_z(messages, problem), now.layer.prior, problem)
        fresh, inner = self.inner.step(now, messages, state.inner)
        return fresh, _Traced(inner, (*state.trace, iterate))

    def change(self, now: Iteration, old: Messages, fresh: Messages, state: _Traced) -> Tensor:
        return self.inner.change(now, old, fresh, state.inner)

    def finish(self, run: Run, state: _Traced) -> Run:
        return self.inner.finish(run, state.inner)._replace(trace=state.trace)


def message_on_z(messages: Messages, problem: Problem) -> tuple[Tensor, Tensor]:
    """p and τ. Algorithm 1 has kept none, so one more iteration gives them."""
    (*_, layer), _, operator, data = problem
    if data.projected is not None:
        denoised = layer.denoise(layer.denoise_x(messages, operator), messages, data, operator)
        messages = layer.couple(denoised, operator)
    return messages.p, messages.tau


def _iterate(
    messages: Messages, on_z: tuple[Tensor, Tensor], prior: Prior, problem: Problem
) -> Iterate:
    ((*_, layer), _, operator, data), (p, tau) = problem, on_z
    rule = layer.precision_rule
    mean, variance = prior.posterior(messages.r, rule.of_x(messages.gamma, operator))
    z_mean, z_variance = layer.channel.posterior(p, rule.of_z(tau, operator), data.y, data.mask)
    variance, z_variance = variance.expand(mean.shape), z_variance.expand(z_mean.shape)
    return Iterate(operator.as_result(mean), variance, z_mean, z_variance, messages)


class Inferred(NamedTuple):
    post: Posterior  # With no advice and no verdict.
    on_z: tuple[Tensor, Tensor]
    fits_dtype: Tensor


def inferred(run: Run, tol: float | None) -> Inferred:
    """The posterior at the end of a run."""
    ((layer,), prior, operator, _), messages = run.problem, run.messages
    on_z = message_on_z(messages, run.problem)
    last = _iterate(messages, on_z, prior, run.problem)
    if run.moments is not None:
        last = Iterate(*run.moments, last.z_mean, last.z_variance, messages)
    change, precision = run.change, layer.precision_rule.of_x(messages.gamma, operator)
    if change is None:
        change = undamped_change(Iteration(0, run.problem), messages, run.old)
    change = over_groups(torch.amax, change, layer.prior.group_size).squeeze(-1)
    if run.iterations is None:
        iterations = torch.full_like(change, run.count, dtype=torch.long)
    else:
        iterations = run.iterations.squeeze(-1)
    fitting, tol = fits_dtype(last, precision), _DEFAULT_TOLERANCE if tol is None else tol
    post = Posterior(
        *(last.mean, last.variance, last.z_mean, last.z_variance, messages),
        converged=(change <= max(tol, operator.resolution)) & fitting,
        change=change,
        iterations=iterations,
        trace=None if run.trace is None else (*run.trace, last),
        parameters=run.parameters or {},
        activity=prior.activity(messages.r, precision) if prior.provides("activity") else None,
    )
    return Inferred(post, on_z, fitting)
