"""The message that the linear step sends back to the denoisers: the paper's, or ADMM's."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..messages import Estimate, Messages, blend, bounded, extrinsic, precision_ratio
from ..operators.base import Operator
from ..priors.base import Prior
from ..support.cpu import constant
from ..support.special import abs2
from .precisions import Precisions

# ADMM's step size is at least the paper's γ₁ over this, so that a vague start is soon left.
_MOST_LAG = 30
# On z, ADMM's form is several times slower than the paper's, so that is kept, with this damping.
_Z_DAMPING = 0.5

# The constants of the cautious steps were chosen on validation images of the restoration problems.
_DIVERGENCE_RANGE = 0.01, 0.95  # A probed α outside it would give a wild step size.
_DUAL_KEPT = 0.8  # The share of the dual variable that each iteration keeps.
_INERTIA = 0.25  # The weight of the old mean beside the new one, at equal step sizes.
_EXCESS_POWER = 0.75  # How strongly the steps answer to a noise level that is overstated.
_TOLERATED_EXCESS, _MOST_SHARPENING, _MOST_DATA_WEIGHT = 2, 4, 2

# With a prior that has no units, the step size moves this share of the way to its target, in logs.
# It starts where the noise is 8 times the most that the prior allows, which fills holes quickly.
_PACE, FIRST_SLACK = 0.15, 8.0**2
_FEW_STEPS = 5  # Of conjugate gradients. The next iteration starts where they end.
# The two estimates agree once their z differ by this share of the noise variance. Until then the
# step size grows, by up to 12% an iteration, and to at most this multiple of its least value.
_AGREEMENT, _GROWTH_POWER, _MOST_STIFFENING = 0.05, 0.1, 30

Extrinsics = Callable[[], Messages]  # The messages that the paper would send, if they are wanted.


class PaperUpdate:
    """The extrinsic message, as it comes from the linear step."""

    settles_on_x = False  # The run may end when the message on x has settled, whatever z's does.

    def __init__(self, prior: Prior, precisions: Precisions) -> None:
        self.prior, self.precisions = prior, precisions

    @property
    def needs_message_on_z(self) -> bool:
        return not self.precisions.has_algorithm_1

    def limited(self, x1: Estimate) -> Estimate:
        """The denoiser's estimate, with a divergence that this update can work with."""
        return x1

    def started(
        self, operator: Operator, old: Messages, denoised: Messages, with_z: bool = True
    ) -> Operator:
        """The operator for this iteration's linear step, which matters if that is iterative."""
        return operator.warm_started(old, denoised, with_z)

    def of_x_and_z(
        self, old: Messages, denoised: Messages, extrinsics: Extrinsics, operator: Operator
    ) -> Messages:
        """The next messages of Algorithm 2."""
        return extrinsics()

    def of_x(self, old: Messages, projected: Messages, operator: Operator) -> tuple[Tensor, Tensor]:
        """The next r and γ of Algorithm 1."""
        return extrinsic(self.precisions.regress(projected, operator), projected.gamma)


class ADMMUpdate(PaperUpdate):
    """ADMM, with its step size γ taken from the paper's precisions.

    With the denoiser's estimate x₁ and the dual variable λ = γ_old (r - x₁), the linear step is
    centred on x₁ - λ/γ, and its estimate x₂ is sent back as r = x₂ + λ/γ.
    """

    @property
    def needs_message_on_z(self) -> bool:
        return self.precisions.is_per_entry

    def of_x_and_z(
        self, old: Messages, denoised: Messages, extrinsics: Extrinsics, operator: Operator
    ) -> Messages:
        r2, gamma2, p2, tau2 = denoised
        projected = Messages(r2, gamma2, self.precisions.project(p2, operator), tau2)
        _, gamma1, p1, tau1 = extrinsics()
        on_z = blend(constant(_Z_DAMPING, old.tau), p1, tau1, old.p, old.tau)
        return Messages(*self._step(old, projected, gamma1, operator), *on_z)

    def of_x(self, old: Messages, projected: Messages, operator: Operator) -> tuple[Tensor, Tensor]:
        ratio = precision_ratio(projected.gamma, projected.tau)
        gamma1 = bounded(projected.gamma * operator.odds(*operator.spectrum(), ratio)[0])
        return self._step(old, projected, gamma1, operator)

    def _step(
        self, old: Messages, projected: Messages, gamma1: Tensor, operator: Operator
    ) -> tuple[Tensor, Tensor]:
        removed, _ = _removed_noise(old, projected)
        gamma = self._step_size(old, gamma1)
        dual = removed * (old.gamma / gamma)
        centred = Messages(old.r - removed - dual, gamma, projected.p, projected.tau)
        return self.precisions.regress(centred, operator).mean + dual, gamma

    def _step_size(self, old: Messages, gamma1: Tensor) -> Tensor:
        gamma = torch.maximum(old.gamma.sqrt() * gamma1.sqrt(), gamma1 / _MOST_LAG)
        if not self.prior.provides("precision_range"):
            return gamma
        return gamma.clamp(*self.prior.precision_range(old.r.is_complex()))


