"""Scoring a network from measurements alone."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .engine.given import with_parameters
from .engine.inputs import checked_measurements
from .network import GLMVAMP
from .support.floats import own_precision
from .support.special import abs2


class HeldOutLoss(nn.Module):
    """The log-loss of measurements that are hidden from the network: `loss(net, y)` needs no x.

    It hides a random share of each y, estimates x from the rest, and scores the hidden entries by
    -log ∫ p(y | z) N(z; ẑ, T mean|ẑ|²) dz, where ẑ = A x̂, and p is the last layer's channel. The
    temperature T is a parameter, so give the optimiser this module's too. In training mode the
    hidden entries are fresh at each call, and in eval mode they are fixed.

    Args:
        share: The share of y to hide.
        temperature: The T to start from.

    Examples:
        >>> A, x = vt.random_matrix(256, 32), vt.sparse_signal((8, 32), nonzeros=2)
        >>> net = vt.GLMVAMP(A, vt.BernoulliGaussian(0.1), vt.Probit(1e-4), 5, learn=True)
        >>> loss = vt.HeldOutLoss()(net, (x @ A.T).sign())
        >>> loss.backward()
        >>> bool(loss < 0.3)  # Guessing costs log 2 = 0.69 nats a bit.
        True
    """

    is_fitted = True  # Whoever leaves T to be fitted on the first batch clears this.

    def __init__(self, share: float = 0.15, temperature: float = 0.03) -> None:
        super().__init__()
        if not (0 < share < 1 and 0 < temperature < torch.inf):
            raise ValueError(
                f"share must be in (0, 1) and temperature positive, not {share} and {temperature}."
            )
        self.share = share
        self.raw_temperature = nn.Parameter(torch.tensor(float(temperature)).log())

    def forward(
        self,
        net: GLMVAMP,
        y: Any,
        operator: Any = None,
        *,
        mask: Any = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """The mean over the signals, in nats a hidden measurement.

        Args:
            net: The network.
            y: The measurements, (..., M).
            operator: Another matrix, as for the network's call.
            mask: True where y is observed. The rest is neither shown nor scored.
            parameters: Values for this call, as for the network's.
        """
        return self.per_signal(net, y, operator, mask=mask, parameters=parameters).mean()

    def per_signal(
        self,
        net: GLMVAMP,
        y: Any,
        operator: Any = None,
        *,
        mask: Any = None,
        iterations: int | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """The loss of each signal, of shape (...); with `iterations`, after so many layers."""
        net = _network(net, parameters, y)
        return self._score(net, *self._predict(net, y, operator, mask, iterations))

    @torch.no_grad()
    def fit_temperature(
        self,
        net: GLMVAMP,
        y: Any,
        operator: Any = None,
        *,
        mask: Any = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """Set T to its best value for this network, as a fair comparison of networks needs."""
        net = _network(net, parameters, y)
        prediction, losses = self._predict(net, y, operator, mask, None), []
        grid = torch.linspace(-14, 4, 73).tolist()
        for value in grid:
            self.raw_temperature.fill_(value)
            losses.append(self._score(net, *prediction).mean().nan_to_num(torch.inf))
        self.raw_temperature.fill_(grid[int(torch.stack(losses).argmin())])
        self.is_fitted = True

    def _predict(
        self, net: GLMVAMP, y: Any, operator: Any, mask: Any, iterations: int | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A x̂ from the entries that are shown; y; and which of its entries to score."""
        if operator is not None:
            operator = net.precision_rule.operator_from(operator, net.operator)
        matrix = net.operator if operator is None else operator
        y, mask, *_ = checked_measurements(y, mask, matrix, net.channel, [net.prior])
        generator = None if self.training else torch.Generator().manual_seed(0)
        draws = torch.rand(
            y.shape, generator=generator, device=y.device if self.training else "cpu"
        )
        draws = draws.to(y.device) if mask is None else draws.to(y.device).where(mask, 2.0)
        # The least draw is always hidden, so that each signal has an entry to score.
        hidden = (draws <= draws.amin(-1, keepdim=True).clamp_min(self.share)) & (draws < 2)
        shown = ~hidden if mask is None else mask & ~hidden
        if iterations is None:
            estimate = net(y, operator, mask=shown)
        else:
            estimate = net.infer(y, operator, mask=shown, iterations=iterations).mean
        # Not the layers' own message on z: a trained layer could leak y into that.
        with own_precision(y.device):
            return matrix(estimate), y, hidden

    def _score(self, net: GLMVAMP, z: Tensor, y: Tensor, hidden: Tensor) -> Tensor:
        power = abs2(z).mean(-1, keepdim=True) + torch.finfo(z.dtype).tiny ** 0.4
        precision = 1 / (power * self.raw_temperature.to(power).clamp(-30, 30).exp())
        scores = net.channel.log_prediction(z, precision, y, hidden)
        return -scores.sum(-1) / hidden.sum(-1).clamp_min(1)


def _network(net: Any, parameters: Mapping[str, Any] | None, y: Any) -> GLMVAMP:
    if not isinstance(net, GLMVAMP):
        raise TypeError(f"Call it as loss(net, y): net is a {type(net).__name__}.")
    return with_parameters(net, parameters, y)
