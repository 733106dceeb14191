"""What the library does with any prior or channel. The author of a part needs none of it."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .messages import Estimate, direct_where_hooks_only_watch, summarise, summarise_entries
from .support.checks import broadcasts_to
from .support.declaring import derived, optional, shortcut_for
from .support.modules import is_hooked, is_own, registered, substitute, viewed
from .support.options import Message, Option
from .support.parameters import Part


class Denoiser(Part):
    """A prior or a channel. `Prior` and `Channel` say what its declared facts mean.

    Its methods take a message, as a mean and a precision. A channel's also take y and its mask.
    """

    is_map: bool = False
    is_convex: bool = False
    takes_entry_precisions: bool = True
    scale_parameter: str | None = None
    splits_by_signal: bool = derived(lambda part: is_own(type(part)))
    holds_foreign_code: bool = False  # It calls a module that the user gave it.
    # The buffers that may differ between signals, and how many of their axes one signal has.
    _buffer_axes: ClassVar[dict[str, int]] = {}

    def posterior(
        self, mean: Tensor, precision: Tensor, *y: Any, hooks: bool = True
    ) -> tuple[Tensor, Tensor]:
        return self.checked((self if hooks else self.forward)(mean, precision, *y), mean)

    def estimate(self, mean: Tensor, precision: Tensor, *y: Any) -> Estimate:
        """The posterior mean, with one α for each signal."""
        is_direct = self.provides("direct_estimate")
        if is_direct and not self.is_hooked:
            return self.direct_estimate(mean, precision, *y)
        moments = self.posterior(mean, precision, *y)
        estimate = summarise(precision, *moments, moments[0] - mean)
        if not is_direct:
            return estimate
        unhooked = self.posterior(mean, precision, *y, hooks=False)
        direct = self.direct_estimate(mean, precision, *y)
        return direct_where_hooks_only_watch(direct, estimate, moments, unhooked)

    def estimate_entries(self, mean: Tensor, precision: Tensor, *y: Any) -> Estimate:
        """The posterior mean, with an α for each entry."""
        return summarise_entries(precision, *self.entry_terms(mean, precision, *y))

    def entry_terms(self, mean: Tensor, precision: Tensor, *y: Any) -> tuple[Tensor, ...]:
        """What `summarise` takes after the precision, before any of it is averaged."""
        moments = self.posterior(mean, precision, *y)
        return *moments, moments[0] - mean

    @optional
    @shortcut_for("forward")
    def direct_estimate(self, *message: Any, **named: Any) -> Estimate:
        """What `estimate` would derive from `forward`, in a form that does not cancel."""
        raise self.missing("direct_estimate", "a quicker layer")

    @optional
    @shortcut_for("log_partition", "log_predictive", "slab", "activity", "log_likelihood")
    def evidence_slopes(self, name: str, *message: Any) -> tuple[Tensor, Tensor]:
        """Each entry's first and second derivative of the log-evidence in `raw_<name>`."""
        raise self.missing("evidence_slopes", "quicker self-tuning")

    @property
    def has_components(self) -> bool:
        """Whether it is a mixture, so that the last axis of each parameter lists its components."""
        return any(each.domain == "simplex" for each in self.constraints().values())

    @property
    def is_hooked(self) -> bool:
        return is_hooked(self)

    @property
    def treats_signals_alike(self) -> bool:
        """Whether that is sure, but for the values that it declares for each signal."""
        parts = (each for each in self.children() if isinstance(each, Denoiser))
        is_known = self.splits_by_signal and not (self.is_hooked or self.holds_foreign_code)
        return is_known and all(part.treats_signals_alike for part in parts)

    def checked(self, output: Any, like: Tensor) -> tuple[Tensor, Tensor]:
        """The output of `forward`, if it is a mean and a variance for signals like this one."""
        name = type(self).__name__
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(f"{name}.forward must return two tensors, the mean and the variance.")
        mean, variance = output
        variance = variance if isinstance(variance, Tensor) else like.real.new_full((), variance)
        if not (
            broadcasts_to(like.shape, mean.shape) and broadcasts_to(variance.shape, mean.shape)
        ):
            raise ValueError(
                f"{name}.forward returned shapes {tuple(mean.shape)} and {tuple(variance.shape)}, "
                f"but the mean needs its input's, {tuple(like.shape)}, and the variance one that "
                "broadcasts to it."
            )
        if variance.is_complex():
            raise TypeError(f"{name}.forward must return a real variance, E|x - mean|².")
        return mean, variance

    def require_precision_shape(self, for_each_entry: bool) -> None:
        if for_each_entry and not self.takes_entry_precisions:
            raise ValueError(
                f"{type(self).__name__} takes one precision for a signal (takes_entry_precisions "
                "is False), so it cannot use Normalised or precisions='entry'."
            )

    def tunable(self) -> list[str]:
        """The names of the parameters that self-tuning can estimate."""
        if self.is_map or not self.provides("log_partition"):
            return []

        def is_free(name: str) -> bool:
            if self.is_switched_off(name):
                return self.constraints()[name].domain == "below half"
            raw = registered(self, f"raw_{name}")
            return raw is not None and (self.has_components or raw.shape[-1:] <= (1,))

        return list(filter(is_free, self.constraints()))

    def stretched(self, name: str, log_factor: Tensor) -> Tensor:
        """`raw_<name>` for a signal that is exp(log_factor) times as large, of shape (..., 1)."""
        raw, constraint = getattr(self, f"raw_{name}"), self.constraints()[name]
        shift = constraint.power * (log_factor.unsqueeze(-1) if self.has_components else log_factor)
        return raw * shift.exp() if constraint.domain == "real" else raw + shift

    def _given_tensors(self) -> Iterator[tuple[str, str, Tensor, int]]:
        """Each declared value: its name, where it is stored, and how many axes one signal has."""
        for name in self.constraints():
            if (raw := registered(self, f"raw_{name}")) is not None:
                yield name, f"raw_{name}", raw, 2 if self.has_components else 1
        for key, axes in self._buffer_axes.items():
            if (buffer := registered(self, key)) is not None:
                yield key.removeprefix("packed_"), key, buffer, axes

    def batch_shapes(self) -> dict[str, torch.Size]:
        """The leading axes of each value that is given for each signal, here or in a base."""
        shapes = {
            name: t.shape[:-axes] for name, _, t, axes in self._given_tensors() if t.ndim > axes
        }
        for child in self.children():
            shapes = shapes | child.batch_shapes() if isinstance(child, Denoiser) else shapes
        return shapes

    def for_signals(self, batch: tuple[int, ...], index: Tensor) -> Self:
        """This part for some signals of a batch, counted as if the batch were flat."""
        if not self.batch_shapes():
            return self
        view = viewed(self)
        for _, key, tensor, axes in self._given_tensors():
            if tensor.ndim > axes:
                whole = tensor.detach().expand(*batch, *tensor.shape[-axes:])
                substitute(view, key, whole.reshape(-1, *tensor.shape[-axes:])[index])
        for key, child in self.named_children():
            if isinstance(child, Denoiser):
                setattr(view, key, child.for_signals(batch, index))
        return view

    def check_size(self, size: int) -> None:
        """Raise unless whatever is given for each entry fits vectors of this size."""
        for name in () if self.has_components else self.constraints():
            self._check_entries(name, getattr(self, name).shape, size)

    def _check_entries(self, name: str, shape: tuple[int, ...], size: int) -> None:
        if shape and shape[-1] not in (1, size):
            wanted = f"but the operator needs one value, or {size} along the last axis."
            option = Option(name, owner=type(self))
            raise ValueError(Message(option, f" has shape {tuple(shape)}, {wanted}"))


def over_groups(reduce: Callable[..., Tensor], values: Tensor, size: int) -> Tensor:
    """For each signal, a reduction over its group of `size` consecutive signals."""
    if size == 1:
        return values
    groups = values.unflatten(-2, (-1, size))
    return reduce(groups, -2, keepdim=True).expand(groups.shape).flatten(-3, -2)
