"""Which methods `solve` runs, with what budget, and which signals try again."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..denoiser import over_groups
from ..engine.splitting import Splitting
from ..engine.steppers import AdaptiveDamping, FixedDamping
from ..engine.turning import Turning
from ..messages import Measurements
from ..operators.blocks import Blocks
from ..operators.cholesky import work_of
from ..rules.regimes import UNIT_FREE
from ..tuning.tunable import tells_size_weakly
from .answer import Answer
from .choosing import Choice, better, clearly_better, finer, unsettled, with_doubt
from .design import Design
from .methods import METHODS, Method, Settings
from .models import Model
from .residuals import hide_small_entries
from .runs import run

STEPPERS = {"adaptive": AdaptiveDamping, "splitting": Splitting, "fixed": FixedDamping}
_NEURAL_DAMPING = 0.8  # Of the paper's update. A learned variance is a little off, so it can swing.
# The most that one signal's iteration of "entry" may cost, as `work_of` counts it: about a
# millisecond where VAMP is expected to do as well, and a tenth of a second where it is not.
_ENTRY_WORK_IF_GENERIC, _ENTRY_WORK = 2**25, 2**31
_LITTLE_NOISE = 1e-10  # It takes 23 iterations to come back up, in which small entries are found.
# So few non-zero entries leave the prior's own scale open, by about this factor.
_FEW_ENTRIES, _WIDER = 4.5, 4.0
_BLOCK_ITERATIONS = 24
# So few measurements of a block see some smooth shapes far better than others, and those overshoot.
_FEW_ROWS, _FEW_ROWS_DAMPING = 32, 0.5
_MOST_ENTRIES_IN_SILENCE = 2_000_000  # Of an image, which then takes about a minute.
_MANY_OUTLIERS = 0.15  # Three times the share that tuning starts from.


def _in_doubt(best: Answer) -> Tensor:
    return ~best.is_trusted | ~best.converged & (best.scores.significance < 1)


def _unconverged(best: Answer) -> Tensor:
    """ADMM has VAMP's fixed points, so it has nothing to add where one has been reached."""
    return ~best.converged


def _unconverged_and_in_doubt(best: Answer) -> Tensor:
    return ~best.converged & _in_doubt(best)


def _may_hide_small_entries(best: Answer) -> Tensor:
    return hide_small_entries(best.r, best.gamma, best.variance)


def _has_many_outliers(best: Answer) -> Tensor:
    return best.parameters["channel.outlier_prob"] > _MANY_OUTLIERS


def _has_few_entries(best: Answer) -> Tensor:
    assert best.activity is not None
    return (best.activity.sum(-1) < _FEW_ENTRIES) & best.is_trusted


def _everyone(best: Answer) -> Tensor:
    return torch.ones_like(best.converged)


def _with_little_noise(model: Model, best: Answer | None) -> Model:
    assert best is not None
    return model.with_noise(_LITTLE_NOISE * best.parameters["channel.noise_var"][:, None])


def _at_scale_of_outliers(model: Model, best: Answer | None) -> Model:
    assert best is not None
    return model.at_scale_of_outliers(best.parameters)


def _with_wider_prior(model: Model, best: Answer | None) -> Model:
    assert best is not None
    return model.widened(best.parameters, _WIDER)


class Stage(NamedTuple):
    """A method, the signals that try it given their best answers so far, and what they keep."""

    method: Method
    is_tried_by: Callable[[Answer], Tensor] = _everyone
    keep: Choice = better
    start: Callable[[Model, Answer | None], Model] = lambda model, best: model


def can_afford_entry(design: Design, model: Model) -> bool:
    limit = _ENTRY_WORK_IF_GENERIC if design.is_generic else _ENTRY_WORK
    takes = model.weighs_entries and model.channel.takes_entry_precisions
    return takes and work_of(design.operator.shape) <= limit


def suits_blocks(design: Design, model: Model) -> bool:
    takes = model.prior.takes_entry_precisions and model.channel.takes_entry_precisions
    is_random = isinstance(design.operator, Blocks) and design.is_generic is not False
    return takes and is_random and not model.is_map


