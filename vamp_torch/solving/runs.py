"""One run of one method, as an answer with its scores."""

import torch
from torch import Tensor

from ..messages import Measurements
from ..operators.base import Operator
from ..operators.conditioned import weighted_mean
from ..support.special import abs2
from .answer import Answer
from .design import Design
from .methods import METHODS, Method
from .models import Model
from .scores import SETTLED, score


def run(
    method: Method, model: Model, design: Design, operator: Operator, data: Measurements
) -> Answer:
    post, (layers, _, operator, data) = method.infer(model, operator, data)
    tuned, rule = layers[0], layers[0].precision_rule
    z_hat, intercept = operator(post.mean), torch.zeros_like(post.mean[:, :1])
    if design.has_intercept:
        weights = operator.row_precision(torch.ones_like(post.z_variance))
        intercept = weighted_mean(post.z_mean - z_hat, weights)
    scores = score(tuned, post, z_hat + intercept, data, operator)
    is_settled = (post.change < SETTLED) | rule.is_per_entry
    is_finite = (post.mean.isfinite() & post.variance.isfinite()).all(-1)
    r, gamma, p, tau = post.messages
    return Answer(
        *(post.mean, post.variance, post.z_mean, post.z_variance),
        r=r,
        gamma=rule.of_x(gamma, operator).expand(r.shape),
        p=p,
        tau=rule.of_z(tau, operator).expand(p.shape),
        intercept=intercept,
        intercept_variance=torch.zeros_like(intercept.real),
        activity=post.activity,
        parameters=post.parameters | model.held(post.change),
        converged=post.converged,
        change=post.change,
        iterations=post.iterations,
        method=torch.full_like(post.iterations, list(METHODS).index(method.name)),
        standardised=torch.zeros_like(post.converged),
        scores=scores,
        is_trusted=is_settled & is_finite & ~scores.misses_y & ~(scores.significance < -1),
        unknown_share=_unknown_share(post.mean, post.variance, operator, design),
    )


def _unknown_share(mean: Tensor, variance: Tensor, operator: Operator, design: Design) -> Tensor:
    """Each entry is weighed by its column's energy, so that units do not matter."""
    weights = operator.entry_precision(torch.ones_like(variance[:1])) * design.is_measured
    unknown = (variance * weights).sum(-1)
    return unknown / (unknown + (abs2(mean) * weights).sum(-1))
