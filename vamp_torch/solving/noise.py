"""The level of Gaussian noise under an image prior, by generalised cross-validation.

Such a prior has no evidence to tune by. And a noise level that only has to agree with its own
residual can settle on calling every detail noise, or sink to nothing. So the level comes down from
the top in steps, for as long as each measurement is then better predicted from the others.
"""

import math
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..engine.steppers import FixedDamping
from ..messages import Measurements, Messages, bounded
from ..operators.base import Operator
from ..operators.basis import DCTBasis
from ..operators.blocks import Blocks
from ..operators.matrix_free import with_rows
from ..rules.updates import FIRST_SLACK
from ..support.random import draw_like, seeded
from ..support.special import abs2
from ..tuning.silence import empty_rows
from .methods import METHODS, Method
from .models import Model

_FIRST_SHARE = 0.5  # Of the energy that a flat image leaves in y.
_LEAST_STEP, _MOST_STEP, _MOST_STEPS = 1.6, 10.0, 24  # As factors on the noise variance.
_ROUGH_TOLERANCE = 5e-3
_ENOUGH_ENTRIES = 2**17
_FIRST_ITERATIONS = 8  # The strong smoothing of the first run must fill the holes of a mask.
_STRICTNESS = 1.12  # Plain cross-validation, with 1, lets a very noisy image keep its noise.
_CLEAR = 1.05  # A smaller factor in the score can come from a run that has not settled.
# Where the score is flat, powers of the mismatch favour a level that agrees with its residual.
_POWER_IF_LOW, _POWER_IF_HIGH = 0.3, 0.15
_FAR = 2.0
_LEAST_FREE, _LITTLE_FREE = 0.02, 0.27  # Shares of the measurements that the fit leaves free.
_CAUTION = 100.0  # The factor by which less noise is assumed than was found, if it is in doubt.
_FINEST_SHARE, _LEAST_FINEST = 1 / 24, 32  # How many of the highest frequencies bound the noise.
# That bound is as uncertain as it is on white noise. Under a blur it says nothing.
_PROBES, _DEVIATIONS, _MOST_DEVIATION, _LEAST_MARGIN = 16, 3.0, 0.4, 1.3


class Noise(NamedTuple):
    """What was found for each signal. `assumed` is the variance to run with, from `start`."""

    variance: Tensor
    assumed: Tensor
    start: Messages | None
    iterations: Tensor


class _Trial(NamedTuple):
    score: Tensor  # The squared error of predicting a measurement from the others.
    level: Tensor
    implied: Tensor  # The level that the residual speaks for.
    gamma2: Tensor
    messages: Messages


