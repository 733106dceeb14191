"""The likelihood of recorded pairs under a sensor with a gain and an offset, and tests of it."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.modules import substitute
from vamp_torch.support.random import seeded
from vamp_torch.support.special import abs2

_NOISE_PARAMETERS = "noise_var", "flip_prob"
_NOISE_SHARES = torch.logspace(-6, 1, 15, device="cpu").tolist()  # Of the variance of z.
_SHARPNESS = 1e10  # The precision that z is taken to have, over its variance.
_STEPS = 30  # Of L-BFGS.


@dataclass(frozen=True)
class SensorFit:
    """y ~ channel(gain · z + offset), in double precision. Each is a number, or of shape (M,)."""

    z: Tensor
    y: Tensor
    channel: vt.Channel
    gain: Tensor
    offset: Tensor

    @property
    def input(self) -> Tensor:
        return self.gain * self.z + self.offset

    @property
    def noise_var(self) -> Tensor:
        return cast(Tensor, self.channel.noise_var)

    @property
    def variance(self) -> float:
        """That of the channel's input, from signal to signal."""
        values = self.input
        return float((values.var(0).mean() + 1e-12 * abs2(values).mean()).clamp_min(1e-200))

    def log_likelihood(self, values: Tensor | None = None, variance: float = 0.0) -> Tensor:
        values = self.input if values is None else values
        precision = self.z.real.new_full((1,), _SHARPNESS / (variance or self.variance))
        return self.channel.log_evidence(values, precision, self.y, self.channel.observed()).sum()

    @torch.enable_grad()
    def scores(self) -> Tensor:
        """The slope of each log-likelihood in its input. Under Gaussian noise, the residual."""
        values = self.input.detach().requires_grad_()
        return torch.autograd.grad(self.log_likelihood(values), values)[0].nan_to_num(0.0, 0.0, 0.0)

    def at_best_noise(self) -> "SensorFit":
        """The best of a wide range of noise levels, from which `refined` can start."""
        if "noise_var" not in self.channel.constraints():
            return self
        stated, tried = self.noise_var.detach(), []
        pattern = stated / stated.mean() if stated.any() else torch.ones_like(stated)
        for share in _NOISE_SHARES:
            tried.append(replace(self, channel=copy.deepcopy(self.channel)))
            tried[-1].channel.noise_var = share * self.variance * pattern
        return likeliest(tried)

    @torch.enable_grad()
    def refined(self, gains: int = 0, offsets: int = 0) -> "SensorFit":
        """The likeliest noise, with so many gains and offsets that may move: none, one, or M."""
        channel, variance = copy.deepcopy(self.channel), self.variance
        names = [name for name in _NOISE_PARAMETERS if name in channel.constraints()]
        raws = {name: raw.detach() for name in names if (raw := channel.raw(name)) is not None}
        shifts = {name: self.z.real.new_zeros((), requires_grad=True) for name in raws}
        turn, lift = (
            self.z.new_zeros(count or 1, requires_grad=True) for count in (gains, offsets)
        )
        # In these units, the log-likelihood of a measurement has about the same curvature in each.
        axes = 0 if gains > 1 else (0, 1)
        centre, unit = self.z.mean(axes), abs2(self.scores()).mean().clamp_min(1e-200).rsqrt()
        reach = abs2(self.z - centre).mean(axes).sqrt().clamp_min(1e-100)

        def moved() -> SensorFit:
            for name, shift in shifts.items():
                substitute(channel, f"raw_{name}", raws[name] + shift)
            more = gains**0.5 * unit / reach * turn
            offset = self.offset + offsets**0.5 * unit * lift - more * centre
            return replace(self, channel=channel, gain=self.gain + more, offset=offset)

        def loss() -> Tensor:
            return -moved().log_likelihood(variance=variance) / self.z.numel()

        _minimise(loss, [turn, lift, *shifts.values()])
        with torch.no_grad():
            found = replace(moved(), channel=copy.deepcopy(self.channel))
            for name, shift in shifts.items():
                found.channel.store(name, raws[name] + shift.nan_to_num(0.0), zero=False)
            return likeliest([self, found])

    def unexplained(self, features: Sequence[Tensor], for_each_row: bool = False) -> float:
        """The share of the noise that these functions of the pairs explain, or 0 if chance could.

        This is Rao's score test, so no model needs to be fitted for it. Under a converter its
        statistic runs high, so a simulation of y shows what chance gives.
        """
        scores = self.scores()
        found, freedom = _score_statistic(scores, features, for_each_row)
        bound = 10 + 6 * math.sqrt(2 * freedom)
        is_converter = self.channel.converts_parts and self.channel.provides("sample")
        if is_converter and found - freedom > bound:
            y = self.channel.sample(self.input, seeded())
            simulated = replace(self, y=self.channel.prepare(y.to(self.y), self.channel.observed()))
            freedom = max(freedom, _score_statistic(simulated.scores(), features, for_each_row)[0])
        if not (excess := found - freedom) > bound:
            return 0.0
        # A converter's measurement tells of z only when it lies near a threshold.
        energies = abs2(scores / scores.abs().max())
        informative = float(3 * energies.sum() ** 2 / energies.square().sum())
        return excess / min(informative, scores.numel()) / (1 + scores.is_complex())


def _score_statistic(
    scores: Tensor, features: Sequence[Tensor], for_each_row: bool
) -> tuple[float, float]:
    """The statistic, and its degrees of freedom."""
    if scores.is_complex():
        features = [*features, *(1j * each for each in features)]
    terms = torch.stack([(scores.conj() * each).real for each in features], -1)
    terms = terms.transpose(0, 1) if for_each_row else terms.flatten(0, 1)[None]
    terms = terms / torch.linalg.vector_norm(terms, dim=1, keepdim=True).clamp_min(1e-200)
    sums = terms.sum(1, keepdim=True)
    inverse = torch.linalg.pinv(terms.mT @ terms, rtol=1e-9, hermitian=True)
    return float((sums @ inverse @ sums.mT).sum()), sums.numel()


def likeliest(fits: Sequence[SensorFit]) -> SensorFit:
    return max(fits, key=lambda each: float(each.log_likelihood().nan_to_num(-math.inf)))


def _minimise(loss: Callable[[], Tensor], free: list[Tensor]) -> None:
    optimizer = torch.optim.LBFGS(
        free, max_iter=_STEPS, tolerance_change=1e-6, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := loss()).backward(inputs=free)
        return value.detach().nan_to_num(1e30, 1e30)

    optimizer.step(closure)
