"""Adaptive steps for convex MAP problems, on any matrix.

With γ₁ = γ₂ and τ₁ = τ₂ fixed, damped VAMP is Douglas-Rachford splitting, which converges to the
optimum for any matrix and any precisions. The precisions are its step sizes. They are updated
towards VAMP's values only between epochs, which grow longer, so convergence is kept. Within an
epoch, Anderson acceleration makes up for bad conditioning.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Messages, bounded
from ..operators.base import Operator
from ..support.floats import exact_product
from .change import change_in
from .loop import Iteration, Problem
from .steppers import InPlaceOfLayer

_WEIGHT = 0.7  # The relaxation of each Douglas-Rachford step; any value below 1 converges.
_MEMORY = 30  # How many past steps Anderson acceleration combines; each costs two vectors.
_UNINFORMED = 2  # This many plain VAMP iterations replace the start's arbitrary precisions.
_WARM_UP = 20  # Until then the precisions move in every iteration, as they do in VAMP.
_EPOCH_GROWTH, _LEAST_EPOCH = 1.3, 10  # Each change of the precisions clears Anderson's history.
_STEP_SIZE_FACTORS = 0.03, 30  # The bounds on one change, against an α that is next to 0 or 1.


class _Epoch(NamedTuple):
    change: Tensor | None
    end: int
    anderson: "_Anderson"


class Splitting(InPlaceOfLayer):
    def init(self, start: Messages, problem: Problem) -> _Epoch:
        return _Epoch(None, 0, _Anderson())

    def adapt(self, now: Iteration, messages: Messages, state: _Epoch) -> tuple[Messages, Any]:
        count, layer, (_, _, operator, data) = now.number + 1, now.layer, now.problem
        denoised = layer.denoise(layer.denoise_x(messages, operator), messages, data, operator)
        if count <= _UNINFORMED:
            fresh = layer.couple(denoised, operator)
            return fresh, state._replace(change=change_in(now, fresh, messages))
        r, gamma, p, tau = messages
        reflected = _with_precisions(denoised, messages, gamma, tau)
        coupled = layer.couple(reflected, operator)
        fresh = _with_precisions(coupled, reflected, gamma, tau)

        # The iteration is non-expansive in the norm γ ‖r‖² + τ ‖p‖², so scale to that.
        r_unit = operator.entry_precision(gamma).sqrt()
        point = torch.cat([r * r_unit, p * tau.sqrt()], -1)
        residual = torch.cat([fresh.r * r_unit, fresh.p * tau.sqrt()], -1) - point
        state = state._replace(change=change_in(now, fresh, messages))
        if count < state.end:
            # An extrapolation is checked by the next step, so an epoch's last step has none.
            extrapolate = count < state.end - 1
            point = state.anderson.next(point + _WEIGHT * residual, residual, extrapolate)
            r, p = point.tensor_split([r.shape[-1]], -1)
            return Messages(r / r_unit, gamma, p / tau.sqrt(), tau), state

        end = 0 if count < _WARM_UP else round(_EPOCH_GROWTH * count) + _LEAST_EPOCH
        least = gamma * _least_odds(operator) if layer.prior.is_map else 0 * gamma
        gamma = _towards(gamma, torch.maximum(denoised.gamma, least), coupled.gamma)
        tau = _towards(tau, denoised.tau, coupled.tau)
        kept = _with_precisions(messages, denoised, gamma, tau)
        fresh = _with_precisions(coupled, reflected, gamma, tau)
        fresh = Messages(kept.r.lerp(fresh.r, 0.5), gamma, kept.p.lerp(fresh.p, 0.5), tau)
        return fresh, _Epoch(state.change, end, _Anderson())

    def narrowed(self, state: _Epoch, problem: Problem, kept: Tensor) -> tuple[Any, Problem]:
        state.anderson.narrow(kept)
        return super().narrowed(state, problem, kept)


def _towards(held: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The geometric mean of the two halves' precisions, kept near the held one."""
    return bounded(held * ((first / held) * (second / held)).sqrt().clamp(*_STEP_SIZE_FACTORS))


def _least_odds(operator: Operator) -> Tensor:
    """The least (1 - α₁) / α₁ at an L1 optimum, where α₁ = non-zeros / N ≤ rank(A) / N."""
    squares, counts = operator.spectrum()
    rank = ((squares > 0) * (1.0 if counts is None else counts)).sum(-1, keepdim=True)
    return (operator.shape[-1] - rank + 0.5) / (rank - 0.5)


