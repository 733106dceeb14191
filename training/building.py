"""The network of a `VAMPModule`: built from its options and its data, or given by the user."""

import copy
from typing import Any

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_products

from .base import NetworkModule
from .checkpoints import require_same_matrix
from .data import MeasurementData
from .data.batches import first_signals

_EXAMPLES = 2000  # Signals that a prior takes its units from.
OF_NETWORK = (
    "iterations",
    "damping",
    "learn",
    "tied",
    "init",
    "checkpoint",
    "precisions",
    "update",
    "rescale",
)


class RecoveryModule(NetworkModule):
    """It holds a `GLMVAMP` that is ready to run, and knows nothing of what that is trained for."""

    net: vt.GLMVAMP
    options: dict[str, Any]  # Those of `OF_NETWORK`.
    unknown_noise: tuple[float, float] | None
    calibrate: bool
    products: str | None
    _start: tuple[vt.Prior | None, vt.Channel | None]  # In a tuple, they are not submodules.

    def _take(self, net: vt.GLMVAMP, usual: dict[str, Any]) -> None:
        """Hold the user's network, unless an option that would build one is not the usual."""
        if not isinstance(net, vt.GLMVAMP):
            raise TypeError(f"net must be a GLMVAMP or a VAMP, but is a {type(net).__name__}.")
        changed = [name for name, value in self.options.items() if value != usual[name]]
        changed += [name for name in ("unknown_noise", "calibrate") if getattr(self, name)]
        changed += [
            name for name, part in zip(("prior", "channel"), self._start, strict=True) if part
        ]
        if changed:
            raise ValueError(f"net is already built, so it would ignore {', '.join(changed)}.")
        self.options = {name: getattr(net, name) for name in OF_NETWORK}
        self._start = net.prior, net.channel
        self.net, net.operator = net.train(), with_products(net.operator, self.products)

    @property
    def given_parts(self) -> tuple[vt.Prior | None, vt.Channel | None]:
        return self._start

    def untrained(self, data: MeasurementData) -> vt.GLMVAMP:
        """A new network, as it is before the first step."""
        prior, channel = self._start
        if prior is None or channel is None:
            usual_prior, usual_channel = data.starting_model(channel)
            prior, channel = prior or usual_prior, channel or usual_channel
        if prior.needs_units and data.ground_truth:
            prior.check_size(data.operator.shape[-1])
            prior = copy.deepcopy(prior)
            prior.set_units(data.batch("train", 0, _EXAMPLES).x)
        # A copy, so that moving the network leaves the data's operator on the CPU.
        operator = with_products(copy.deepcopy(data.operator), self.products)
        return vt.GLMVAMP(operator, prior, self.wrapped(channel, data), **self.options)

    def wrapped(self, channel: vt.Channel, data: MeasurementData) -> vt.Channel:
        """The channel, with what `unknown_noise` and `calibrate` put around it."""
        if self.unknown_noise is not None:
            channel = vt.UnknownNoise(channel, *self.unknown_noise)
        if self.calibrate:
            rows, is_complex = data.operator.shape[-2], data.operator.is_complex
            channel = vt.Calibrated(channel, rows, complex_offsets=is_complex)
        return channel

    def build(self, data: Any) -> None:
        super().build(data)
        if hasattr(self, "net"):
            # DDP would otherwise send the matrix, which never changes, to each process every step.
            names = [name for name, _ in self.net.operator.named_buffers("net.operator")]
            self._ddp_params_and_buffers_to_ignore = names

    def check_start(self) -> None:
        super().check_start()
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, MeasurementData) and not data.fresh_matrix:
            require_same_matrix(self.net, data)

    def on_train_start(self) -> None:
        self.check_start()
        parts: list[Any] = list(self.net.modules())
        if priors := [each for each in parts if getattr(each, "needs_units", False)]:
            x = first_signals(self.trainer.train_dataloader or (), self.net, _EXAMPLES)
            x = self.trainer.strategy.broadcast(x)
            for prior in priors if x is not None else ():
                prior.set_units(x)
