"""Regression on a table, with nothing to cross-validate.

The columns of real tables are correlated, and the evidence then seldom tells how sparse x is. So
ridge regression finds the total variance of x, and the noise. Sparser priors of that same variance
follow while they do no worse, and the predictions are averaged.
"""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..engine.steppers import FixedDamping
from ..messages import extrinsic
from ..operators.cholesky import work_of
from ..operators.sparse import as_coordinates
from ..priors.base import Prior
from ..results import ConvergenceWarning
from ..solving.answer import Answer
from ..solving.design import Design
from ..solving.methods import METHODS, Method
from ..solving.models import Model
from ..solving.pipeline import answer_for
from ..solving.plan import Stage
from ..solving.scaling import values_of
from ..solving.scores import SETTLED
from . import ridge
from .coefficients import prior_for, spike_and_slab
from .linear import Linear
from .prediction import Predictor
from .ridge import LEAST_NOISE, LIKELIHOODS, NOISE_OF_LABELS, Ridge, left_out
from .weighted import channel_for

# The sparser priors expect min(M, N) over these many large entries.
_SPARSITIES = 3, 12, 48
# For labels on a huge table, the variances of z to try, over that of the noise.
_SIGNAL_VARIANCES = 0.03, 0.2, 1.0, 4.0, 16.0, 64.0, 256.0
_START = {
    "awgn": {"noise_var": 0.1},
    "outliers": {"noise_var": 0.1, "outlier_var": 10.0, "outlier_prob": 0.05},
}
_MOST_FACTORISED = 5000  # Rows or columns, whichever are fewer. Beyond it, VAMP fits ridge too.
_MOST_ENTRIES_FOR_AN_SVD = 2**21  # Of a sparse table. Up to here, that beats conjugate gradients.
_MOST_ENTRY_WORK = 2**33  # About a second an iteration. Beyond it the precisions are shared.
# Predictions settle long before the messages do.
_ENTRY = METHODS["entry"]._replace(iterations=25, tol=0.02)
_SHARED, _ROUGH = METHODS["vamp"], METHODS["vamp"]._replace(iterations=25, tol=0.01)
_TALL_RATIO = 4  # Rows for a column. From here on, y's messages hardly depend on the prior.
# The evidence of a real table is overconfident, since no prior here is its true one. So each fit is
# weighed by exp(evidence / this), and a few nats either way leave the weights nearly equal.
_NATS_OF_DOUBT = 4.0
_WORSE, _DECISIVE = -0.25, 10.0  # In nats: to go no sparser; and to tune a spike and slab as well.
# Ridge can miss a handful of effects, so sparse priors get at least this share of y's variance, or
# for labels this multiple of the noise.
_LEAST_SHARE, _LEAST_SIGNAL = 0.25, 4.0
_SLACK = 2.0  # In nats: how much worse than the intercept alone a sound fit may explain its own y.


class Member(NamedTuple):
    """The fit under one prior. `left_out` is each row's z, predicted from the other rows."""

    predictor: Predictor
    variance: Tensor
    left_out: tuple[Tensor, Tensor]
    noise: dict[str, float]
    evidence: float


