"""The one way from a prepared matrix and y to an answer."""

from torch import Tensor

from ..running.inputs import checked_measurements
from .answer import Answer
from .design import Design
from .models import Model
from .plan import Stage, follow
from .transforms import Baseline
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
    model = model.scaled(design.operator, data)
    answer = follow(plan, design, model, data)
    answer = no_worse_than_the_prior(answer, model, design.operator, data)
    for transform in reversed(transforms):
        answer = transform.undo(answer)
    return answer
