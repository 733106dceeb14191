"""The methods that `solve` has, and one run of one of them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..layer import GLMVAMPLayer
from ..messages import Measurements
from ..operators.base import Operator
from ..operators.conditioned import weighted_mean
from ..running.inference import Inference, Problem
from ..running.starts import first_messages
from ..running.steppers import AdaptiveDamping, Stepper
from ..support.progress import counting
from ..support.special import abs2
from .answer import Answer
from .design import Design
from .models import Model
from .scores import SETTLED, score


class Method(NamedTuple):
    """A kind of layer, how it is stepped, and its budget."""

    name: str
    precisions: str
    update: str
    iterations: int
    tol: float
    stepper: type[Stepper] = AdaptiveDamping
    damping: float = 1.0
    shows_progress: bool = False


# A change of 1e-3 is an error of -60 dB. An iteration of "entry" is dear, so it stops sooner.
METHODS = {
    "vamp": Method("vamp", "shared", "paper", 200, 1e-3),
    "entry": Method("entry", "entry", "paper", 100, 3e-3),
    "admm": Method("admm", "shared", "admm", 200, 1e-3),
}


@dataclass(frozen=True)
class Settings:
    """What the user chose. None leaves the choice to the plan."""

    method: str
    iterations: int | None
    tol: float | None
    damping: float | None
    progress: bool = False


def run(
    method: Method, model: Model, design: Design, operator: Operator, data: Measurements
) -> Answer:
    layer = GLMVAMPLayer(
        model.prior,
        model.channel,
        method.damping,
        precisions=method.precisions,
        update=method.update,
        rescale=model.wants_amplitude_step and method.name == "vamp",
    ).to(operator.device, operator.anchor.dtype)
    rule = layer.precision_rule
    operator = rule.operator_from(operator)
    start = first_messages(_start(layer, operator, data), layer, operator, data)
    if model.level is not None:
        start = start._replace(p=start.p + model.level)
    problem = Problem([layer], layer.prior, operator, data)
    with counting([layer], method.name, method.iterations, method.shows_progress):
        inference = Inference(problem, method.stepper(), model.tuned, is_guarded=True)
        post = inference.run(start, method.iterations, method.tol)

    z_hat, intercept = operator(post.mean), torch.zeros_like(post.mean[:, :1])
    if design.has_intercept:
        weights = operator.row_precision(torch.ones_like(post.z_variance))
        intercept = weighted_mean(post.z_mean - z_hat, weights)
    (tuned, *_), _, _, data = inference.problem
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


def _start(layer: GLMVAMPLayer, operator: Operator, data: Measurements) -> str:
    if layer.channel.loses_phase:
        return "spectral"
    zeros = data.y.new_zeros(len(data.y), operator.shape[-1])
    return "prior" if layer.prior.has_moments(zeros) else "paper"


def _unknown_share(mean: Tensor, variance: Tensor, operator: Operator, design: Design) -> Tensor:
    """Each entry is weighed by its column's energy, so that units do not matter."""
    weights = operator.entry_precision(torch.ones_like(variance[:1])) * design.is_measured
    unknown = (variance * weights).sum(-1)
    return unknown / (unknown + (abs2(mean) * weights).sum(-1))
