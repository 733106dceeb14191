"""What the LightningModules share: building and loading, the optimiser, and a gradient guard."""

import math
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from vamp_torch.io.files import load_torch
from vamp_torch.io.saving import from_record

from .checkpoints import describe_run
from .data.stepped import SteppedData
from .guard import GradientGuard

FINE_TUNING = 0.1  # The share of `weight_lr` that a pretrained denoiser goes on with.
_MOST_STEPS_UNREAD = 50


def warm_cosine(step: int, total: float) -> float:
    """The share of the peak rate: it rises for 5% of the steps, and falls as a cosine."""
    if not 0 < total < math.inf:
        return 1.0
    return min(1, 20 * (step + 1) / total) * (1 + math.cos(math.pi * min(step / total, 1))) / 2


class NetworkModule(LightningModule):
    """Trains `net` with Adam: its `raw_` parameters at `lr`, and other weights at `weight_lr`."""

    net: Any
    lr: float
    weight_lr: float
    most_correction_lr = math.inf
    pretrain_steps = 0
    skipped_steps = 0
    _guard: GradientGuard | None = None  # While it trains.
    monitor = "validation_db"  # The logged value by which the best network is chosen.
    settings: tuple[str, ...] = ("lr", "weight_lr")  # The arguments that a checkpoint keeps.
    _indices: dict[str, Tensor] = {}  # noqa: RUF012

    def untrained(self, data: Any) -> Any:
        """A new network, as it is before the first step."""
        raise NotImplementedError

    def scores(self, net: Any, data: Any) -> dict[str, str]:
        """A network's results on the test signals, by their headings."""
        raise NotImplementedError

    def build(self, data: Any) -> None:
        """Make whatever has weights and is still missing."""
        if not hasattr(self, "net") and isinstance(data, SteppedData):
            self.net = self.untrained(data)

    def configure_callbacks(self) -> Any:
        # This is the one hook before callbacks copy the module, as weight averaging does.
        self.build(self.trainer.datamodule)  # type: ignore[attr-defined]
        return []

    def setup(self, stage: str) -> None:
        self.build(self.trainer.datamodule)  # type: ignore[attr-defined]
        if stage == "fit":  # The other stages may yet take the network from a checkpoint.
            self._require_network()

    def _require_network(self) -> None:
        if not hasattr(self, "net"):
            raise TypeError(
                f"{type(self).__name__} is built from its DataModule: pass one, or net=."
            )

    def check_start(self) -> None:
        """Raise if the stage that is starting cannot run."""
        self._require_network()

    def on_validation_start(self) -> None:
        self.check_start()

    on_test_start = on_predict_start = on_validation_start

    def on_fit_start(self) -> None:
        # Weight averaging averages buffers too, and then rounds an operator's indices down.
        self._indices = {
            name: buffer.clone()
            for name, buffer in self.named_buffers()
            if not buffer.is_floating_point() and not name.endswith("num_batches_tracked")
        }

    def _restore_indices(self) -> None:
        for name, indices in self._indices.items():
            self.get_buffer(name).copy_(indices)

    on_validation_epoch_start = _restore_indices

    def on_train_end(self) -> None:
        self.read_checks()
        self._guard = None
        self._restore_indices()
        self._indices = {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.read_checks()
        describe_run(checkpoint, self.net, self.trainer.datamodule)  # type: ignore[attr-defined]
        checkpoint["settings"] = {name: getattr(self, name) for name in self.settings}
        state = checkpoint["state_dict"]
        state.update(
            {name: b for name, b in self.state_dict().items() if not b.is_floating_point()}
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not hasattr(self, "net"):
            self.net = from_record(checkpoint, "The checkpoint", {}).train()

    @classmethod
    def around(cls, net: Any, state: dict[str, Any], **settings: Any) -> Self:
        """A module that holds this network, and the rest of a checkpoint's `state_dict`."""
        raise NotImplementedError

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, **options: Any
    ) -> Self:
        """The module with its trained network. No code from the file is run.

        Args:
            checkpoint_path: A checkpoint of `vamp fit` or of your own `Trainer`, or an open file.
            map_location: A device, a dict or a function, as for `torch.load`; by default the CPU.
            **options: Settings to change, such as `lr`; and your own parts, as for `vt.load`.
        """
        is_mapping = callable(map_location) or isinstance(map_location, dict)
        checkpoint = load_torch(checkpoint_path, map_location=map_location if is_mapping else "cpu")
        own = {name: part for name, part in options.items() if isinstance(part, nn.Module)}
        net = from_record(checkpoint, str(checkpoint_path), own, allow_unused=True)
        ignored = {*own, "strict", "weights_only", "hparams_file"}
        changed = {name: value for name, value in options.items() if name not in ignored}
        state = checkpoint.get("state_dict", {})
        module = cls.around(net.train(), state, **checkpoint.get("settings", {}) | changed)
        if is_mapping:
            map_location = next((each.device for each in state.values()), None)
        return module.to(map_location or "cpu")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = {n: p.grad for n, p in self.named_parameters() if p.grad is not None}
        self._guard = self._guard or GradientGuard(self.skipped_steps)
        self._guard.watch(gradients, optimizer, self.global_step)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        trainer = self.trainer
        every = min(trainer.log_every_n_steps or _MOST_STEPS_UNREAD, _MOST_STEPS_UNREAD)  # type: ignore[attr-defined]
        if batch_idx == 0 or (batch_idx + 1) % every == 0 or trainer.is_last_batch:
            self.read_checks()
        if self.skipped_steps:
            self.log("skipped_steps", float(self.skipped_steps), prog_bar=True)

    def read_checks(self) -> None:
        """Raise or warn for the steps since the last call. Those steps have read nothing."""
        if self._guard is not None:
            try:
                self._guard.read()
            finally:
                self.skipped_steps = self._guard.skipped

    def _peak_rate(self, name: str) -> float:
        if name.endswith(".raw_corrections"):
            return min(self.lr, self.most_correction_lr)
        return self.lr if ".raw_" in name else self.weight_lr

    def configure_optimizers(self) -> Any:
        trained = {name: p for name, p in self.named_parameters() if p.requires_grad}
        if not any(parameter.requires_grad for parameter in self.net.parameters()):
            raise ValueError(
                "Nothing is learnable: name a part in model.learn, or pass learn=True."
            )
        total, pretraining = self.trainer.estimated_stepping_batches, self.pretrain_steps

        def scalar_schedule(step: int) -> float:
            return warm_cosine(step - pretraining, total - pretraining) * (step >= pretraining)

        def weight_schedule(step: int) -> float:
            if step < pretraining:
                return warm_cosine(step, pretraining)
            return scalar_schedule(step) * (FINE_TUNING if pretraining else 1)

        by_rate: dict[tuple[bool, float], list[nn.Parameter]] = {}
        for name, parameter in sorted(trained.items(), key=lambda item: ".raw_" not in item[0]):
            by_rate.setdefault((".raw_" in name, self._peak_rate(name)), []).append(parameter)
        groups = [{"params": parameters, "lr": lr} for (_, lr), parameters in by_rate.items()]
        schedules: Any = [scalar_schedule if natural else weight_schedule for natural, _ in by_rate]
        # Lightning cannot clip the gradients of a fused Adam that a `GradScaler` has scaled.
        is_scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        is_real = all(each.is_floating_point() for each in trained.values())
        fuses = is_real and not is_scaled and self.device.type in ("cpu", "cuda")
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=fuses or None)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedules)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }
