"""One iteration. The line numbers are those of Algorithms 1 and 2 in the paper."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from .channels.awgn import AWGN
from .channels.base import Channel
from .messages import Estimate, LearnedFactors, Measurements, Messages, blend, damp, extrinsic
from .operators.base import Operator
from .priors.base import Prior
from .rules.amplitude import amplitude_step, slopes_of_prior, stretched
from .rules.precisions import PRECISIONS, Precisions
from .rules.regimes import UPDATES, update_for
from .rules.updates import PaperUpdate
from .support.checks import require_choice, require_damping
from .support.declaring import once_a_pass
from .support.floats import own_precision
from .support.migrations import Migrated
from .support.modules import viewed


class GLMVAMPLayer(Migrated, nn.Module):
    """One iteration of Algorithm 2: `layer(messages, y, operator)` gives the next `Messages`.

    It denoises x and z apart, and then estimates both under z = A x. After each of these, an
    estimate x̂ with divergence α turns the message (r, γ) into

        r ← (x̂ - α r) / (1 - α),    γ ← γ (1 - α) / α.

    y has shape (..., M). A layer alone does not check it.

    Args:
        prior: p(x). It is held, not copied.
        channel: p(y | z), likewise.
        damping: The weight of the new message, in (0, 1]; 1 is none.
        learn_damping: Whether that weight trains. It may then pass 1, and stays below 2.
        precisions: "shared", "entry" or "block", as for `GLMVAMP`.
        update: "paper" or "admm", likewise.
        rescale: Also take a step in the signal's amplitude, likewise.

    Examples:
        >>> layer = vt.GLMVAMPLayer(vt.Gaussian(), vt.AWGN(0.5))
        >>> start = vt.Messages(torch.zeros(2), torch.ones(1), torch.zeros(2), torch.ones(1))
        >>> layer(start, torch.tensor([1.0, 3.0]), vt.Dense(torch.eye(2))).r.detach()
        tensor([1., 3.])
    """

    raw_damping: nn.Parameter | None

    def __init__(
        self,
        prior: Prior,
        channel: Channel,
        damping: float = 1.0,
        *,
        learn_damping: bool = False,
        precisions: str = "shared",
        update: str = "paper",
        rescale: bool = False,
    ) -> None:
        super().__init__()
        require_model(prior, channel)
        require_damping(damping)
        self.prior, self.channel, self.rescale = prior, channel, bool(rescale)
        self.precisions = require_choice("precisions", precisions, tuple(PRECISIONS))
        self.update = require_choice("update", update, UPDATES)
        for part in (prior, channel):
            part.require_precision_shape(self.precision_rule.is_per_entry)
        self.register_parameter("raw_damping", None)
        if learn_damping or damping != 1:
            raw = torch.tensor(math.log(damping / (2 - damping)), dtype=torch.float64)
            self.raw_damping = nn.Parameter(raw, learn_damping)

    @once_a_pass
    def _damping(self) -> Tensor | None:
        return None if self.raw_damping is None else self.damping

    def damping_beside(self, like: Tensor) -> Tensor:
        """`damping`, on the device of `like` even if the layer holds none."""
        weight = self._damping
        return like.new_ones(()) if weight is None else weight

    @property
    def damping(self) -> Tensor:
        """2 · sigmoid(raw), which is exactly 1 at raw = 0 and has a gradient there."""
        raw = self.raw_damping
        return torch.ones((), device="cpu") if raw is None else 2 * raw.clamp(-15.0, 15.0).sigmoid()

    @property
    def precision_rule(self) -> Precisions:
        return PRECISIONS[self.precisions].for_prior(self.prior)

    @property
    def update_rule(self) -> PaperUpdate:
        return update_for(self.update, self.prior, self.channel, self.precision_rule)

    def forward(self, messages: Messages, y: Tensor | Measurements, operator: Operator) -> Messages:
        if not isinstance(y, Measurements):  # Called alone: a network does this once a pass.
            operator = self.precision_rule.ready(self.precision_rule.operator_from(operator))
            mask = self.channel.observed()
            y = Measurements(self.channel.prepare(y.to(messages.p.dtype), mask), mask)
        with own_precision(messages.r.device):
            return self.iterate(self.denoise_x(messages, operator), messages, y, operator)

    def iterate(
        self, x1: Estimate, messages: Messages, data: Measurements, operator: Operator
    ) -> Messages:
        """All that follows the denoising of x."""
        fresh, weight = self.undamped(x1, messages, data, operator), self._damping
        if data.learned:
            return damp(data.learned.x_damping, fresh, messages, data.learned.z_damping)
        return fresh if weight is None else damp(weight, fresh, messages)

    def undamped(
        self, x1: Estimate, messages: Messages, data: Measurements, operator: Operator
    ) -> Messages:
        denoised, update = self.denoise(x1, messages, data, operator), self.update_rule
        operator = update.started(operator, messages, denoised)
        return update.of_x_and_z(
            messages, denoised, lambda: self.couple(denoised, operator, data.learned), operator
        )

    def denoise_x(self, messages: Messages, operator: Operator) -> Estimate:
        rule, prior = self.precision_rule, self.prior
        gamma = rule.of_x(messages.gamma, operator)
        x1 = self.update_rule.limited(rule.denoise_x(prior, operator, messages.r, gamma))  # line 4
        if self.rescale and prior.takes_entry_precisions:
            return Estimate(*x1[:5], [slopes_of_prior(x1, gamma)])
        return x1

    def denoise(
        self, x1: Estimate, messages: Messages, data: Measurements, operator: Operator
    ) -> Messages:
        (_, gamma1, p1, tau1), learned, rule = messages, data.learned, self.precision_rule
        r2, gamma2 = extrinsic(x1, gamma1, learned and (learned.gamma2, learned.r2))  # lines 5, 6
        tau = rule.of_z(tau1, operator)
        z1 = rule.denoise_z(self.channel, operator, p1, tau, data.y, data.mask)  # line 8
        p2, tau2 = extrinsic(z1, tau1, learned and (learned.tau2, learned.p2))  # lines 9, 10
        denoised = Messages(r2, gamma2, p2, tau2)
        if not self.rescale or self.channel.is_map:  # A step would move a mode off its optimum.
            return denoised
        return stretched(denoised, amplitude_step(x1, z1, p1, tau, learned and learned.amplitude))

    def couple(
        self, messages: Messages, operator: Operator, learned: LearnedFactors | None = None
    ) -> Messages:
        messages = self.precision_rule.measured(messages, operator)
        _, gamma2, _, tau2 = messages
        x2, z2 = self.precision_rule.couple(messages, operator)  # lines 12 and 16
        r1, gamma1 = extrinsic(x2, gamma2, learned and (learned.gamma1, learned.r1))  # lines 13, 14
        p1, tau1 = extrinsic(z2, tau2, learned and (learned.tau1, learned.p1))  # lines 17, 18
        return Messages(r1, gamma1, p1, tau1)

    @property
    def can_project(self) -> bool:
        """Whether it can run on Uᴴ y, with no message on z."""
        return False

    def for_signals(self, count: int, index: Tensor) -> Self:
        """This layer for some of `count` signals, if its parts hold values for each."""
        prior, channel = (part.for_signals((count,), index) for part in (self.prior, self.channel))
        return viewed(self, prior=prior, channel=channel)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # An undamped layer has no such parameter, yet should take a trained layer's weights.
        if self.raw_damping is None and f"{prefix}raw_damping" in state:
            like = next(self.channel.parameters(), state[f"{prefix}raw_damping"])
            self.raw_damping = nn.Parameter(like.new_zeros(()), requires_grad=False)
        super()._load_from_state_dict(state, prefix, *rest)


class VAMPLayer(GLMVAMPLayer):
    """One iteration of Algorithm 1. It leaves p and τ as they are.

    Under Gaussian noise, Algorithm 2 always has p₂ = y and τ₂ = γ_w, and so the same r and γ.
    It runs instead when Uᴴ y is not given: with a mask, self-tuning or adaptive damping.
    """

    channel: AWGN

    @property
    def can_project(self) -> bool:
        channel = self.channel
        # Algorithm 1 never calls the channel, so it would bypass a hook or a replacement.
        is_plain = isinstance(channel, AWGN) and channel.provides("effective_precision")
        if not is_plain or channel.is_hooked or self.update_rule.needs_message_on_z:
            return False
        noise = channel.raw("noise_var")
        return noise is None or noise.shape[-1:] in ((), (1,))

    def iterate(
        self, x1: Estimate, messages: Messages, data: Measurements, operator: Operator
    ) -> Messages:
        if data.projected is None:
            return super().iterate(x1, messages, data, operator)
        r2, gamma2 = extrinsic(x1, messages.gamma)  # lines 5 and 6
        denoised = Messages(r2, gamma2, data.projected, self.channel.effective_precision(data.y))
        operator = operator.warm_started(messages, denoised, with_z=False)
        r1, gamma1 = self.update_rule.of_x(messages, denoised, operator)  # lines 8 to 10
        if (weight := self._damping) is not None:
            r1, gamma1 = blend(weight, r1, gamma1, messages.r, messages.gamma)
        return Messages(r1, gamma1, messages.p, messages.tau)


def require_model(prior: Any, channel: Any) -> None:
    for name, part, base in (("prior", prior, Prior), ("channel", channel, Channel)):
        if not isinstance(part, base):
            raise TypeError(
                f"{name} must be an instance of a subclass of vamp_torch.{base.__name__}, but is "
                f"{part.__name__ if isinstance(part, type) else type(part).__name__}. The order "
                "is (operator, prior, channel), and PlugIn wraps a neural denoiser."
            )
