"""Training batches that are drawn on the GPU, where a step takes less time than a CPU's draw."""

import copy
import functools
from typing import Any, Self

import torch

import vamp_torch as vt
from vamp_torch.support.modules import is_own
from vamp_torch.support.sizes import ENTRIES_IN_A_GPU_CHUNK

from .draws import seed_for
from .signals import Draw


class DeviceDraws:
    """Each batch is a pure function of the seed, the step and the rank, but not the CPU's batch."""

    def __init__(self, draw: Draw, operator: vt.Operator, channel: vt.Channel) -> None:
        self.draw, self.operator, self.channel = draw, operator, channel
        self._drawn = functools.lru_cache(1)(self._drawn_anew)

    @classmethod
    def of(cls, data: Any, device: torch.device) -> Self | None:
        """None if a `MeasurementData` needs the CPU: for ranges, or for a user's code."""
        is_fixed = not (data.fresh_matrix or data.training_size or data.num_workers)
        is_ours = all(type(each).__module__.startswith("vamp_") for each in (data, data.signals))
        if not (is_fixed and is_ours and isinstance(data.sensor.snr_db, int | float)):
            return None
        operator, channel = copy.deepcopy(data.operator).to(device), data.true_channel()
        if (draw := data.signals.on_device(operator)) is None or not is_own(type(channel)):
            return None
        return cls(draw, operator, copy.deepcopy(channel).to(device))

    def batch(self, count: int, step: int, *key: object) -> dict[str, Any]:
        # A draw costs its launches, whatever its size, so it serves many steps.
        steps = max(1, ENTRIES_IN_A_GPU_CHUNK // (count * sum(self.operator.shape[-2:])))
        drawn, first = self._drawn(count * steps, step // steps, *key), step % steps * count
        return {k: each[first : first + count] for k, each in drawn.items() if each is not None}

    @torch.no_grad()
    def _drawn_anew(self, count: int, *key: object) -> dict[str, Any]:
        generator = torch.Generator(self.operator.device).manual_seed(seed_for(*key))
        x, y = self.draw(count, generator)
        if y is None:
            y = self.channel.sample(self.operator(x), generator)
        return {"x": x, "y": y}
