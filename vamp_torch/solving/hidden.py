"""Under an image prior the message on z leaves no measurement out, so a second run hides some."""

import torch
from torch import Tensor

from ..channels.masking import nan_where_missing
from ..messages import Measurements, bounded
from ..operators.base import Operator
from ..running.silence import empty_rows
from ..running.slopes import Residuals
from ..support.random import draw_like, seeded
from ..support.special import abs2
from .chance import Chance, fit_chance
from .methods import Method
from .models import Model
from .scores import Prediction

_HIDDEN_SHARE, _MOST_HIDDEN = 1 / 8, 1000
_ITERATIONS, _STEPS = 12, 3  # Of the run, and of conjugate gradients. A rough prediction will do.
# Errors are clipped at this quantile. In k-space, a few hidden samples hold most of the energy.
_USUAL = 0.9


def predict_hidden(
    method: Method, model: Model, operator: Operator, data: Measurements
) -> tuple[Prediction, Tensor]:
    """The prediction, with the variance that its errors have; and the iterations that it took."""
    observed = torch.ones_like(data.y, dtype=torch.bool) if data.mask is None else data.mask
    counts = observed & ~empty_rows(operator, data)
    order = draw_like(torch.rand, data.y[0].real, seeded()).argsort()
    wanted = (_HIDDEN_SHARE * counts.sum(-1, keepdim=True)).clamp_max(_MOST_HIDDEN)
    hidden = counts & (counts[:, order].cumsum(-1) <= wanted)[:, order.argsort()]
    brief = method._replace(iterations=min(method.iterations, _ITERATIONS))
    shown = Measurements(data.y, observed & ~hidden)
    post, _ = brief.infer(model, operator.in_few_steps(_STEPS), shown)
    p = operator(post.mean)
    p = p + operator.intercept_of(post.z_mean - p)
    rough = Chance(p, bounded(operator.row_energy(post.variance)))
    fitted = fit_chance(model.channel, operator, Measurements(data.y, hidden), rough)
    return Prediction(*fitted.message(operator, p), hidden), post.iterations


def widened(
    variance: Tensor, hidden: Prediction, model: Model, operator: Operator, data: Measurements
) -> Tensor:
    """The variance, raised if need be to what the linear step leaves of the hidden errors."""
    score, information = Residuals.of(model.channel, *hidden[:2], data.y, hidden.counts)
    errors = nan_where_missing(abs2(score), hidden.counts)
    usual = errors.minimum(errors.nanquantile(_USUAL, -1, True)).nansum(-1, True) / errors.nansum(
        -1, True
    )
    told = (information.sum(-1, True) / hidden.counts.sum(-1, True)).clamp(1e-6, 1 - 1e-6)
    gain, spread = operator.row_energy(), (usual / hidden.tau).mean(-1, keepdim=True)
    x_odds, _ = operator.odds(*operator.spectrum(), gain * (1 - told) / told)
    least = spread / operator.row_energy(torch.ones_like(variance)) / (1 + x_odds)
    return variance * (least / variance.mean(-1, keepdim=True)).nan_to_num(1.0, 1.0).clamp_min(1)
