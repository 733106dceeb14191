"""How good an answer is, told without x: by its evidence, and by how well it predicts y."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..channels.base import Channel
from ..denoiser import over_groups
from ..engine.significance import LEAST_NATS, significance_of
from ..layer import GLMVAMPLayer
from ..messages import Estimate, Measurements, Messages, extrinsic
from ..operators.base import Operator
from ..results import Posterior
from ..rules.regimes import NEURAL, regime_of
from ..support.special import abs2, log_normal
from ..tuning.silence import empty_rows
from ..tuning.sizing import energy_of_z
from ..tuning.slopes import Residuals
from ..tuning.tunable import tells_size_weakly
from .chance import Chance, fit_chance
from .residuals import are_too_large, follow_a_trend, unexplained_variance

# Under a sparse prior, each measurement has helped to choose the entries that then predict it. So
# the evidence, which pays for that choice, must also pass that of chance, by odds of 20 to 1.
_LEAST_BAYES_FACTOR = 3.0
SETTLED = 0.05  # With a larger change, the evidence means little.
_OFF_SCALE = 25.0  # In variance.


class Scores(NamedTuple):
    """One value for each signal. The numbers are NaN where a part has no `log_partition`."""

    evidence: Tensor  # Expectation propagation's estimate of log p(y).
    fit: Tensor  # The gain over chance in predicting each measurement from the rest, in nats.
    significance: Tensor  # That gain over the least that counts: above 1, the answer predicts y.
    misses_y: Tensor  # The mean explains y worse than the prior's mean and an intercept do.
    has_trend: Tensor  # The residuals follow the prediction.
    has_excess: Tensor  # They are far larger than the model allows.
    is_off_scale: Tensor  # The estimate is nothing like the size that the prior expects.
    has_gaps: Tensor  # Whole lines are unmeasured, and the prior cannot fill them.


class Prediction(NamedTuple):
    """A message on z, and the measurements that had no part in their own entry of it."""

    p: Tensor
    tau: Tensor
    counts: Tensor


def score(
    layer: GLMVAMPLayer,
    post: Posterior,
    z_hat: Tensor,
    data: Measurements,
    operator: Operator,
    hidden: Prediction | None = None,
) -> Scores:
    """Score an answer whose mean and intercept give `z_hat`, by a hidden prediction if given."""
    channel, rule = layer.channel, layer.precision_rule
    evidence, no = torch.full_like(post.change, torch.nan), torch.zeros_like(post.converged)
    if not channel.provides("log_partition"):
        return Scores(evidence, evidence, evidence, no, no, no, _is_off_scale(layer, post), no)
    level, gap = operator.intercept_of(post.z_mean), torch.zeros_like(z_hat)
    regime = regime_of(layer.prior, channel)
    if regime.is_of_images and not operator.has_intercept:  # Chance knows the flat level.
        level = operator(layer.prior.moments(post.mean)[0])
    if hidden is not None:
        p, tau, counts = hidden
    else:
        x1 = layer.denoise_x(post.messages, operator)
        denoised = rule.measured(layer.denoise(x1, post.messages, data, operator), operator)
        x, z = rule.couple(denoised, layer.update_rule.started(operator, post.messages, denoised))
        if _has_evidence(layer):
            evidence = _evidence(layer, denoised, x, z, data, operator)
        # The linear step's message on z leaves each measurement out of its own prediction. Until
        # the run has converged, that step's estimate is not the answer's: the gap is an error too.
        (p, tau), gap = extrinsic(z, denoised.tau), z_hat - z.mean
        tau = 1 / (1 / rule.of_z(tau, operator) + abs2(gap).mean(-1, keepdim=True))
        counts = ~empty_rows(operator, data) & (True if data.mask is None else data.mask)
    whole, data = data, Measurements(data.y, counts)

    def log_probability(p: Tensor, tau: Tensor) -> Tensor:
        return channel.log_evidence(p, tau, data.y, data.mask)

    weights = operator.row_precision(torch.ones_like(post.z_variance))
    spread = ((abs2(post.z_mean - level) + post.z_variance) * weights).mean(-1, keepdim=True)
    chance = fit_chance(channel, operator, data, Chance(level, spread)).message(operator, p)
    predicted, by_chance = log_probability(p + gap, tau), log_probability(*chance)
    unaided = by_chance
    if not (operator.has_intercept or regime.is_of_images):
        of_prior = Chance(level, energy_of_z(layer.prior, operator, post.mean))
        unaided = log_probability(*of_prior.message(operator, p))
    fit = _or_worst((predicted - unaided).sum(-1) / counts.sum(-1))
    residuals = Residuals.of(channel, p, tau, data.y, data.mask)
    has_excess = are_too_large(residuals)
    if has_excess.any():  # Chance has a variance that fits, so the answer is given one too.
        added = torch.where(has_excess[:, None], unexplained_variance(residuals, tau), 0)
        predicted = log_probability(p + gap, 1 / (1 / tau + added))
    # Signals that share a support stand or fall together.
    pooled = partial(over_groups, torch.sum, size=layer.prior.group_size)
    significance = significance_of(predicted - by_chance, counts, pooled)
    lead = evidence - _evidence_of(chance, channel, whole, operator)
    by_evidence = pooled(lead[:, None])[:, 0] / _LEAST_BAYES_FACTOR
    by_evidence = torch.where(post.change < SETTLED, by_evidence, significance / 2)
    significance = significance.fmin(by_evidence.relu().where(~has_excess, math.inf))
    is_worse = ~((log_probability(z_hat, chance[1]) - by_chance).sum(-1) > -LEAST_NATS)
    has_exact_variances = regime.has_exact_variances and not layer.prior.is_map
    return Scores(
        evidence,
        fit,
        significance,
        is_worse & (significance < 1),
        follow_a_trend(residuals, p, tau, operator.has_intercept) if hidden is None else no,
        has_excess & has_exact_variances,
        _is_off_scale(layer, post),
        no,
    )


def _is_off_scale(layer: GLMVAMPLayer, post: Posterior) -> Tensor:
    """Where the prior must hold x to its size, a far larger estimate has grown unseen by y."""
    prior, channel = layer.prior, layer.channel
    if prior.provides("at_size"):
        holds_size = channel.is_additive
    else:
        holds_size = regime_of(prior, channel) is NEURAL or tells_size_weakly(channel)
    if not holds_size or prior.is_map or not prior.has_moments(post.mean):
        return torch.zeros_like(post.converged)
    mean, variance = layer.prior.moments(post.mean)
    return abs2(post.mean - mean).sum(-1) > _OFF_SCALE * variance.sum(-1)


def _evidence_of(
    chance: tuple[Tensor, Tensor], channel: Channel, data: Measurements, operator: Operator
) -> Tensor:
    """With an intercept, its flat prior is integrated out, as it is in the answer's evidence."""
    evidence = channel.log_evidence(*chance, data.y, data.mask).sum(-1)
    if not operator.has_intercept:
        return evidence
    information = Residuals.of(channel, *chance, data.y, data.mask).information
    half = 1.0 if data.y.is_complex() else 0.5
    return evidence - half * (chance[1] * information).sum(-1).abs().log()


