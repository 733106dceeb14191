"""The base class of channels."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..support.checks import Requirement, as_finite, require
from ..support.declaring import optional, shortcut_for
from ..support.special import abs2, nan_unless_finite
from .masking import MaskedDenoiser, nan_where_missing


class Channel(MaskedDenoiser):
    """A denoiser of z ~ N(p, 1 / precision), given y ~ p(y | z): the paper's g_z1.

    A subclass defines `forward`. `sample` adds simulation and state evolution, `log_partition` adds
    self-tuning, and `check` guards the alphabet. In every method, `self.mask` includes the mask
    that was given to the network's call.

    Args:
        mask: True where y is observed, of shape (M,). The rest of y is ignored and may be NaN.

    Attributes:
        is_map: As for `Prior`.
        is_convex: As for `Prior`.
        takes_entry_precisions: As for `Prior`.
        splits_by_signal: As for `Prior`.
        fixes_scale: y tells the size of z. Signs with no dither do not.
        scale_parameter: The name of a parameter that only multiplies z, if there is one.
        is_additive: y is z plus noise, so a baseline in y is one in z.
        loses_phase: y is the same for z and -z, so the network needs the spectral start.
        converts_parts: A complex y holds the outputs of two real converters.

    Examples:
        >>> class UnitNoise(vt.Channel):
        ...     def forward(self, p, precision, y):
        ...         return (precision * p + y) / (precision + 1), 1 / (precision + 1)
        >>> vt.check_part(UnitNoise(), y=torch.randn(16))
    """

    fixes_scale: bool = True
    is_additive: bool = False
    loses_phase: bool = False
    converts_parts: bool = False

    @abstractmethod
    def forward(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of each entry, E[z | y, p] and Var[z | y, p].

        Args:
            p: Shape (..., M).
            precision: Shape (..., 1), or (..., M).
            y: Shape (..., M).
        """

    @optional
    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw y for the given z."""
        raise self.missing("sample", "simulation and state evolution")

    @optional
    def log_partition(self, p: Tensor, precision: Tensor, y: Tensor) -> Tensor:
        """log ∫ p(y | z) N(z; p, 1 / precision) dz for each entry, shaped like p."""
        raise self.missing("log_partition", "self-tuning, UnknownNoise and HeldOutLoss")

    @optional
    def on_parts(self) -> "Channel":
        """The real channel that acts alike on the parts of a complex z, listed side by side."""
        raise self.missing("on_parts", "use as a MIMODetector's receiver")

    def check(self, y: Tensor) -> None:
        """Raise if the observed entries of y are none that this channel could give."""
        require(
            y.isfinite(),
            "y holds NaN or infinity: remove those entries, or mark them missing with mask=.",
        )
        for requirement in self.requirements(y):
            requirement.enforce(y)

    def requirements(self, y: Tensor) -> list[Requirement]:
        """What `check` and `admits` ask of a finite y."""
        return []

    @shortcut_for("check")
    def admits(self, y: Tensor) -> Tensor:
        """For each signal, whether `check` passes it: (..., 1). It must read no value back."""
        is_admitted = nan_unless_finite(y) == 0
        for requirement in self.requirements(y):
            is_admitted = is_admitted & requirement.is_met.all(-1, True)
        return is_admitted

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        """A rough mean of |z|² for each signal, (..., 1). It is 1 if nothing tells it."""
        if not self.is_additive:
            return torch.ones_like(y[..., :1].real)
        return nan_where_missing(abs2(y), mask).nanmean(-1, keepdim=True)

    def as_input(self, value: Any) -> Tensor:
        return as_finite("z", value)


def for_both_parts(values: Tensor) -> Tensor:
    """What is given for each complex measurement, for each of its two parts."""
    return values if values.shape[-1:] <= (1,) else values.repeat_interleave(2, -1)