class _LinearStep(NamedTuple):
    """What the spectrum says of the linear step, at any noise level and precision γ₂ on x."""

    operator: Operator
    empty: Tensor  # The share of rows that measure nothing.
    least: Tensor  # The prior's own precision.

    def _odds(self, gamma2: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        return self.operator.odds(*self.operator.spectrum(), bounded(gamma2 * noise_var))

    def free_share(self, gamma2: Tensor, noise_var: Tensor) -> Tensor:
        """1 - β₂, over the rows that are not empty."""
        return (1 / (1 + 1 / self._odds(gamma2, noise_var)[1]) - self.empty) / (1 - self.empty)

    def restarted(self, messages: Messages, gamma2: Tensor, noise_var: Tensor) -> Messages:
        gamma = bounded(gamma2 * self._odds(gamma2, noise_var)[0])
        return messages._replace(gamma=gamma.maximum(self.least))


def search_noise(method: Method, model: Model, operator: Operator, data: Measurements) -> Noise:
    if (stand_in := model.prior.stand_in()) is not model.prior:
        return _by_stand_in(method, model.untuned(stand_in, model.channel), operator, data)
    mean, variance = model.prior.moments(data.y.new_zeros(len(data.y), operator.shape[-1]))
    flat, least = operator(mean), bounded(1 / operator.entry_precision(variance[:, :1]))
    linear = _LinearStep(operator, empty_rows(operator, data).to(least).mean(-1, True), least)
    (_, level, implied, gamma2, start), iterations = _descend(
        method, model, linear, data, mean, flat
    )
    # The weak directions of a blur or a scan stay free at any level, and so measure the noise.
    free = linear.free_share(gamma2, level)
    is_measured = linear.free_share(gamma2, level / _CAUTION) > 3 * free / _CAUTION
    level = assumed = bounded(implied.minimum(level).where(is_measured, level))
    if not is_measured.all():
        # With none, a texture as fine as the pixels passes for noise, which can cost 30 dB. So less
        # noise is assumed where smoothing could gain little, or where the level cannot be noise.
        shape = getattr(model.prior, "shape", mean.shape[-1:])
        ceiling, margin = _ceiling(operator, data.y - flat, shape)
        is_texture = ~is_measured & (implied > margin * ceiling)
        level = bounded(ceiling.where(is_texture, level))
        assumed = (level / _CAUTION).where(is_texture | ~is_measured & (free < _LITTLE_FREE), level)
    return Noise(level, assumed, linear.restarted(start, gamma2, assumed), iterations)


def _by_stand_in(method: Method, model: Model, operator: Operator, data: Measurements) -> Noise:
    """The search with a quick prior. Of a large image in blocks, the middle tells enough."""
    quick = METHODS["admm"]._replace(stepper=FixedDamping, shows_progress=method.shows_progress)
    if method.update == quick.update:
        return search_noise(quick, model, operator, data)
    y, mask, prior = data.y, data.mask, cast(Any, model.prior)
    if isinstance(operator, Blocks) and operator.signal_shape == prior.shape:
        operator, rows = operator.middle(_ENOUGH_ENTRIES)
        y, mask = y[:, rows], None if mask is None else mask.expand(y.shape)[:, rows]
        prior.shape = operator.signal_shape
    if mask is not None:
        shown = mask.expand(y.shape).all(0)
        model, operator, y = model.unmasked(), with_rows(operator, shown), y * shown
    return search_noise(quick, model, operator, Measurements(y))._replace(start=None)


def _descend(
    method: Method,
    model: Model,
    linear: _LinearStep,
    data: Measurements,
    mean: Tensor,
    flat: Tensor,
) -> tuple[_Trial, Tensor]:
    """The best trial on the way down from the flat image `mean`, and the iterations spent."""
    operator, empty, least = linear
    rows, columns = operator.shape

    def energy_left(z: Tensor) -> Tensor:
        return abs2(data.y - z).mean(-1, keepdim=True) / (1 - empty)

    level = bounded(_FIRST_SHARE * energy_left(flat))
    start = Messages(mean, least / FIRST_SLACK, flat, 1 / level)
    best = _Trial(torch.full_like(level, math.inf), level, level, least, start)
    is_falling = torch.ones_like(level, dtype=torch.bool)
    iterations = torch.zeros_like(level[:, 0], dtype=torch.long)
    for step in range(_MOST_STEPS):
        # The early levels are far off, and only the later ones repay a longer run.
        count = min(method.iterations, 4 + 3 * step if step else _FIRST_ITERATIONS)
        brief = method._replace(iterations=count, tol=max(method.tol, _ROUGH_TOLERANCE))
        post, _ = brief.infer(model.with_noise(level).untuned(), operator, data, start)
        iterations = iterations + post.iterations * is_falling[:, 0]
        alpha = operator.entry_precision(post.messages.gamma) * post.variance[:, :1]
        alpha = alpha.clamp(1e-6, 1 - 1e-6)
        gamma2 = post.messages.gamma * (1 - alpha) / alpha
        free = linear.free_share(gamma2, level)
        implied = energy_left(operator(post.mean)) / free
        mismatch = (implied / level) ** _POWER_IF_LOW, (level / implied) ** _POWER_IF_HIGH
        score = implied / free**_STRICTNESS * torch.maximum(*mismatch)
        # After a long step the run lags, and scores worse. A far smaller residual overrules that.
        score = score.where(implied > level / _FAR, score.minimum(best.score / _CLEAR))
        is_falling = is_falling & (free > _LEAST_FREE) & (score < _CLEAR * best.score)
        if not is_falling.any():
            break
        # Where x is underdetermined the score can drift down with no gain, so ties stay above.
        is_in_doubt = (implied > level) & (rows * (1 - empty) < columns)
        is_best = is_falling & (score * torch.where(is_in_doubt, _CLEAR, 1.0) < best.score)
        trial = _Trial(score, level, implied, gamma2, post.messages)
        best = tree_map(partial(torch.where, is_best), trial, best)
        level = implied.clamp(level / _MOST_STEP, level / _LEAST_STEP).where(is_falling, level)
        start = linear.restarted(post.messages, gamma2, level)
    return best, iterations


def _ceiling(operator: Operator, y: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The white noise that would explain all of Aᴴ y's finest detail, and the doubt as a factor."""
    ramps = (torch.arange(size, device=y.device) / size for size in shape)
    frequencies = torch.stack(torch.meshgrid(*ramps, indexing="ij")).sum(0).flatten()
    count = max(round(_FINEST_SHARE * len(frequencies)), min(_LEAST_FINEST, len(frequencies)))
    finest, basis = frequencies.topk(count).indices, DCTBasis(shape).to(y.device, y.real.dtype)

    def log_energy(values: Tensor) -> Tensor:
        return abs2(basis.adjoint(operator.adjoint(values))[:, finest]).mean(-1, True).log()

    white = log_energy(draw_like(torch.randn, y[:1].expand(_PROBES, -1), seeded()))
    doubt = white.std().where(white.std() < _MOST_DEVIATION, math.inf)
    return (log_energy(y) - white.mean()).exp(), _LEAST_MARGIN * (_DEVIATIONS * doubt).exp()