def plan_for(design: Design, model: Model, settings: Settings) -> list[Stage]:
    if settings.method != "auto":
        return [Stage(_budgeted(METHODS[settings.method], design, model, settings))]
    vamp, entry, admm, block = (_budgeted(m, design, model, settings) for m in METHODS.values())
    if suits_blocks(design, model):
        if not model.regime.is_quick:
            return [Stage(block), Stage(admm, _in_doubt)]
        vamp = block
    if not model.regime.is_quick:
        is_cautious = model.prior.needs_cautious_steps or model.regime is UNIT_FREE
        if is_cautious or design.is_generic is False:
            return [Stage(admm)]
        damped = vamp._replace(damping=settings.damping or _NEURAL_DAMPING)
        return [Stage(damped), Stage(admm, _in_doubt)]
    if model.is_convex_map:  # The splitting converges on any matrix.
        return [Stage(vamp)]
    stages, is_structured = [Stage(vamp)], design.is_generic is False
    if is_structured and model.prior.is_convex and can_afford_entry(design, model):
        # With one mode "entry" seldom swings, and a first run of VAMP would double the time.
        stages = [Stage(entry), Stage(vamp, _in_doubt)]
    elif can_afford_entry(design, model):
        stages.append(Stage(entry, _everyone if is_structured else _in_doubt, finer))
    again = entry if is_structured and can_afford_entry(design, model) else vamp
    if model.channel.is_additive and "channel.noise_var" in model.tuned:
        # Tuning can settle on calling all but the largest entries noise.
        stages.append(Stage(again, _may_hide_small_entries, clearly_better, _with_little_noise))
    if {"channel.outlier_prob", "channel.outlier_var"} <= {*model.tuned} and model.scale_is_tuned:
        # If most of z is zero, the median of y hides its scale, and the rest passes for outliers.
        stages.append(Stage(again, _has_many_outliers, clearly_better, _at_scale_of_outliers))
    if model.tuned_share is not None and model.scale_is_tuned:
        # Among nearly equal columns a sparse prior cannot choose, but a dense one still predicts.
        stages.append(Stage(vamp, unsettled, start=lambda model, _: model.made_dense()))
    is_last_resort = design.is_generic or can_afford_entry(design, model)
    stages.append(Stage(admm, _unconverged_and_in_doubt if is_last_resort else _unconverged))
    if (
        tells_size_weakly(model.channel)
        and model.scale_is_tuned
        and model.prior.provides("activity")
    ):
        # An entry that only clips a converter can be of any size that the prior allows.
        stages.append(Stage(again, _has_few_entries, lambda old, new: old, _with_wider_prior))
    return stages


def _budgeted(method: Method, design: Design, model: Model, settings: Settings) -> Method:
    regime, is_double = model.regime, design.operator.anchor.dtype == torch.float64
    # Splitting is a form of the paper's update with shared precisions, so only "vamp" has it.
    if regime.stepper != "splitting" or method.name == "vamp":
        method = method._replace(stepper=STEPPERS[regime.stepper])
    tol = regime.tolerances[is_double] if regime.tolerances else method.tol
    method = method._replace(iterations=regime.iterations or method.iterations, tol=tol)
    if method.name == "block" and not regime.is_quick and isinstance(design.operator, Blocks):
        has_few_rows = design.operator.A.shape[0] < _FEW_ROWS
        damping = _FEW_ROWS_DAMPING if has_few_rows else _NEURAL_DAMPING
        method = method._replace(iterations=_BLOCK_ITERATIONS, damping=damping)
    if settings.damping is not None:
        method = method._replace(damping=settings.damping, stepper=FixedDamping)
    if len(model.prior.turned()) > 1:
        method = method._replace(stepper=Turning)
    tol = method.tol if settings.tol is None else settings.tol
    iterations = settings.iterations or method.iterations
    is_long = regime.is_of_images and design.operator.shape[-1] > _MOST_ENTRIES_IN_SILENCE
    return method._replace(
        iterations=iterations, tol=tol, shows_progress=settings.progress or is_long
    )


def follow(plan: list[Stage], design: Design, model: Model, data: Measurements) -> Answer:
    """The best answer that the plan finds for each signal."""

    def attempt(stage: Stage, index: Tensor, best: Answer | None = None) -> Answer:
        own_model = stage.start(model.for_signals((len(data.y),), index), best)
        answers = (
            transform.undo(run(stage.method, own_model, design, operator, data.for_signals(index)))
            for operator, transform in design.candidates
        )
        return reduce(partial(kept, better), answers)

    def kept(keep: Choice, old: Answer, new: Answer) -> Answer:
        # Where y leaves the scale or the phase of x open, two right answers may differ widely.
        is_unique = model.channel.fixes_scale and not model.channel.loses_phase
        is_rival = model.tuned and is_unique and keep is not clearly_better
        return with_doubt(keep, old, new) if is_rival else keep(old, new)

    best = attempt(plan[0], torch.arange(len(data.y), device=data.y.device))
    for stage in plan[1:]:
        trying = over_groups(torch.any, stage.is_tried_by(best)[:, None], model.prior.group_size)
        if len(index := trying.nonzero()[:, 0]):
            old = best.rows(index)
            best = best.with_rows(index, kept(stage.keep, old, attempt(stage, index, old)))
    return best