class Table:
    """A matrix with scaled columns, which is prepared once for all priors and targets."""

    def __init__(
        self, X: Any, channel: str, weights: np.ndarray, is_flat: np.ndarray, has_intercept: bool
    ) -> None:
        self.X, self.channel, self.has_intercept = X, channel, has_intercept
        self.linear, self.row_weights = Linear(X, is_flat, has_intercept), weights
        self.weights = None if (weights == 1).all() else torch.from_numpy(weights)
        self.is_flat, self.shrunk = torch.from_numpy(is_flat), self.linear.shrunk_count
        self.is_sparse, self.is_huge = scipy.sparse.issparse(X), min(X.shape) > _MOST_FACTORISED
        self.takes_entry = not self.is_sparse and work_of(X.shape) <= _MOST_ENTRY_WORK
        # A label's weight counts rows, of which leaving out one leaves the others in.
        counts = np.maximum(weights, 1) if channel in NOISE_OF_LABELS else np.ones(len(weights))
        self.one_row = torch.from_numpy(1 / counts)
        self.is_tall = counts.sum() >= _TALL_RATIO * X.shape[1] and not self.is_huge

    @cached_property
    def A(self) -> Tensor:
        if self.is_sparse and np.prod(self.X.shape) > _MOST_ENTRIES_FOR_AN_SVD:
            return as_coordinates(self.X)
        return torch.from_numpy(self.X.toarray() if self.is_sparse else self.X)

    def ridge(self, y: np.ndarray) -> Ridge:
        """The variance of an entry of x, the noise, and the Gaussians that stand for the rows."""
        if self.is_huge or self.channel == "outliers":
            return self._ridge_by_messages(torch.from_numpy(y))
        if self.channel == "awgn":
            return ridge.of_values(self.linear, y, self.row_weights)
        return ridge.of_counts_or_labels(self.linear, self.channel, y, self.row_weights)

    def fit(self, y: np.ndarray, found: Ridge) -> list[tuple[float, Member]]:
        """The fits whose predictions are to be averaged, each with its weight."""
        if self.is_tall:
            members = list(self._through_gram(y, found))
        else:
            members = list(self._members(torch.from_numpy(y), found.var, found.noise))
            if not (self.takes_entry or self.is_huge):  # Shared precisions only come near to it.
                members[0] = self._exact(found)
        members = self._sound(members, y, found)
        evidence = torch.tensor([member.evidence for member in members], dtype=torch.float64)
        return list(zip((evidence / _NATS_OF_DOUBT).softmax(0).tolist(), members, strict=True))

    def _sound(self, members: list[Member], y: np.ndarray, found: Ridge) -> list[Member]:
        """Those that explain y no worse than the intercept alone. A posterior mean always does."""
        level = np.average(y, weights=self.row_weights) * self.has_intercept
        if self.channel in LIKELIHOODS:
            level = ridge.level_of(self.channel, y, self.row_weights) * self.has_intercept

        def explained(z: np.ndarray) -> float:
            if self.channel in LIKELIHOODS:
                return self.row_weights @ LIKELIHOODS[self.channel](z, y)[0]
            # A fit that ignores outliers need not have the least squares, so errors count in logs.
            losses = (y - z) ** 2 if self.channel == "awgn" else np.log1p((y - z) ** 2)
            return -self.row_weights @ losses / 2

        def is_sound(member: Member) -> bool:
            z = self.X @ member.predictor.mean.numpy() + float(member.predictor.intercept)
            is_finite = all(each.isfinite().all() for each in (member.variance, *member.left_out))
            return is_finite and explained(z) >= explained(np.full(len(y), level)) - _SLACK

        if sound := list(filter(is_sound, members)):
            return sound
        if not self.is_huge and is_sound(exact := self._exact(found)):
            return [exact]
        warnings.warn(
            "No fit explained y as well as the intercept alone does, so all coefficients are left "
            "at 0. Try another channel, or check X and y for wild values.",
            ConvergenceWarning,
            stacklevel=5,
        )
        zeros, at = torch.zeros(self.X.shape[1], dtype=torch.float64), torch.tensor(float(level))
        predictor = Predictor(zeros, zeros, at.double(), 0 * at, zeros, zeros[None], 1.0)
        noise = {name: float(np.var(y)) for name in found.noise if name == "noise_var"}
        return [Member(predictor, zeros + found.var, predictor(self.X), noise, 0.0)]

    def _exact(self, found: Ridge) -> Member:
        fit = self.linear.fit(found.var, found.p, found.tau)
        moments = map(torch.from_numpy, (fit.z, fit.z_variance(), found.p, found.tau))
        unseen = left_out(*moments, self.one_row)  # type: ignore[call-arg]
        return Member(fit.predictor(), torch.from_numpy(fit.variance()), unseen, found.noise, 0.0)

    def _model(self, prior: Prior, noise: dict[str, float], tuned: list[str]) -> Model:
        model = Model(prior, channel_for(self.channel, self.weights, **noise), None, None)
        model.tuned = tuned
        model.to(self.A.device, self.A.dtype)
        return model

    @cached_property
    def _design(self) -> Design:
        """For a model with nothing tuned, `Design` leaves the columns' scaling as it was chosen."""
        model = self._model(prior_for(1.0, 1, self.is_flat), _START.get(self.channel, {}), [])
        return Design(self.A, model, self.has_intercept, self.A.dtype)

    def _run(
        self, y: Tensor, prior: Prior, noise: dict[str, float], method: Method, tuned: list[str]
    ) -> Answer:
        return answer_for(self._design, self._model(prior, noise, tuned), [Stage(method)], y[None])

    def _ridge_by_messages(self, y: Tensor) -> Ridge:
        """For a table too large to factorise, and for outliers, whose likelihood is not concave."""
        noise = _START.get(self.channel, {})
        if self.channel in NOISE_OF_LABELS:
            tried = y.new_tensor(_SIGNAL_VARIANCES) * NOISE_OF_LABELS[self.channel] / self.shrunk
            answer = self._run(y, prior_for(tried[:, None], 1, self.is_flat), {}, _ROUGH, [])
            answer = answer.rows(best := answer.scores.fit.argmax()[None])
            var = float(tried[best])
        else:
            tuned = ["prior.var", *(f"channel.{name}" for name in noise)]
            answer = self._run(y, prior_for(1.0, 1, self.is_flat), noise, _SHARED, tuned)
            if self.takes_entry and (self.is_flat.any() or not answer.converged):
                answer = self._run(y, prior_for(1.0, 1, self.is_flat), noise, _ENTRY, tuned)
            var, noise = float(answer.parameters["prior.var"]), noise | _noise_in(answer.parameters)
        p, tau = (each.numpy() for each in self._sites(y, noise, answer))
        score = float(answer.scores.fit) * len(y)
        return Ridge(var, noise, p, tau, score, score)

    def _members(
        self, y: Tensor, var: float, noise: dict[str, float], is_reduced: bool = False
    ) -> Iterator[Member]:
        """Ridge, and then sparser fits. `noise` is what ridge found.

        If the table `is_reduced` to its Gram matrix, its noise is known, and its rows are no real
        ones.
        """
        method = _ENTRY if self.takes_entry else _ROUGH if self.A.is_sparse else _SHARED
        is_exact = self.takes_entry and self.channel == "awgn"  # Then one undamped step is enough.
        once, prior = (
            method._replace(stepper=FixedDamping, iterations=2),
            prior_for(var, 1, self.is_flat),
        )
        dense = self._run(y, prior, noise, once if is_exact else method, [])
        yield self._member(y, prior, noise, dense, 0.0)
        if not (is_exact or dense.change < SETTLED):  # No evidence could be compared with its own.
            return
        if self.channel in NOISE_OF_LABELS:
            var = max(var, _LEAST_SIGNAL * NOISE_OF_LABELS[self.channel] / self.shrunk)
        elif noise and not is_reduced and not self.is_flat.any():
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
            if answer.change < SETTLED and not answer.scores.misses_y:
                lead = float(answer.scores.evidence - dense.scores.evidence)
            elif answer.scores.misses_y or is_reduced or not answer.scores.fit >= dense.scores.fit:
                break
            yield self._member(y, prior, noise, answer, lead)
            best = max(best, (lead, rate))
            if lead - before < _WORSE or not answer.change < SETTLED:
                break
        if best[0] > _DECISIVE:
            prior = spike_and_slab(var, best[1], self.is_flat)
            tuned = ["prior.rate", "prior.var", *(f"channel.{k}" for k in noise if not is_reduced)]
            answer = self._run(y, prior, noise, method._replace(tol=METHODS["entry"].tol), tuned)
            if answer.change < SETTLED and not answer.scores.misses_y:
                prior.rate, prior.var = (answer.parameters[label][0] for label in tuned[:2])
                lead = float(answer.scores.evidence - dense.scores.evidence)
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
        p, tau = self._sites(y, noise, answer)
        if self.takes_entry:
            on_x = prior.to(y.device, y.dtype).estimate_entries(answer.r[0], answer.gamma[0])
            gamma = extrinsic(on_x, answer.gamma[0])[1]
            predictor = Predictor.of(self.A, mean, level, gamma, tau, self.has_intercept)
        else:  # The entries of x are then taken to be independent.
            centre = torch.from_numpy(self.linear.centre(tau.numpy()))
            at_centre = centre, level + centre @ mean, self.has_intercept / tau.sum()
            predictor = Predictor(mean, *at_centre, variance, mean.new_zeros(0, len(mean)), 1.0)
        others = (1 - self.one_row) * tau
        total = answer.tau[0] + others
        unseen = answer.p[0] + (p - answer.p[0]) * others / total, 1 / total
        return Member(predictor, variance, unseen, noise, evidence)

    def _through_gram(self, y: np.ndarray, found: Ridge) -> Iterator[Member]:
        """The rows' Gaussians are replaced by N rows that say the same."""
        yield (exact := self._exact(found))
        # Under Gaussian noise, these are the weights for which the Gram matrix is already known.
        noise_var = found.noise["noise_var"] if self.channel == "awgn" else 1.0
        weights = self.row_weights if self.channel == "awgn" else found.tau
        squares, V = np.linalg.eigh(self.linear.gram(weights))
        is_there = squares > squares[-1] * len(squares) * np.finfo(float).eps
        roots, V, level = np.sqrt(squares[is_there]), V[:, is_there], float(exact.predictor.level)
        short = torch.from_numpy((weights * (found.p - level)) @ self.X @ V / roots)
        table = Table((V * roots).T.copy(), "awgn", np.ones(len(roots)), self.linear.is_flat, False)
        p, tau = torch.from_numpy(found.p), torch.from_numpy(found.tau)
        # The variances of z cost a Gram matrix, so each prior rescales those of ridge.
        spread = 1 / (1 / exact.left_out[1] + self.one_row * tau)

        def z_of(predictor: Predictor) -> Tensor:
            return torch.from_numpy(self.X @ predictor.mean.numpy()) + predictor.intercept

        def overlooked(z: Tensor) -> float:
            """The log-likelihood less that of its Gaussians, which hold only near ridge's z."""
            if self.channel not in LIKELIHOODS:
                return 0.0
            true = self.row_weights @ LIKELIHOODS[self.channel](z.numpy(), y)[0]
            return true + float(tau @ (z - p) ** 2) / 2

        _, *sparser = table._members(short, found.var, {"noise_var": noise_var}, is_reduced=True)
        for member in sparser:
            _, centre, at_centre, its_variance, *_ = exact.predictor
            predictor = member.predictor._replace(
                centre=centre, level=at_centre, level_variance=its_variance
            )
            total = member.predictor(table.X)[1].sum() / noise_var + self.has_intercept
            z = z_of(predictor)
            evidence = member.evidence + overlooked(z) - overlooked(z_of(exact.predictor))
            unseen = left_out(
                z, spread * (total / (tau @ spread)).clamp_max(1), p, tau, self.one_row
            )
            yield Member(predictor, member.variance, unseen, found.noise, evidence)


def _noise_in(parameters: dict[str, Tensor]) -> dict[str, float]:
    return {
        label.removeprefix("channel."): max(float(value), LEAST_NOISE)
        for label, value in parameters.items()
        if label.startswith("channel.")
    }
