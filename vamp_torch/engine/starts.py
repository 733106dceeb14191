"""The messages that the first layer is given."""

import torch
from torch import Tensor

from ..channels.base import Channel
from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages, bounded
from ..operators.base import Operator
from ..operators.probing import chirp
from ..priors.base import Prior
from ..support.checks import broadcasts_to, require_choice
from ..support.special import abs2, nan_unless_finite
from ..tuning.sizing import at_energy

STARTS = ("paper", "prior", "spectral")
VAGUE = 1e-8  # The paper's first γ and τ.
_POWER_STEPS = 150  # Enough for the leading eigenvector where recovery is only just possible.
_WEIGHT_KNEE = 0.3  # In mean(y²). It bounds the weights of the smallest y, which noise rules.
_TYPICAL_WEIGHT = 0.6  # The mean weight for Gaussian z, which a missing y is given.
_KNOWN_SHARE = 0.1  # Of z's energy. It is less than the start knows wherever recovery is possible.
_PROJECTING_RATIO = 1e-4  # With so little ridge, the linear step projects on the range of A.


def first_messages(
    init: str | Messages, layer: GLMVAMPLayer, operator: Operator, data: Measurements
) -> Messages:
    """The named or given start, over the batch, with the layer's kind of precisions."""
    rule, (rows, columns), batch = layer.precision_rule, operator.shape[-2:], data.y.shape[:-1]
    if isinstance(init, tuple):
        r, gamma, p, tau = _broadcast(init, operator, data.y)
        if not rule.is_per_entry:  # `solve` returns a precision for each entry.
            gamma = gamma if gamma.shape[-1] == 1 else 1 / rule.pooled(1 / gamma, operator)
            tau = tau if tau.shape[-1] == 1 else 1 / (1 / tau).mean(-1, keepdim=True)
    else:
        is_shared = is_alike(require_choice("init", init, STARTS), layer.prior)
        if is_shared:  # One signal stands for all, or one for each matrix of a batch.
            shape = *[1] * (len(batch) + 2 - len(operator.shape)), *operator.shape[:-1]
            data = Measurements(data.y.new_zeros(shape))
        start = _named(init, layer, operator, data)
        if is_shared and batch != data.y.shape[:-1]:
            start = Messages(*(part.expand(*batch, -1).contiguous() for part in start))
        r, gamma, p, tau = start
    if rule.is_per_entry:
        gamma, tau = (
            gamma.expand(*batch, columns).contiguous(),
            tau.expand(*batch, rows).contiguous(),
        )
    return Messages(r, gamma, p, tau)


def require_start(init: str | Messages | None, prior: Prior, operator: Operator) -> None:
    if isinstance(init, str) and init != "paper":
        like = operator.anchor.new_zeros(operator.shape[-1]).to(operator.signal_dtype)
        prior.require_moments(like, f"init={init!r}")


def is_alike(init: str | Messages | None, prior: Prior) -> bool:
    """Whether all signals are sure to have the same first message on x, and the same prior."""
    if init != "prior" or prior.group_size > 1:
        return False
    return prior.treats_signals_alike and not prior.batch_shapes()


def _named(name: str, layer: GLMVAMPLayer, operator: Operator, data: Measurements) -> Messages:
    y, rule = data.y, layer.precision_rule
    r = operator.zeros_for(y)
    vague = y.real.new_full((*y.shape[:-1], 1), VAGUE)
    prior, channel = layer.prior, layer.channel
    if name == "paper" and prior.provides("at_size") and _needs_a_size(channel):
        # A converter answers the paper's vague message with a z of 10,000, and only a prior that
        # has units can bring that back.
        prior = at_energy(prior, operator, r, channel.typical_energy(y, data.mask))
    elif name == "paper":
        # If γ and τ were one tensor, `torch.compile` would compile the first layer apart.
        return Messages(r, vague, torch.zeros_like(y), vague.clone())
    mean, variance = prior.moments(r)
    gamma = bounded(vague / rule.pooled(variance, operator))
    if name == "spectral":
        return Messages(r, gamma, *_spectral(operator.current(), data, r))
    tau = bounded(1 / rule.variance_of_z(variance, operator))
    return Messages(mean.contiguous(), gamma, operator(mean), tau)


def _needs_a_size(channel: Channel) -> bool:
    return channel.fixes_scale and not channel.is_additive


def _spectral(operator: Operator, data: Measurements, zeros: Tensor) -> tuple[Tensor, Tensor]:
    """The spectral start: the leading eigenvector of P diag(w) P, where P projects on A's range.

    w = y² / (y² + knee) is a bounded form of the weights 1 - 1 / y² of Luo, Alghamdi and Lu (2019).
    """
    tiny = torch.finfo(data.y.dtype).tiny
    observed = torch.ones_like(data.y.real)
    observed = observed if data.mask is None else observed * data.mask
    energies = abs2(data.y) * observed
    energy = energies.sum(-1, keepdim=True) / observed.sum(-1, keepdim=True).clamp_min(1) + tiny
    ratio = _PROJECTING_RATIO * operator.spectrum()[0].mean(-1, keepdim=True).expand_as(energy)
    weights = torch.where(
        observed > 0, energies / (energies + _WEIGHT_KNEE * energy), _TYPICAL_WEIGHT
    )
    z = chirp(operator.shape[-2], data.y)
    for _ in range(_POWER_STEPS):
        z = operator(operator.correction(zeros, operator.project(weights * z), ratio))
        z = z * (abs2(z).mean(-1, keepdim=True) + tiny).rsqrt()
    return z * (_KNOWN_SHARE * energy).sqrt(), bounded(1 / ((1 - _KNOWN_SHARE) * energy))


def _broadcast(given: Messages, operator: Operator, y: Tensor) -> Messages:
    """A user's messages, broadcast over the batch."""
    (rows, columns), parts = operator.shape[-2:], []
    for name, part, size in zip(
        Messages._fields, given, (columns, columns, rows, rows), strict=True
    ):
        is_mean, part = name in ("r", "p"), torch.as_tensor(part)
        shape = (*y.shape[:-1], size if is_mean or part.shape[-1:] == (size,) else 1)
        if not broadcasts_to(part.shape, shape):
            raise ValueError(f"init.{name} has shape {tuple(part.shape)}, but y needs {shape}.")
        is_complex = operator.signal_dtype.is_complex if name == "r" else is_mean and y.is_complex()
        parts.append((part.to(y) if is_complex else part.real.to(y.real)).expand(shape))
    return Messages(*parts)


def is_valid_start(given: Messages, operator: Operator, y: Tensor) -> Tensor:
    """For each signal, as (..., 1): a user's messages are finite, and their precisions positive."""
    start = _broadcast(given, operator, y)
    is_finite = torch.cat([nan_unless_finite(part) for part in start], -1).sum(-1, True) == 0
    return is_finite & (start.gamma > 0).all(-1, True) & (start.tau > 0).all(-1, True)


def is_plain_arithmetic(init: str | Messages, prior: Prior) -> bool:
    """Whether the start suits a compiler: it has no long loop, and no branch on a value."""
    return init != "spectral" and not (init == "paper" and prior.provides("at_size"))
