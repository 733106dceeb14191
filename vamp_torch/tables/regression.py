"""Regression on a table, with nothing to cross-validate.

The columns of real tables are correlated, and the evidence then seldom tells how sparse x is. So
ridge regression finds the total variance of x, and the noise. Sparser priors of that same variance
follow while they do no worse, and the predictions are averaged.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import extrinsic
from ..operators.cholesky import work_of
from ..priors.base import Prior
from ..running.inputs import checked_measurements
from ..running.steppers import FixedDamping
from ..solving.answer import Answer
from ..solving.design import Design
from ..solving.methods import METHODS, Method
from ..solving.models import Model
from ..solving.plan import Stage, follow
from ..solving.scaling import values_of
from ..solving.scores import SETTLED
from .coefficients import prior_for, spike_and_slab
from .prediction import Predictor
from .weighted import channel_for

# The sparser priors expect min(M, N) over these many large entries.
_SPARSITIES = 3, 12, 48
# For labels, the variances of z to try, over that of the noise: from chance to all but separable.
_SIGNAL_VARIANCES = 0.03, 0.2, 1.0, 4.0, 16.0, 64.0, 256.0
_NOISE_OF_LABELS = {"probit": 1.0, "logistic": 3.3}
_START = {
    "awgn": {"noise_var": 0.1},
    "outliers": {"noise_var": 0.1, "outlier_var": 10.0, "outlier_prob": 0.05},
}
_LEAST_NOISE = 1e-10  # Of the variance of y. The Cholesky factorisation resolves no less.
_MOST_ENTRY_WORK = 2**33  # About a second an iteration. Beyond it the precisions are shared.
# Predictions settle long before the messages do.
_ENTRY = METHODS["entry"]._replace(iterations=25, tol=0.02)
_SHARED, _ROUGH = METHODS["vamp"], METHODS["vamp"]._replace(iterations=25, tol=0.01)
_TALL_RATIO, _TALL_ROWS = 4, 2000  # From here on, y's messages hardly depend on the prior.
# The evidence of a real table is overconfident, since no prior here is its true one. So each fit is
# weighed by exp(evidence / this), and a few nats either way leave the weights nearly equal.
_NATS_OF_DOUBT = 4.0
_WORSE, _DECISIVE = -0.25, 10.0  # In nats: to go no sparser; and to tune a spike and slab as well.
# Ridge can miss a handful of effects, so sparse priors get at least this share of y's variance, or
# for labels this multiple of the noise.
_LEAST_SHARE, _LEAST_SIGNAL = 0.25, 4.0


class Member(NamedTuple):
    """The fit under one prior. `left_out` is each row's z, predicted from the other rows."""

    predictor: Predictor
    variance: Tensor
    left_out: tuple[Tensor, Tensor]
    noise: dict[str, float]
    evidence: float