def _has_evidence(layer: GLMVAMPLayer) -> bool:
    return layer.prior.provides("log_partition") and not layer.prior.is_map


def _evidence(
    layer: GLMVAMPLayer,
    denoised: Messages,
    x: Estimate,
    z: Estimate,
    data: Measurements,
    operator: Operator,
) -> Tensor:
    """Each prior and channel factor is replaced by its outgoing message.

    The evidence is that of the resulting linear Gaussian model, corrected for each factor by its
    true evidence over that of its replacement.
    """
    rule, (r2, gamma2, p2, tau2) = layer.precision_rule, denoised
    (r1, gamma1), (p1, tau1) = extrinsic(x, gamma2), extrinsic(z, tau2)
    gamma1, gamma2 = (rule.of_x(each, operator) for each in (gamma1, gamma2))
    tau1, tau2 = (rule.of_z(each, operator) for each in (tau1, tau2))
    log_det = rule.log_det(denoised, operator)
    misfit = (gamma2 * abs2(x.step)).sum(-1) + (tau2 * abs2(z.step)).sum(-1)
    half = 1.0 if r1.is_complex() else 0.5
    linear = -half * (log_det[:, 0] + misfit + data.y.shape[-1] * math.log(math.pi / half))
    on_x = layer.prior.log_partition(r1, gamma1) - log_normal(r2 - r1, 1 / gamma1 + 1 / gamma2)
    on_z = layer.channel.log_evidence(p1, tau1, data.y, data.mask)
    on_z = on_z - log_normal(p2 - p1, 1 / tau1 + 1 / tau2)
    return _or_worst(linear + on_x.sum(-1) + on_z.sum(-1))


def _or_worst(values: Tensor) -> Tensor:
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)
