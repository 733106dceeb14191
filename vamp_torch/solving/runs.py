"""One run of one method, as an answer with its scores."""

from dataclasses import replace

import torch
from torch import Tensor

from ..messages import Measurements
from ..operators.base import Operator
from ..support.special import abs2
from .answer import Answer
from .design import Design
from .hidden import predict_hidden, widened
from .methods import METHODS, Method
from .models import Model
from .noise import search_noise
from .scores import SETTLED, score

# A denoiser's variance is for white noise, and a block's error is a little worse than that. Without
# this factor, 90% intervals held 87% of the pixels of held-out photographs.
_BLOCK_WIDENING = 1.25


def run(
    method: Method, model: Model, design: Design, operator: Operator, data: Measurements
) -> Answer:
    start, found, spent = None, {}, torch.zeros((), dtype=torch.long, device=data.y.device)
    is_by_block = method.name == "block"
    # Under a precision for each block, the message on z leaves each measurement out, as it should.
    predicts_itself = model.regime.has_exact_variances or is_by_block
    if model.searches_noise and (data.mask is None or is_by_block) and not operator.has_intercept:
        noise_var, assumed, start, spent = search_noise(method, model, operator, data)
        model, found = model.with_noise(assumed).untuned(), {"channel.noise_var": noise_var[:, 0]}
    post, (layers, _, operator, data) = method.infer(model, operator, data, start)
    tuned, rule, z_hat = layers[0], layers[0].precision_rule, operator(post.mean)
    intercept, hidden = operator.intercept_of(post.z_mean - z_hat), None
    if not predicts_itself and model.channel.provides("log_partition"):
        held = model.with_noise(noise_var) if found else model.untuned(tuned.prior, tuned.channel)
        hidden = predict_hidden(method, held, operator, data)
        post = replace(post, variance=widened(post.variance, hidden, held, operator, data))
    if is_by_block and model.prior.learns_variance:
        post = replace(post, variance=_BLOCK_WIDENING * post.variance)
    scores = score(tuned, post, z_hat + intercept, data, operator, hidden)
    is_settled = (post.change < SETTLED) | (method.name == "entry")
    is_finite = (post.mean.isfinite() & post.variance.isfinite()).all(-1)
    is_astray = scores.misses_y | scores.is_off_scale | (scores.significance < -1)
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
        parameters=post.parameters | found | model.held(post.change),
        converged=post.converged,
        change=post.change,
        iterations=post.iterations + spent,
        method=torch.full_like(post.iterations, list(METHODS).index(method.name)),
        standardised=torch.zeros_like(post.converged),
        scores=scores,
        is_trusted=is_settled & is_finite & ~is_astray,
        unknown_share=_unknown_share(post.mean, post.variance, operator, design),
    )


def _unknown_share(mean: Tensor, variance: Tensor, operator: Operator, design: Design) -> Tensor:
    """Each entry is weighed by its column's energy, so that units do not matter."""
    weights = operator.entry_precision(torch.ones_like(variance[:1])) * design.is_measured
    unknown = (variance * weights).sum(-1)
    return unknown / (unknown + (abs2(mean) * weights).sum(-1))
