"""The one way from a prepared matrix and y to an answer."""

import torch
from torch import Tensor

from ..engine.inputs import checked_measurements
from ..messages import Measurements
from ..rules.regimes import UNIT_FREE
from .answer import Answer
from .design import Design
from .gaps import Gaps, reach_of, variance_in_holes
from .models import Model
from .plan import Stage, follow
from .rewritings import Baseline
from .verdict import no_worse_than_the_prior


def answer_for(
    design: Design, model: Model, plan: list[Stage], y: Tensor, mask: Tensor | None = None
) -> Answer:
    """Transform y, follow the plan, check the answer, and undo the transforms. y has two axes."""
    transforms = design.transforms
    if design.has_intercept and model.channel.is_additive:
        baseline = Baseline.of(y, model.channel.observed(mask))
        y, transforms = y - baseline.medians, [*transforms, baseline]
    data = checked_measurements(y, mask, design.operator, model.channel, [model.prior])
    is_image = model.regime.is_of_images and not design.has_intercept
    is_by_block = plan[0].method.name == "block"  # It needs one matrix for all blocks.
    if is_image and data.mask is not None and model.channel.is_additive and not is_by_block:
        answer = _with_mask_in_operator(design, model, plan, data)
    else:
        answer = _checked(design, model, plan, data)
    for transform in reversed(transforms):
        answer = transform.undo(answer)
    return answer


def _checked(design: Design, model: Model, plan: list[Stage], data: Measurements) -> Answer:
    operator, model = design.operator, model.scaled(design.operator, data)
    answer = no_worse_than_the_prior(follow(plan, design, model, data), model, operator, data)
    shape = getattr(design.basis, "signal_shape", getattr(model.prior, "shape", None)) or ()
    if not shape or design.has_intercept:
        return answer
    reach = reach_of(operator, data, design.basis).unflatten(-1, shape)
    if design.basis is None:
        in_holes = variance_in_holes(answer.mean, reach)
        answer = answer._replace(variance=answer.variance.maximum(in_holes))
    if (gaps := Gaps.found(reach, design.basis)) is None:
        return answer
    if model.regime is UNIT_FREE and design.basis is None:
        # Shrinkage takes the sides of a gap for edges, and keeps them.
        return answer._replace(mean=gaps.filled(answer.mean))

    def without(left_out: Tensor) -> Answer:
        shown = ~left_out if data.mask is None else data.mask & ~left_out
        return follow(plan, design, model, Measurements(data.y, shown))

    has_gaps = gaps.are_open(answer.mean, operator, without)
    return answer._replace(scores=answer.scores._replace(has_gaps=has_gaps))


def _with_mask_in_operator(
    design: Design, model: Model, plan: list[Stage], data: Measurements
) -> Answer:
    """A mask in the channel passes for noise on every measurement, which costs an image 2 dB."""
    assert data.mask is not None
    masks = data.mask.expand(data.y.shape)
    everyone = torch.arange(len(data.y), device=data.y.device)
    answers = []
    for index in [everyone] if (masks == masks[0]).all() else everyone.split(1):
        own, mask = model.for_signals((len(data.y),), index), masks[index[0]]
        if not mask.any():
            answers.append(_checked(design, own, plan, data.for_signals(index)))
            continue
        observed = Measurements(data.y[index] * mask)
        answer = _checked(design.with_rows(mask), own.unmasked(), plan, observed)
        z_mean, spread = design.operator(answer.mean), design.operator.row_energy(answer.variance)
        answers.append(
            answer._replace(
                z_mean=answer.z_mean.where(mask, z_mean),
                z_variance=answer.z_variance.where(mask, spread),
            )
        )
    return answers[0].map(lambda *parts: torch.cat(parts), *answers[1:])