def _with_precisions(given: Messages, other: Messages, gamma: Tensor, tau: Tensor) -> Messages:
    """The given messages, rewritten with the precisions gamma and tau.

    Two messages (r, γ) and (r', γ') define an estimate x̂ = (γ r + γ' r') / (γ + γ') and a dual
    variable γ (r - x̂). The new mean is x̂ + dual / gamma, which keeps both.
    """

    def moved(mean: Tensor, own: Tensor, other_mean: Tensor, others: Tensor, new: Tensor) -> Tensor:
        share = own / (own + others)
        estimate = others / (own + others) * other_mean + share * mean
        return estimate + (mean - other_mean) * (share * others / new)

    r = moved(given.r, given.gamma, other.r, other.gamma, gamma)
    return Messages(r, gamma, moved(given.p, given.tau, other.p, other.tau, tau), tau)


class _Anderson:
    """Anderson acceleration. A step that raises the residual is undone, and the history cleared.

    The history is far larger than the messages, so each step reads each half of it only once.
    """

    def __init__(self) -> None:
        self.last: tuple[Tensor, Tensor] | None = None
        self.count = 0

    def _begin(self, like: Tensor) -> None:
        self.moves, self.changes = like.new_empty(2, *like.shape[:-1], _MEMORY, like.shape[-1])
        self.gram = like.real.new_zeros(*like.shape[:-1], _MEMORY, _MEMORY)
        self.ridge = torch.zeros_like(self.gram[..., 0])  # 0 marks a slot that is not in use.
        self.extrapolated = torch.zeros_like(like[..., :1], dtype=torch.bool)

    def next(self, plain: Tensor, residual: Tensor, extrapolate: bool) -> Tensor:
        if self.last is None:
            self.last = plain, residual
            self._begin(plain)
            return plain
        info, (last_plain, last_residual) = torch.finfo(plain.dtype), self.last
        slot, self.count = self.count % _MEMORY, self.count + 1
        used, change = min(self.count, _MEMORY), residual - last_residual
        length = _norm(change).clamp_min(info.tiny)
        move = torch.div(plain - last_plain, length, out=self.moves[..., slot, :])
        change = torch.div(change, length, out=self.changes[..., slot, :])
        products = (
            exact_product(
                torch.stack([change, residual], -2).conj(), self.changes[..., :used, :].mT
            )
        ).real
        self.gram[..., slot, :used] = self.gram[..., :used, slot] = products[..., 0, :]
        # The ridge grows with ‖Δx‖² / ‖Δresidual‖², since a tiny Δresidual is mostly rounding.
        self.ridge[..., slot] = 1000 * info.eps * (1 + _norm(move)[..., 0] ** 2)

        undo = self.extrapolated & ~(_norm(residual) <= _norm(last_residual))
        plain, residual = last_plain.where(undo, plain), last_residual.where(undo, residual)
        self.ridge.masked_fill_(undo, 0)
        self.last, self.extrapolated = (plain, residual), ~undo
        if not extrapolate:
            return plain
        ridge = self.ridge[..., :used]
        live = ridge > 0
        gram = self.gram[..., :used, :used].where(live.unsqueeze(-1) & live.unsqueeze(-2), 0)
        gram, overlap = gram + ridge.where(live, 1).diag_embed(), products[..., 1, :].where(live, 0)
        weights = torch.linalg.solve_ex(gram, overlap.unsqueeze(-1))[0].nan_to_num(0.0, 0.0, 0.0)
        shift = (weights.mT.to(plain.dtype) @ self.moves[..., :used, :]).squeeze(-2)
        return plain - shift.nan_to_num(0.0)

    def narrow(self, kept: Tensor) -> None:
        if self.last is not None:
            self.last = self.last[0][kept], self.last[1][kept]
            self.gram, self.ridge = self.gram[kept], self.ridge[kept]
            self.extrapolated, used = self.extrapolated[kept], min(self.count, _MEMORY)
            # Only the slots in use move, and they move within their own memory.
            for history in (self.moves, self.changes):
                history[: len(kept), :used] = history[:, :used].index_select(0, kept)
            self.moves, self.changes = self.moves[: len(kept)], self.changes[: len(kept)]


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)
