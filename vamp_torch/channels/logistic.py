"""Logistic regression."""

import math
from functools import partial

import torch
from torch import Tensor

from ..support.checks import require_choice, require_real, takes_arrays
from ..support.floats import moved
from ..support.parameters import natural
from ..support.special import NormalTail
from .entrywise import Update, uniform_like
from .likelihood import LikelihoodChannel
from .newton import map_update
from .probit import BinaryChannel
from .quadrature import along_nodes


def _probit_mixture(first: float, spacing: float, count: int) -> tuple[list[float], list[float]]:
    """Variances V and log-weights w, such that sigmoid(t) = Σ exp(w) Φ(t / √V).

    Logistic noise is N(0, V), where V has the density Σₖ (-1)ᵏ⁺¹ k² exp(-k² V / 2) (Stefanski,
    1990). This is the trapezoidal rule for that mixture, in log V.
    """
    variances = [first * math.exp(spacing * node) for node in range(count)]
    weights = [
        v * math.fsum((-1) ** (k + 1) * k * k * math.exp(-k * k * v / 2) for k in range(1, 40))
        for v in variances
    ]
    return variances, [math.log(weight / math.fsum(weights)) for weight in weights]


_MIXTURES = {
    torch.float32: _probit_mixture(0.55, 0.64, 7),
    torch.float64: _probit_mixture(0.2, 0.35, 18),
}


def _under_sigmoid(centre: Tensor, spread: Tensor) -> tuple[Update, Tensor]:
    """The moments and the log of the mass of sigmoid(t) N(t; centre, spread)."""
    # sigmoid(t) = eᵗ sigmoid(-t) maps the far tail, which no Gaussian follows, onto the near one.
    far = (centre < -0.5 * spread).to(centre.dtype)
    sign = 1 - 2 * far
    near = sign * centre - far * spread
    noise, log_weights = (along_nodes(values, near) for values in _MIXTURES[centre.dtype])
    total = noise + spread
    share, inverse = spread / total, total.rsqrt()
    tail = NormalTail(near * inverse)
    slope, log_masses = tail.mean(), tail.log_mass() + log_weights
    most = log_masses.detach().amax(0)
    masses = (log_masses - most).clamp_min(-60).exp()
    mass = masses.sum(0)
    weights, steps = masses / mass, slope * (spread * inverse)
    step = (weights * steps).sum(0)
    between = (weights * (steps - step).square()).sum(0)
    weights = weights * share
    variance = (weights * torch.addcmul(noise, spread, tail.variance(slope))).sum(0) + between
    shrink = (weights * slope * tail.excess(slope)).sum(0) - between / spread
    update = Update(sign * (near + step), variance, sign * step + far * spread, shrink)
    return update, mass.log() + most + far * (centre + 0.5 * spread)


class Logistic(BinaryChannel, LikelihoodChannel):
    """Logistic regression: p(y | z) = sigmoid(y z / scale), where y is ±1, 0/1 or bool.

    Args:
        scale: A number, or of shape (M,).
        mask: True where y is observed, of shape (M,).
        mode: "mmse" for the posterior mean, or "map" for its mode.

    Examples:
        >>> p, precision = torch.zeros(2), torch.ones(1)
        >>> vt.Logistic()(p, precision, torch.tensor([True, False]))[0].detach()
        tensor([ 0.4132, -0.4132])
    """

    scale_parameter = "scale"
    scale = natural("scale", "positive", power=1)

    def __init__(
        self, scale: float | Tensor = 1.0, *, mask: Tensor | None = None, mode: str = "mmse"
    ) -> None:
        super().__init__(mask=mask)
        self.scale, self.mode = scale, require_choice("mode", mode, ("mmse", "map"))

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return (2 * self.scale).square().expand(y.shape).mean(-1, keepdim=True)

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(z * (y / self.scale))

    def _score(self, signed_rate: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        margin = signed_rate * z
        slope = signed_rate * (-margin).sigmoid()
        return slope, slope * signed_rate * margin.sigmoid()

    def short_form(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Update, Tensor]:
        rate = y / self.scale
        # A y of 0 cannot occur. Saying so lets the variance stay one number a signal.
        size = rate * rate if y.requires_grad else self.scale**-2
        (mean, variance, step, shrink), log_partition = _under_sigmoid(rate * p, size / precision)
        return Update(mean / rate, variance / size, step / rate, shrink), log_partition

    def update(self, p: Tensor, precision: Tensor, y: Tensor) -> Update:
        if self.mode == "mmse":
            return super().update(p, precision, y)
        require_real("Logistic", p)
        # From the inflection point, Newton's method cannot cycle.
        return map_update(partial(self._score, y / self.scale), p, precision, torch.zeros_like(p))

    @takes_arrays
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        chance = (z / moved(self.scale, z.device)).sigmoid()
        return (uniform_like(z, generator) < chance).to(z.dtype) * 2 - 1
