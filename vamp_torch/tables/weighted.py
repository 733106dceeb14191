"""Channels whose measurements count unequally, as the rows of a table with sample weights do."""

from typing import Any

import torch
from torch import Tensor

from ..channels.awgn import AWGN, OutlierNoise
from ..channels.base import Channel
from ..channels.entrywise import Update
from ..channels.likelihood import LikelihoodChannel
from ..channels.logistic import Logistic
from ..channels.newton import find_mode
from ..channels.poisson import Poisson
from ..channels.probit import BinaryChannel, Probit
from ..channels.quadrature import around, integrate
from ..support.checks import Requirement
from ..support.special import NormalTail


class _LessNoisy(Channel):
    """Additive noise whose variance is divided by the weight."""

    roots: Tensor

    def _unweighted(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        return p * self.roots, precision / self.roots**2, y * self.roots

    def update(self, *message: Tensor) -> Update:
        mean, variance, step, shrink = super().update(*self._unweighted(*message))  # type: ignore[misc]
        return Update(mean / self.roots, variance / self.roots**2, step / self.roots, shrink)

    def log_predictive(self, *message: Tensor) -> Tensor:
        return super().log_predictive(*self._unweighted(*message)) + self.roots.log()  # type: ignore[misc]


class _WeightedAWGN(_LessNoisy, AWGN):
    pass


class _WeightedOutliers(_LessNoisy, OutlierNoise):
    pass


class _Rates(Poisson):
    """y is a count divided by its exposure, which is the weight. It need not be whole."""

    def requirements(self, y: Tensor) -> list[Requirement]:
        return []

    def short_form(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Update, Tensor]:
        return super().short_form(p, precision, y * self.gain)


class _RepeatedLabels(BinaryChannel, LikelihoodChannel):
    """Labels whose likelihood is raised to the weight, as if each had been seen so many times."""

    weights: Tensor

    def __init__(self, is_probit: bool, weights: Tensor) -> None:
        super().__init__()
        self.is_probit = is_probit
        self.register_buffer("weights", weights)

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        log_cdf = torch.special.log_ndtr if self.is_probit else torch.nn.functional.logsigmoid
        return self.weights * log_cdf(y * z)

    def _score(self, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_probit:
            slope, curvature = NormalTail(y * z).score(None)
        else:
            slope, curvature = (-y * z).sigmoid(), z.sigmoid() * (-z).sigmoid()
        return self.weights * y * slope, self.weights * curvature

    def short_form(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Update, Tensor]:
        """The posterior has one peak. Each side is as wide as the message, or as the link."""
        mode = find_mode(lambda z: self._score(y, z), p, precision, torch.zeros_like(p), 15)
        width = (precision + self._score(y, mode)[1]).rsqrt()
        edges = [around(mode, width, [2.0, 5.0]), around(mode, precision.rsqrt(), [3.5, 8.0])]
        edges.append(around(torch.zeros_like(p), torch.ones_like(p), [4.0]))
        mean, variance, log_mass = integrate(
            lambda z: self.log_likelihood(z, y), p, precision, torch.cat(edges), mode
        )
        return Update(mean, variance, mean - p, (1 - precision * variance).relu()), log_mass


def channel_for(name: str, weights: Tensor | None, **parameters: Any) -> Channel:
    """A table's channel. Labels have noise of size 1, and counts the exp link."""
    if name == "poisson":
        return _Rates(1.0 if weights is None else weights, link="exp")
    if name in ("probit", "logistic"):
        if weights is not None:
            return _RepeatedLabels(name == "probit", weights)
        return Probit(1.0) if name == "probit" else Logistic()
    if weights is None:
        return (AWGN if name == "awgn" else OutlierNoise)(**parameters)
    channel = (_WeightedAWGN if name == "awgn" else _WeightedOutliers)(**parameters)
    channel.register_buffer("roots", weights.sqrt())
    return channel