class Table:
    """A matrix with standardised columns, which is factorised once for all priors and targets."""

    def __init__(
        self, A: Tensor, channel: str, weights: Tensor | None, is_flat: Tensor, has_intercept: bool
    ) -> None:
        self.A, self.channel, self.weights = A, channel, weights
        self.is_flat, self.has_intercept = is_flat, has_intercept
        self.takes_entry = not A.is_sparse and work_of(A.shape) <= _MOST_ENTRY_WORK
        self.shrunk = max(1, int((~is_flat).sum()))
        self._design: Design | None = None

    def fit(self, y: Tensor) -> list[tuple[float, Member]]:
        """The fits whose predictions are to be averaged, each with its weight."""
        rows, columns = self.A.shape
        is_tall = not self.A.is_sparse and rows >= max(_TALL_RATIO * columns, _TALL_ROWS)
        members = list(self._through_gram(y) if is_tall else self._members(y, *self._ridge(y)))
        evidence = y.new_tensor([member.evidence for member in members])
        return list(zip((evidence / _NATS_OF_DOUBT).softmax(0).tolist(), members, strict=True))

    def _run(
        self, y: Tensor, prior: Prior, noise: dict[str, float], method: Method, tuned: list[str]
    ) -> Answer:
        model = Model(prior, channel_for(self.channel, self.weights, **noise), None, None)
        model.tuned = tuned
        model.to(self.A.device, self.A.dtype)
        self._design = design = self._design or Design(self.A, model, self.has_intercept, y.dtype)
        design.candidates = design.candidates[:1]
        data = checked_measurements(y[None], None, design.operator, model.channel, [model.prior])
        answer = follow([Stage(method)], design, model.scaled(design.operator, data), data)
        for transform in reversed(design.transforms):
            answer = transform.undo(answer)
        return answer

    def _ridge(
        self, y: Tensor, noise: dict[str, float] | None = None
    ) -> tuple[float, dict[str, float]]:
        """The variance of an entry of x, and the noise unless it is given."""
        if self.channel in _NOISE_OF_LABELS:
            # Near separation the evidence rises without end, so the left-out labels decide.
            tried = y.new_tensor(_SIGNAL_VARIANCES) * _NOISE_OF_LABELS[self.channel] / self.shrunk
            answer = self._run(y, prior_for(tried[:, None], 1, self.is_flat), {}, _ROUGH, [])
            return float(tried[answer.scores.fit.argmax()]), {}
        start = noise or _START.get(self.channel, {})
        tuned = ["prior.var", *(f"channel.{name}" for name in start if noise is None)]
        method = _ENTRY if self.takes_entry and self.is_flat.any() else _SHARED
        found = self._run(y, prior_for(1.0, 1, self.is_flat), start, method, tuned).parameters
        return float(found["prior.var"]), start | _noise_in(found)

    def _members(
        self, y: Tensor, var: float, noise: dict[str, float], tunes_noise: bool = True
    ) -> Iterator[Member]:
        """Ridge, and then sparser fits. `noise` is what ridge found."""
        method, prior = _ENTRY if self.takes_entry else _SHARED, prior_for(var, 1, self.is_flat)
        is_exact = self.takes_entry and self.channel == "awgn"  # Then one undamped step is enough.
        once = method._replace(stepper=FixedDamping, iterations=2)
        ridge = self._run(y, prior, noise, once if is_exact else method, [])
        yield self._member(y, prior, noise, ridge, 0.0)
        if self.channel in _NOISE_OF_LABELS:
            var = max(var, _LEAST_SIGNAL * _NOISE_OF_LABELS[self.channel] / self.shrunk)
        elif noise and tunes_noise and not self.is_flat.any():
            var = max(
                var, _LEAST_SHARE * float(y.var() * len(y) / values_of(self.A).square().sum())
            )
        counts = {max(1, min(len(y), self.shrunk) / sparsity) for sparsity in _SPARSITIES}
        lead, best = 0.0, (0.0, 1.0)
        for rate in sorted((c / self.shrunk for c in counts if c < self.shrunk), reverse=True):
            prior, before = prior_for(var, rate, self.is_flat), lead
            answer = self._run(y, prior, noise, method, [])
            # Among nearly equal columns a sparse prior swings between them. Its evidence then means
            # nothing, but its predictions count if the left-out rows bear them out.
            if answer.change < SETTLED:
                lead = float(answer.scores.evidence - ridge.scores.evidence)
            elif not answer.scores.fit >= ridge.scores.fit:
                break
            yield self._member(y, prior, noise, answer, lead)
            best = max(best, (lead, rate))
            if lead - before < _WORSE or not answer.change < SETTLED:
                break
        if best[0] > _DECISIVE:
            prior = spike_and_slab(var, best[1], self.is_flat)
            tuned = ["prior.rate", "prior.var", *(f"channel.{k}" for k in noise if tunes_noise)]
            answer = self._run(y, prior, noise, method._replace(tol=METHODS["entry"].tol), tuned)
            if answer.change < SETTLED:
                prior.rate, prior.var = (answer.parameters[label][0] for label in tuned[:2])
                lead = float(answer.scores.evidence - ridge.scores.evidence)
                yield self._member(y, prior, noise | _noise_in(answer.parameters), answer, lead)

    def _sites(self, y: Tensor, noise: dict[str, float], answer: Answer) -> tuple[Tensor, Tensor]:
        """The Gaussians that stand for the channel at each row: their means and precisions."""
        channel = channel_for(self.channel, self.weights, **noise).to(y.device, y.dtype)
        p, tau = answer.p[0], answer.tau[0]
        return extrinsic(channel.estimate_entries(p, tau, channel.prepare(y, None), None), tau)

    def _member(
        self, y: Tensor, prior: Prior, noise: dict[str, float], answer: Answer, evidence: float
    ) -> Member:
        mean, variance, level = answer.mean[0], answer.variance[0], answer.intercept[0, 0]
        tau = self._sites(y, noise, answer)[1]
        if self.takes_entry:
            on_x = prior.to(y.device, y.dtype).estimate_entries(answer.r[0], answer.gamma[0])
            gamma = extrinsic(on_x, answer.gamma[0])[1]
            predictor = Predictor.of(self.A, mean, level, gamma, tau, self.has_intercept)
        else:  # The entries of x are then taken to be independent.
            centre = (self.A.t() @ tau) / tau.sum() * self.has_intercept
            at_centre = centre, level + centre @ mean, self.has_intercept / tau.sum()
            predictor = Predictor(mean, *at_centre, variance, mean.new_zeros(0, len(mean)), 1.0)
        return Member(predictor, variance, (answer.p[0], 1 / answer.tau[0]), noise, evidence)

    def _through_gram(self, y: Tensor) -> Iterator[Member]:
        """The channel is replaced by its Gaussians once, and these by N rows that say the same."""
        noise, p, tau = {}, y, torch.ones_like(y) if self.weights is None else self.weights
        if self.channel != "awgn":
            noise = _START.get(self.channel, {})
            var = _SIGNAL_VARIANCES[-3] * _NOISE_OF_LABELS.get(self.channel, 1) / self.shrunk
            tuned = [f"channel.{name}" for name in noise]
            answer = self._run(y, prior_for(var, 1, self.is_flat), noise, _SHARED, tuned)
            noise = _noise_in(answer.parameters)
            p, tau = self._sites(y, noise, answer)
        centre, level = (tau @ each / tau.sum() * self.has_intercept for each in (self.A, p))
        weighted = (self.A - centre).mul_(tau.sqrt()[:, None])
        squares, V = torch.linalg.eigh(weighted.T @ weighted)
        is_there = squares > squares[-1] * len(squares) * torch.finfo(y.dtype).eps
        roots, V = squares[is_there].sqrt(), V[:, is_there]
        target = (p - level) * tau.sqrt()
        short = (target @ weighted) @ V / roots
        noise_var = 1.0
        if self.channel == "awgn":
            rest = (target - weighted @ (V @ (short / roots))).square().sum()
            noise_var = max(float(rest) / (len(y) - len(roots) - self.has_intercept), _LEAST_NOISE)
            noise, tau = {"noise_var": noise_var}, tau / noise_var
        table = Table((V * roots).T, "awgn", None, self.is_flat, False)
        ridge = table._ridge(short, {"noise_var": noise_var})
        spread = None
        for member in table._members(short, *ridge, tunes_noise=False):
            predictor = member.predictor._replace(
                centre=centre, level=level, level_variance=self.has_intercept / tau.sum()
            )
            # The variances of z cost a Gram matrix, so each prior rescales those of ridge.
            spread = predictor(self.A)[1] if spread is None else spread
            total = member.predictor(table.A)[1].sum() / noise_var + self.has_intercept
            z, z_variance = (
                self.A @ predictor.mean + predictor.intercept,
                spread * total / (tau @ spread),
            )
            unexplained = (1 - tau * z_variance).clamp_min(torch.finfo(y.dtype).eps)
            left_out = p + (z - p) / unexplained, z_variance / unexplained
            yield member._replace(predictor=predictor, left_out=left_out, noise=noise)


def _noise_in(parameters: dict[str, Tensor]) -> dict[str, float]:
    return {
        label.removeprefix("channel."): max(float(value), _LEAST_NOISE)
        for label, value in parameters.items()
        if label.startswith("channel.")
    }
