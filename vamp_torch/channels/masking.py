"""Missing measurements, handled once for every channel."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..denoiser import Denoiser
from ..support.checks import as_mask
from ..support.modules import viewed
from ..support.readback import is_refused


class MaskedDenoiser(Denoiser):
    """Calls a channel's own methods so that the entries of y outside a mask count for nothing."""

    _buffer_axes: ClassVar[dict[str, int]] = {"mask": 1, "packed_thresholds": 2}
    mask: Tensor | None

    def __init__(self, *, mask: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("mask", None if mask is None else as_mask(mask).clone())

    def observed(self, mask: Tensor | None = None) -> Tensor | None:
        """The channel's own mask, combined with one given for a call."""
        if self.mask is None or mask is None:
            return mask if self.mask is None else self.mask
        return self.mask & mask

    def with_mask(self, mask: Tensor | None) -> Self:
        """This channel as it would be had it been built with the mask. All else is shared."""
        if mask is None or mask is self.mask:
            return self
        return viewed(self, mask=self.observed(mask))

    def prepare(self, y: Tensor, mask: Tensor | None) -> Tensor:
        """y in the form that `estimate` takes. This is done once, not in each layer."""
        return self._filled(y, mask)

    def _filled(self, y: Tensor, mask: Tensor | None) -> Tensor:
        """y with each missing entry replaced by an observed one, which is sure to be valid."""
        if mask is None:
            return y
        y, mask = torch.broadcast_tensors(y, mask)
        first = y.detach().gather(-1, mask.to(torch.uint8).argmax(-1, keepdim=True))
        return torch.where(mask, y, first.where(mask.any(-1, keepdim=True), self._filler(y)))

    def _filler(self, y: Tensor) -> complex:
        """A value that each of the library's channels can give."""
        return 1 + 1j if y.is_complex() and self.converts_parts else 1

    def screened(self, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """y with each signal that `admits` refuses made harmless; and which signals it admits."""
        is_admitted = self.admits(self._filled(y, mask))  # type: ignore[operator]
        return y.where(is_admitted, self._filler(y)), is_admitted

    def check_observed(self, y: Tensor, mask: Tensor | None) -> None:
        """`check`, with no regard to the missing entries."""
        if mask is not None and y.numel():
            # As one long signal, so that one with nothing observed borrows from the others.
            y = self._filled(y.flatten(), mask.expand(y.shape).flatten()).reshape(y.shape)
        own: Any = self.with_mask(mask)
        if not own.provides("admits") or is_refused(own.admits(y)):  # One read serves a sound y.
            own.check(y)

    def posterior(  # type: ignore[override]
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None, hooks: bool = True
    ) -> tuple[Tensor, Tensor]:
        mean, variance = Denoiser.posterior(self.with_mask(mask), p, precision, y, hooks=hooks)
        return message_where_missing(mean, variance, p, precision, mask)

    def log_evidence(self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        """`log_partition` for a y that `prepare` has seen, with 0 for each missing entry."""
        each = self.with_mask(mask).log_partition(p, precision, y)  # type: ignore[operator]
        return each if mask is None else torch.where(mask, each, 0.0)

    def log_prediction(self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor) -> Tensor:
        """The score of a prediction of the masked entries, which had no part in making it."""
        return self.log_evidence(p, precision, y, mask)

    def check_size(self, size: int) -> None:
        super().check_size(size)
        if self.mask is not None:
            self._check_entries("mask", self.mask.shape, size)


def nan_where_missing(values: Tensor, mask: Tensor | None) -> Tensor:
    return values if mask is None else values.where(mask, torch.nan)


def observed_median(values: Tensor, mask: Tensor | None) -> Tensor:
    """The lower median of each signal. `nanmedian` raises on CUDA in deterministic mode."""
    values = nan_where_missing(values, mask)
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return values.sort(-1).values.gather(-1, middle)  # NaN sorts last.


def message_where_missing(
    mean: Tensor, variance: Tensor, p: Tensor, precision: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Where y says nothing, the posterior is the incoming message."""
    if mask is None:
        return mean, variance
    return torch.where(mask, mean, p), torch.where(mask, variance, 1 / precision)
