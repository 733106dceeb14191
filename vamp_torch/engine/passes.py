"""A network's three calls. Each prepares, unrolls, and gives its findings for one `Report`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..channels.base import Channel
from ..denoiser import over_groups
from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages
from ..operators.base import Operator
from ..operators.layouts import laid_out, layout_for
from ..operators.svd import Factored
from ..priors.base import Prior
from ..results import Posterior
from ..support.checks import require
from ..support.modules import found_once, holding, is_own
from ..support.readback import readable
from ..support.sizes import require_memory
from ..support.special import nan_unless_finite
from .compiling import Compiled, Compiler, uncompiled
from .divergence import FIRST_JUDGED_ITERATION, has_diverged
from .gradient_limit import is_deep
from .inference import Options, adaptive_stepper, inferred, run_with
from .inputs import checked_measurements, conformed
from .loop import Problem, Run, unroll
from .record import Record, misfit_after
from .report import counted
from .sampling import draw
from .starts import first_messages, is_alike, is_plain_arithmetic, is_valid_start
from .steppers import FixedDamping, learned_factors

_COPIES_OF_SAMPLES = 2  # The draws, and the result that is made of them.


class Stack(NamedTuple):
    """All that one call takes from its network."""

    layers: Sequence[GLMVAMPLayer]  # A tied network has one.
    depth: int
    prior: Prior  # That of the last denoising.
    operator: Operator
    init: str | Messages
    raw_corrections: Tensor | None
    checkpoint: bool
    record: Record | None
    variance_factor: Tensor | None
    compiled: Compiled | None

    @property
    def compiler(self) -> Compiler:
        return self.compiled or uncompiled


class Prepared(NamedTuple):
    problem: Problem
    start: Messages
    stepper: FixedDamping
    is_admitted: Tensor  # For each signal, as (..., 1): neither its y nor its start is refused.


def prepare(stack: Stack, y: Any, mask: Any, count: int, adapts: bool = False) -> Prepared:
    """Shapes, dtypes, the start, and whatever depends on the parameters alone.

    Under tuning or adaptive steps, which is `adapts`, the parts change and z's message is needed.
    """
    layers, prior, init, channel = stack.layers, stack.prior, stack.init, stack.layers[-1].channel
    y, mask = conformed(y, mask, stack.operator, channel, [prior])
    if not channel.provides("admits"):  # A user's `check` can only raise.
        channel.check_observed(y, mask)
    first, compiled = layers[0], stack.compiled
    # A compiler that sees all layers shares their constants by itself.
    shares = not (adapts or torch.compiler.is_compiling() or (compiled and compiled.whole))
    is_plain = not adapts and mask is None and stack.raw_corrections is None
    operator = first.precision_rule.ready(stack.operator)
    fuses = compiled and compiled.fuses and not torch.is_grad_enabled()
    plan = _Plan(
        first,
        channel.with_mask(mask),
        operator,
        init,
        stack.raw_corrections,
        () if stack.raw_corrections is None else [layer.raw_damping for layer in layers],
        projects=is_plain and all(layer.can_project for layer in layers),
        repeats=shares and len(layers) < stack.depth,
        layout=layout_for(operator, y) if fuses else None,
    )
    begin = stack.compiler(_begin) if is_plain_arithmetic(init, first.prior) else _begin
    data, start, factors, is_admitted, of_layer, of_operator = begin(plan, y, mask)
    if shares and not compiled and isinstance(operator, Factored):
        of_operator = found_once(operator)
    if of_layer:
        layers = [holding(first, of_layer)]
        prior = layers[0].prior if prior is first.prior else prior
    operator = holding(operator, of_operator)
    # One signal would gain nothing from a second compiled form of the layer.
    is_one_start = not (adapts or (compiled and start.r.numel() == start.r.shape[-1]))
    is_one_start = is_one_start and is_own(type(first)) and is_alike(init, first.prior)
    deep = is_deep(count, start, warm=isinstance(init, tuple))
    stepper = FixedDamping(factors, deep, is_one_start, stack.checkpoint, stack.compiler)
    return Prepared(Problem(layers[:count], prior, operator, data), start, stepper, is_admitted)


class _Plan(NamedTuple):
    layer: GLMVAMPLayer  # The first.
    channel: Channel  # The last, which checks and prepares y.
    operator: Operator
    init: str | Messages
    raw_corrections: Tensor | None
    raw_dampings: Sequence[Tensor | None]
    projects: bool  # The layers run Algorithm 1.
    repeats: bool  # One layer serves many iterations.
    layout: Any  # Of U and V, if they are to have one.


def _begin(plan: _Plan, y: Tensor, mask: Tensor | None) -> tuple[Any, ...]:
    """All of `prepare` that is arithmetic."""
    layer, channel, operator, init, raw, raw_dampings, projects, repeats, layout = plan
    if channel.provides("admits"):
        y, is_admitted = channel.screened(y, mask)
    else:
        is_admitted = torch.ones_like(y[..., :1], dtype=torch.bool)
    data = Measurements(channel.prepare(y.to(operator.dtype), mask), mask)
    start = first_messages(init, layer, operator, data)
    if isinstance(init, tuple):
        is_admitted = is_admitted & is_valid_start(init, operator, data.y)
    if projects:
        data = Measurements(data.y, None, layer.precision_rule.project(data.y, operator))
    factors = None if raw is None else learned_factors(raw, raw_dampings)
    of_operator = {} if layout is None else laid_out(operator, layout)
    return data, start, factors, is_admitted, found_once(layer) if repeats else {}, of_operator


def raise_cause(stack: Stack, y: Any, mask: Any) -> None:
    """Say why a signal was not admitted."""
    data = checked_measurements(y, mask, stack.operator, stack.layers[-1].channel, [stack.prior])
    if isinstance(stack.init, tuple):
        is_valid = is_valid_start(stack.init, stack.operator, data.y)
        require(is_valid, "init must be finite, and its precisions gamma and tau positive.")


def estimate(stack: Stack, y: Any, mask: Any) -> tuple[Tensor, Tensor]:
    """The pass of `forward`."""
    count = stack.depth
    problem, start, stepper, is_admitted = prepare(stack, y, mask, count)
    if stack.compiled and stack.compiled.whole:
        stepper.compiled = uncompiled
        return stack.compiled(_whole)(stepper, problem, start, count, is_admitted, stack.record)
    run = unroll(stepper, problem, start, count)
    return stack.compiler(_estimated)(run, is_admitted, stack.record)


def _whole(
    stepper: FixedDamping, problem: Problem, start: Messages, count: int, *rest: Any
) -> tuple[Tensor, Tensor]:
    return _estimated(unroll(stepper, problem, start, count), *rest)


def _estimated(run: Run, is_admitted: Tensor, record: Record | None) -> tuple[Tensor, Tensor]:
    ((layer,), prior, operator, _), last = run.problem, run.messages
    mean = prior.posterior_mean(last.r, layer.precision_rule.of_x(last.gamma, operator))
    flags, stain = _examined(mean, run, is_admitted)
    with torch.no_grad():
        if record is not None and (is_same := record.holds_for(run.problem)) is not None:
            flags += [record.doubts_most(misfit_after(last, run.problem)), ~is_same]
    return operator.as_result(mean if stain is None else mean + stain), counted(*flags)


def _examined(
    mean: Tensor, run: Run, is_admitted: Tensor, is_judged: bool = True
) -> tuple[list[Tensor], Tensor | None]:
    """The first three flags of a `Report`; and, where nothing can raise, NaN for each failure."""
    stain = nan_unless_finite(mean)
    flags = [~is_admitted, stain.isnan(), torch.zeros_like(is_admitted)]
    if is_judged and run.count >= FIRST_JUDGED_ITERATION:
        flags[2] = has_diverged(mean, run)
    if readable(mean) is not None:
        return flags, None
    stain = stain.where(is_admitted, torch.nan)
    return flags, over_groups(torch.sum, stain, run.problem.prior.group_size)


def infer(stack: Stack, y: Any, mask: Any, options: Options) -> tuple[Posterior, Tensor]:
    """The pass of `infer`."""
    adapts = bool(options.tune or options.adaptive)
    stack = stack._replace(compiled=None) if adapts else stack
    stack = stack._replace(record=None) if options.tune else stack
    problem, start, stepper, is_admitted = prepare(stack, y, mask, options.count, adapts)
    # Tuning and adaptive damping make discrete choices, which have no gradient.
    with torch.set_grad_enabled(torch.is_grad_enabled() and not adapts):
        chosen = adaptive_stepper(problem.layers) if options.adaptive else stepper
        run = run_with(options, chosen, problem, start)
        end = stack.compiler(_inferred) if options.is_fixed and not options.trace else _inferred
        judge = None if stack.record is None else (stack.record, stack.layers[-1])
        return end(run, is_admitted, options.tol, stack.variance_factor, judge)


def _inferred(
    run: Run,
    is_admitted: Tensor,
    tol: float | None,
    variance_factor: Tensor | None,
    judge: tuple[Record, GLMVAMPLayer] | None,
) -> tuple[Posterior, Tensor]:
    post, on_z, fits_dtype = inferred(run, tol)
    if variance_factor is not None:
        post = replace(post, variance=post.variance * variance_factor)
    # With a tolerance, a signal that has diverged is among those that have not converged.
    flags, stain = _examined(post.mean, run, is_admitted, tol is None)
    is_doubted = is_other = is_admitted.new_zeros(())
    with torch.no_grad():
        if judge is not None:
            record, problem = judge[0], Problem([judge[1]], *run.problem[1:])
            if (is_same := record.holds_for(problem)) is not None:
                post, misfit = record.judged(post, *on_z, problem)
                post = replace(post, reliable=post.reliable & is_same)  # type: ignore[operator]
                is_doubted, is_other = record.doubts_most(misfit), ~is_same
        everyone, change = torch.ones_like(post.converged), post.change.flatten()
        counts = counted(*flags, is_doubted, is_other, everyone, ~post.converged, ~fits_dtype)
        largest = torch.cat([change, change.new_zeros(1)]).amax(0, True)  # A batch may be empty.
    return post if stain is None else _stained(post, stain), torch.cat(
        [counts.to(largest), largest]
    )


def _stained(post: Posterior, stain: Tensor) -> Posterior:
    """The result with NaN for each failed signal, which is then neither converged nor reliable."""
    changes: dict[str, Any] = {}
    for name in "mean", "variance", "z_mean", "z_variance", "activity":
        if (values := getattr(post, name)) is not None:
            changes[name] = values + stain
    for name in "converged", "predicts", "reliable":
        if (flags := getattr(post, name)) is not None:
            changes[name] = flags & (stain[..., 0] == 0)
    return replace(post, fit=None if post.fit is None else post.fit + stain[..., 0], **changes)


def sample(
    stack: Stack, y: Any, mask: Any, count: int, steps: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The pass of `sample`."""
    problem, start, stepper, is_admitted = prepare(stack, y, mask, stack.depth)
    size = _COPIES_OF_SAMPLES * count * start.r.numel() * start.r.element_size()
    require_memory(f"{count:,} samples", size, start.r.device, "draw fewer at a time")
    run = unroll(stepper, problem, start, stack.depth)
    mean, findings = _estimated(run, is_admitted, stack.record)
    samples, diverged = draw(run, count, steps, generator)
    of_samples = counted(nan_unless_finite(samples).isnan(), diverged)
    findings = torch.cat([findings[:1], findings[1:3] + of_samples, findings[3:]])
    return problem.operator.as_result(samples + nan_unless_finite(mean)), findings
