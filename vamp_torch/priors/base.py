"""The base class of priors."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..denoiser import Denoiser
from ..support.declaring import MissingMethod, derived, optional, shortcut_for
from ..support.readback import fails

ErrorInDecibels = Callable[[Tensor, Tensor], Tensor]  # Of a batch of estimates, given the truth.


def _has_nothing_to_fit(prior: "Prior") -> bool:
    return not (prior.provides("denoising_loss") or prior.provides("fitted_to"))


def _usual_regime(prior: "Prior") -> str:
    if prior.provides("least_precision"):
        return "unit-free"
    if prior.needs_cautious_steps:
        return "neural"
    return "convex" if prior.is_convex else "analytic"


class Prior(Denoiser):
    """A denoiser of x, given r = x + N(0, 1 / precision): the paper's g_x1.

    A subclass defines `forward`. `sample` adds simulation and state evolution, `log_partition` adds
    self-tuning, and `moments` gives a MAP prior the prior start. With `denoising_loss` or
    `fitted_to`, `vamp_training.fit` first fits it alone to the example signals.

    Attributes:
        is_map: `forward` gives the posterior's mode, not its mean. Such a part is not self-tuned,
            and has no state evolution.
        is_convex: `forward` is the proximal map of a convex penalty. With a convex channel,
            `infer(adaptive=True)` then uses a solver that is sure to converge.
        takes_entry_precisions: `precision` may have a value for each entry. True by default.
        group_size: This many consecutive signals are denoised together, and so are tuned and
            stopped together.
        scale_parameter: The name of the parameter that sets the size of x, if there is one.
        splits_by_signal: It holds nothing for each signal but what `natural` declares, so signals
            that have converged may leave the batch. It is true of the library's own parts.
        needs_cautious_steps: The variance is too rough for the paper's update to be safe, as that
            from a probe is. `solve` then uses `update="admm"` on every matrix.
        regime: "analytic", "convex", "neural" or "unit-free": it sets the form of `update="admm"`,
            and how `solve` steps and when it stops. By default it follows from the facts above.
        needs_units: Training must call `set_units` before its first step.
        is_pretrained: `fit` takes it as it is, and does not first fit it alone.
        learns_variance: The variance is an output of its own, so training through the layers adds
            a loss that keeps it an error bar.
        pretraining_rate: Adam's peak rate while `fit` lowers its `denoising_loss`.

    Examples:
        >>> class Signs(vt.Prior):
        ...     def forward(self, r, precision):
        ...         mean = torch.tanh(precision * r)
        ...         return mean, 1 - mean**2
        >>> vt.check_part(Signs())
    """

    group_size: int = 1
    needs_cautious_steps: bool = False
    regime: str = derived(_usual_regime)
    needs_units: bool = False
    is_pretrained: bool = derived(_has_nothing_to_fit)
    learns_variance: bool = False
    pretraining_rate: float = 6e-3

    @abstractmethod
    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of each entry, E[x | r] and Var[x | r].

        For a MAP denoiser, the variance is the derivative of the estimate over the precision.

        Args:
            r: Shape (..., N).
            precision: Shape (..., 1), or (..., N).
        """

    @optional
    @shortcut_for("forward")
    def direct_mean(self, r: Tensor, precision: Tensor) -> Tensor:
        """The mean of `forward`, where its variance would cost much more."""
        raise self.missing("direct_mean", "a quicker last denoising")

    def posterior_mean(self, r: Tensor, precision: Tensor) -> Tensor:
        if self.provides("direct_mean") and not self.is_hooked:
            return self.direct_mean(r, precision)
        return self.posterior(r, precision)[0]

    @optional
    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Draw signals. A complex dtype gives complex ones where the prior has such a form."""
        raise self.missing("sample", "simulation and state evolution")

    @optional
    def log_partition(self, r: Tensor, precision: Tensor) -> Tensor:
        """log ∫ p(x) N(r; x, 1 / precision) dx for each entry, shaped like r."""
        raise self.missing("log_partition", "self-tuning")

    @optional
    @shortcut_for("forward")
    def activity(self, r: Tensor, precision: Tensor) -> Tensor:
        """The posterior probability that each entry is not zero, shaped like r."""
        raise self.missing("activity", "the probability that an entry is not zero")

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance before any measurement, for signals shaped like `like`."""
        zeros = torch.zeros_like(like)
        precision = torch.full_like(
            zeros[..., :1].real, 1e-90 if like.real.itemsize == 8 else 1e-20
        )
        mean, variance = self.checked(self.forward(zeros, precision), zeros)
        return mean, variance.expand(mean.shape)

    @optional
    def precision_range(self, is_complex: bool) -> tuple[float, float]:
        """The least and the greatest precision that `update="admm"` may give this prior."""
        raise self.missing("precision_range", "bounds on ADMM's step size")

    @optional
    def least_precision(self, mean_square: Tensor) -> Tensor:
        """For a prior with no units: the least step size of ADMM, for an estimate of this size."""
        raise self.missing("least_precision", "a bound on ADMM's step size that has no units")

    @optional
    def at_size(self, var: Tensor) -> "Prior":
        """For a prior with no units: a copy whose `moments` have this variance, to start from."""
        raise self.missing("at_size", "a start at the scale of the data")

    @optional
    def about(self, level: Tensor, var: Tensor) -> "Prior":
        """Likewise, about a flat level. That variance then bounds ADMM's step size too."""
        raise self.missing("about", "a start at the flat level of the data")

    @optional
    def set_units(self, x: Any) -> Self:
        """Take the level and the spread of example signals, (count, N), and clear `needs_units`."""
        raise self.missing("set_units", "a prior that declares needs_units")

    @optional
    def expect_noise(self, least: float, most: float) -> None:
        """Before pretraining: the deviations of the noise that the layers will give this prior."""
        raise self.missing("expect_noise", "pretraining at the noise levels that matter")

    @optional
    def denoising_loss(self, x: Tensor, error: ErrorInDecibels) -> Tensor:
        """The loss of denoising the clean signals x, (batch, N), under noise that it draws itself.

        `error(estimate, truth)` gives the run's own error for a batch, in dB.
        """
        raise self.missing("denoising_loss", "pretraining")

    @optional
    def fitted_to(self, x: Tensor) -> "Prior":
        """A prior of the same kind and size, fitted to the signals x in closed form."""
        raise self.missing("fitted_to", "a fit with no gradient step")

    def turned(self) -> Sequence["Prior"]:
        """Forms of this denoiser that are as good, but err differently. `solve` averages them."""
        return [self]

    def stand_in(self) -> "Prior":
        """The prior that `solve` finds the noise with. Its variance must be its true divergence."""
        return self

    def has_moments(self, like: Tensor) -> bool:
        """Whether `moments` gives a variance. A threshold's default one is 0."""
        batches = ((*each, 1) for each in self.batch_shapes().values())
        with torch.no_grad():
            variance = self.moments(like.expand(torch.broadcast_shapes(like.shape, *batches)))[1]
        return not fails((variance.mean(-1) > 0) & variance.mean(-1).isfinite())

    def require_moments(self, like: Tensor, purpose: str) -> None:
        if not self.has_moments(like):
            raise MissingMethod(
                f"{type(self).__name__} has no variance before any measurement. Define "
                f"moments(like) -> (mean, variance) for {purpose}."
            )
