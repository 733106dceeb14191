"""Whether an answer can be relied on, and the `Posterior` that says so."""

import torch
from torch import Tensor

from ..messages import Measurements, Messages
from ..operators.base import Operator
from ..results import Posterior
from ..support.options import Message, Option
from .answer import Answer
from .chance import Chance, fit_chance
from .methods import METHODS
from .models import Model

_MOST_UNKNOWN = 0.7  # An estimate that leaves this share of x unknown is 1.5 dB better than zero.
_MOST_CHANGE = 0.3  # Beyond it the messages were still swinging when the run ended.
_IF_NOT_FINITE = (
    "Check that a prior or channel of your own gives finite moments, with check_part, and that the "
    "data's size suits the dtype."
)
_REPLACED = "explained y worse than the prior's mean, which is returned instead (try another model)"
_CHANCE = "predict y no better than chance (try another model, or an intercept)"
_UNDETERMINED = (
    "predict y beyond chance, but leave most of x undetermined, as is usual on a wide table (use "
    "them to predict; finding x itself needs more measurements)"
)
_GAPS = (
    "leave whole rows or columns undetermined: no measurement touches them, and this prior fails "
    "to fill lines that are hidden from it (try WaveletShrinkage, which interpolates)"
)
_OFF_SCALE = (
    "are far larger than the prior's mean and var say (check those, and that the noise is not "
    "understated; give PlugIn those of the image, or scale y to the range that it expects)"
)
_TREND = (
    "have residuals that contradict the model, by following the prediction (check the channel, the "
    "intercept, and what y holds: intensities are not magnitudes)"
)
_EXCESS = (
    "have residuals that contradict the model, by being far larger than it allows, so the error "
    "bars are too narrow (try more noise, or another channel)"
)


def no_worse_than_the_prior(
    answer: Answer, model: Model, operator: Operator, data: Measurements
) -> Answer:
    """The answer, with the prior itself in the place of each estimate that misses y."""
    # The optimum of a convex problem is what was asked for, however it predicts.
    is_replaced = answer.scores.misses_y & ~(answer.converged & model.is_convex_map)
    is_replaced = is_replaced & answer.mean.isfinite().all(-1)
    answer = answer._replace(scores=answer.scores._replace(misses_y=is_replaced))
    if not is_replaced.any():
        return answer
    mean, variance = model.prior.moments(answer.mean)
    z_hat, level = operator(mean), torch.zeros_like(answer.intercept)
    spread = operator.row_energy(variance)
    chance = fit_chance(model.channel, operator, data, Chance(level, spread), False)
    nothing = torch.zeros_like(answer.scores.fit)
    prior = answer._replace(
        mean=mean,
        variance=variance,
        z_mean=z_hat + chance.level,
        z_variance=spread.expand(z_hat.shape),
        intercept=chance.level,
        standardised=torch.zeros_like(is_replaced),
        scores=answer.scores._replace(fit=nothing, significance=nothing),
    )
    return prior.where(is_replaced, answer)


def judged(
    answer: Answer, batch: torch.Size, dtype: torch.dtype, is_convex_map: bool, caveat: str
) -> Posterior:
    if not answer.mean.isfinite().all():
        remedy = Option("finite estimate", text=_IF_NOT_FINITE)
        raise FloatingPointError(Message("No method gave a finite estimate. ", remedy))
    size, limits = answer.mean.abs().amax(-1), torch.finfo(dtype)
    is_held = (size < limits.max**0.5) & ((size > limits.tiny**0.5) | (size == 0))
    scores, is_unknown = answer.scores, answer.unknown_share > _MOST_UNKNOWN
    is_swinging = ~(answer.change < _MOST_CHANGE)
    # With no `log_partition` there is no test, which the advice says.
    predicts = (scores.significance > 1) | scores.significance.isnan() & answer.is_trusted
    is_contradicted = predicts & (scores.has_trend | scores.has_excess) | scores.is_off_scale
    reliable = predicts & answer.is_trusted & ~is_swinging & ~is_unknown & ~is_contradicted
    reliable = reliable & ~scores.has_gaps
    # A penalty and a noise variance need describe no distribution, so only convergence counts.
    reliable = (answer.converged if is_convex_map else reliable) & is_held
    causes = {
        _REPLACED: scores.misses_y,
        _CHANCE: ~predicts & ~scores.misses_y,
        _UNDETERMINED: predicts & is_unknown,
        _TREND: predicts & scores.has_trend,
        _EXCESS: scores.has_excess & ~scores.misses_y,
        _GAPS: scores.has_gaps,
        _OFF_SCALE: scores.is_off_scale,
        "did not settle (try more iterations)": ~answer.converged,
        f"are of a size that {dtype} cannot hold (use float64, or other units)": ~is_held,
    }
    kinds = torch.stack([answer.method, answer.standardised], -1).tolist()
    names = [list(METHODS)[number] + ", standardised" * is_so for number, is_so in kinds]
    answer = answer._replace(converged=answer.converged & is_held)
    answer = answer.map(lambda values: values.reshape(batch + values.shape[1:]))

    def rounded(values: Tensor) -> Tensor:
        return values.to(dtype.to_complex() if values.is_complex() else dtype)

    return Posterior(
        mean=rounded(answer.mean),
        variance=rounded(answer.variance),
        z_mean=rounded(answer.z_mean),
        z_variance=rounded(answer.z_variance),
        messages=Messages(answer.r, answer.gamma, answer.p, answer.tau),
        converged=answer.converged,
        change=rounded(answer.change),
        iterations=answer.iterations,
        advice=f"{_advice(reliable, causes)} {caveat}".strip(),
        parameters=answer.parameters,
        activity=None if answer.activity is None else rounded(answer.activity),
        method=_nested(names, batch),
        fit=rounded(answer.scores.fit),
        predicts=predicts.reshape(batch),
        reliable=reliable.reshape(batch),
        intercept=rounded(answer.intercept).squeeze(-1),
    )


def _nested(items: list[str], batch: torch.Size) -> str | list:
    if not batch:
        return items[0]
    size = len(items) // batch[0]
    return [_nested(items[k : k + size], batch[1:]) for k in range(0, len(items), size)]


def _advice(reliable: Tensor, causes: dict[str, Tensor]) -> str:
    if reliable.all():
        return ""
    counts = {cause: int((found & ~reliable).sum()) for cause, found in causes.items()}
    listed = "; ".join(f"{count} {cause}" for cause, count in counts.items() if count)
    return f"{int((~reliable).sum())} of {len(reliable)} estimates are unreliable: {listed}."
