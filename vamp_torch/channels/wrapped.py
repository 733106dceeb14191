"""The base of channels that put something in front of another channel."""

from torch import Tensor

from ..support.declaring import derived
from .base import Channel


class WrappedChannel(Channel):
    """Its y is that of `base`, so `base` checks and prepares it."""

    base: Channel
    takes_entry_precisions = derived(lambda channel: channel.base.takes_entry_precisions)
    is_additive = derived(lambda channel: channel.base.is_additive)
    loses_phase = derived(lambda channel: channel.base.loses_phase)
    fixes_scale = derived(lambda channel: channel.base.fixes_scale)
    converts_parts = derived(lambda channel: channel.base.converts_parts)

    def check(self, y: Tensor) -> None:
        self.base.check(y)

    def admits(self, y: Tensor) -> Tensor:
        return self.base.admits(y)

    def provides(self, method: str) -> bool:
        return super().provides(method) and (method != "admits" or self.base.provides(method))

    def typical_energy(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return self.base.typical_energy(y, mask)

    def prepare(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return self.base.prepare(y, mask)

    def observed(self, mask: Tensor | None = None) -> Tensor | None:
        return self.base.observed(super().observed(mask))

    def check_size(self, size: int) -> None:
        self.base.check_size(size)
