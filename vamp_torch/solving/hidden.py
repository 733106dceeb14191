"""Under an image prior the message on z leaves no measurement out, so a second run hides some."""

import torch
from torch import Tensor

from ..channels.masking import nan_where_missing
from ..messages import Measurements, bounded
from ..operators.base import Operator
from ..operators.matrix_free import with_rows
from ..rules.regimes import UNIT_FREE
from ..support.random import draw_like, seeded
from ..support.special import abs2
from ..tuning.silence import empty_rows
from ..tuning.slopes import Residuals
from .chance import Chance, fit_chance
from .methods import Method
from .models import Model
from .scores import Prediction

_HIDDEN_SHARE, _MOST_HIDDEN = 1 / 8, 1000
_ITERATIONS, _STEPS = 22, 3  # Of the run, and of conjugate gradients. A rough prediction will do.
# A few hidden samples of k-space hold most of the energy. So errors are clipped at this quantile,
# but keep at least this share, since the errors of a masked image lie at a few edges too.
_USUAL, _LEAST_USUAL = 0.9, 1 / 30
_CLEAR_FACTOR = 4.0  # A few dozen errors with heavy tails can be off by less.


def predict_hidden(
    method: Method, model: Model, operator: Operator, data: Measurements
) -> Prediction:
    """The prediction of the hidden measurements, with the variance that its errors have."""
    observed = torch.ones_like(data.y, dtype=torch.bool) if data.mask is None else data.mask
    counts = observed & ~empty_rows(operator, data)
    order = draw_like(torch.rand, data.y[0].real, seeded()).argsort()
    wanted = (_HIDDEN_SHARE * counts.sum(-1, keepdim=True)).clamp_max(_MOST_HIDDEN)
    hidden = counts & (counts[:, order].cumsum(-1) <= wanted)[:, order.argsort()]
    brief = method._replace(iterations=min(method.iterations, _ITERATIONS), tol=2 * method.tol)
    if model.regime is UNIT_FREE and model.channel.is_additive and not operator.has_intercept:
        shown = ~hidden.any(0)
        rows = with_rows(operator, shown, _STEPS)
        brief = brief._replace(update="admm")  # The paper's update needs an exact linear step.
        post, _ = brief.infer(model, rows, Measurements(data.y * shown, data.mask))
    else:
        post, _ = brief.infer(model, operator, Measurements(data.y, observed & ~hidden))
    p = operator(post.mean)
    p = p + operator.intercept_of(post.z_mean - p)
    rough = Chance(p, bounded(operator.row_energy(post.variance)))
    fitted = fit_chance(model.channel, operator, Measurements(data.y, hidden), rough)
    return Prediction(*fitted.message(operator, p), hidden)


def widened(
    variance: Tensor, hidden: Prediction, model: Model, operator: Operator, data: Measurements
) -> Tensor:
    """The variance, raised if need be to what the linear step leaves of the hidden errors."""
    score, information = Residuals.of(model.channel, *hidden[:2], data.y, hidden.counts)
    errors = nan_where_missing(abs2(score), hidden.counts)
    clipped = errors.minimum(errors.nanquantile(_USUAL, -1, True))
    usual = (clipped.nansum(-1, True) / errors.nansum(-1, True)).clamp_min(_LEAST_USUAL)
    told = (information.sum(-1, True) / hidden.counts.sum(-1, True)).clamp(1e-6, 1 - 1e-6)
    gain = operator.row_energy()
    ratio = gain * (1 - told) / operator.entry_precision(told)  # γ₂ / τ₂, as the errors show them.
    x_odds, _ = operator.odds(*operator.spectrum(), ratio)
    least = (usual / hidden.tau).mean(-1, keepdim=True) / gain / (1 + x_odds)
    factor = (least / variance.mean(-1, keepdim=True)).nan_to_num(1.0, 1.0)
    return variance * factor.where(factor > _CLEAR_FACTOR, 1)