class CautiousADMMUpdate(ADMMUpdate):
    """ADMM for a denoiser that is no proximal map, such as a neural one.

    Its Jacobian can have eigenvalues outside [0, 1], along which plain ADMM grows without bound.
    Shorter steps and a dual variable that slowly decays hold that down.
    """

    def limited(self, x1: Estimate) -> Estimate:
        least, most = _DIVERGENCE_RANGE
        return x1._replace(odds=x1.odds.clamp(1 / most - 1, 1 / least - 1))

    def _step(
        self, old: Messages, projected: Messages, gamma1: Tensor, operator: Operator
    ) -> tuple[Tensor, Tensor]:
        removed, complement = _removed_noise(old, projected)
        # Under a blur or a mask the error is not white, and 1 / γ₁ exceeds the noise that the
        # denoiser finds to remove. Told of so much noise, it would smooth too much.
        found = bounded(abs2(removed).mean(-1, keepdim=True) / complement)
        excess = bounded(found * gamma1).mean(-1, keepdim=True).reciprocal()
        sharpening = (excess / _TOLERATED_EXCESS).pow(_EXCESS_POWER).clamp(1, _MOST_SHARPENING)
        gamma = self._step_size(old, gamma1 * sharpening)
        tau = projected.tau * excess.pow(_EXCESS_POWER).clamp(1, _MOST_DATA_WEIGHT)
        dual = _DUAL_KEPT * (removed * (old.gamma / gamma))
        centred = Messages(old.r - removed - dual, gamma, projected.p, tau)
        r = self.precisions.regress(centred, operator).mean + dual
        return old.r + gamma / (gamma + _INERTIA * old.gamma) * (r - old.r), gamma


class UnitFreeADMMUpdate(ADMMUpdate):
    """ADMM for an image prior with no units, which spends products with A sparingly.

    On an ill-conditioned A, the paper's 1 / γ₁ grows without end, so the step size is bounded by
    the size of the estimate. One linear step of a few conjugate gradients serves both x and z.
    """

    needs_message_on_z = settles_on_x = True

    def started(
        self, operator: Operator, old: Messages, denoised: Messages, with_z: bool = True
    ) -> Operator:
        return operator.in_few_steps(_FEW_STEPS)

    def of_x_and_z(
        self, old: Messages, denoised: Messages, extrinsics: Extrinsics, operator: Operator
    ) -> Messages:
        (_, gamma2, p2, tau2), (removed, _) = denoised, _removed_noise(old, denoised)
        squares, counts = operator.spectrum()
        x_odds, z_odds = operator.odds(squares, counts, precision_ratio(gamma2, tau2))
        x1, gain = old.r - removed, operator.entry_precision(squares.amax(-1, keepdim=True))
        # Before there is an estimate, the size of z shows the least that x can be.
        least_size = abs2(p2).sum(-1, keepdim=True) / (gain * x1.shape[-1])
        size = bounded(torch.maximum(abs2(x1).mean(-1, keepdim=True), least_size))
        least = self.prior.least_precision(size) / operator.entry_precision(torch.ones_like(size))
        target = torch.maximum(bounded(gamma2 * x_odds), least)
        before = torch.maximum(old.gamma, least / FIRST_SLACK)
        gamma = bounded(before ** (1 - _PACE) * target**_PACE)
        dual = removed * (old.gamma / gamma)
        z1 = operator(x1)  # It serves the start of conjugate gradients, and the gap below.
        x2, z2 = operator.started_at(x1, z1).lmmse(x1 - dual, p2, precision_ratio(gamma, tau2))
        on_z = extrinsic(z2._replace(odds=z_odds), tau2)
        on_z = blend(constant(_Z_DAMPING, old.tau), *on_z, old.p, old.tau)
        # Told of much noise, the denoiser flips details on and off, and never agrees with the
        # linear step. A growing step size ends that (Chan, Wang and Elgendy, 2017).
        gap = (tau2 * abs2(z2.mean - z1)).mean(-1, keepdim=True)
        growth = (gap / _AGREEMENT).clamp(1 / 3, 3.0) ** _GROWTH_POWER
        raised = torch.maximum(gamma, torch.minimum(before * growth, _MOST_STIFFENING * least))
        return Messages(x2.mean + dual * (gamma / raised), raised, *on_z)


def _removed_noise(old: Messages, denoised: Messages) -> tuple[Tensor, Tensor]:
    """r - x₁ and 1 - α₁, recovered from the messages into and out of the denoiser."""
    complement = denoised.gamma / (old.gamma + denoised.gamma)
    return (old.r - denoised.r) * complement, complement
