"""Steps whose gradient is not finite are skipped on the device, and told of a little later."""

import warnings
from typing import Any

import torch
from torch import Tensor

_MOST_SKIPPED_IN_A_ROW = 10


class GradientGuard:
    def __init__(self, skipped: int) -> None:
        self.skipped, self._in_a_row = skipped, 0
        # For each step since the last read: its number, the gradients' sizes, and what was finite.
        self._unread: list[tuple[int, dict[str, int], Tensor]] = []

    def watch(self, gradients: dict[str, Tensor], optimizer: Any, step: int) -> None:
        """Call it before the optimiser's step."""
        if not gradients:
            return
        is_finite = torch.hstack(
            [g.flatten() if g.ndim > 1 else g for g in gradients.values()]
        ).isfinite()
        self._unread.append((step, {k: each.numel() for k, each in gradients.items()}, is_finite))
        is_fused = type(optimizer) is torch.optim.Adam and all(
            group.get("fused") for group in optimizer.param_groups
        )
        if is_fused:  # It skips a step for this flag, as it does for a `GradScaler`.
            optimizer.found_inf = (~is_finite.all()).float()
        elif self.read():
            optimizer.zero_grad(set_to_none=True)

    def read(self) -> bool:
        """Warn of the steps that were skipped, and raise after too many. Whether there were any."""
        steps, self._unread = self._unread, []
        before = self.skipped
        are_sound = torch.stack([each.all() for *_, each in steps]).tolist() if steps else []
        for (step, sizes, is_finite), is_sound in zip(steps, are_sound, strict=True):
            self._in_a_row = 0 if is_sound else self._in_a_row + 1
            if not is_sound:
                parts = zip(sizes, is_finite.split(list(sizes.values())), strict=True)
                self._tell(step, [name for name, part in parts if not part.all()])
        return self.skipped > before

    def _tell(self, step: int, names: list[str]) -> None:
        self.skipped += 1
        message = f"Step {step}: the gradient of {', '.join(names[:3])} is not finite"
        if self._in_a_row >= _MOST_SKIPPED_IN_A_ROW:
            raise FloatingPointError(
                f"{message}, as in the {_MOST_SKIPPED_IN_A_ROW - 1} steps before it. Lower lr or "
                "damping, or check a prior or channel of your own."
            )
        warnings.warn(f"{message}, so the step is skipped.", RuntimeWarning, stacklevel=1)
