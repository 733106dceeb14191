"""What a run stores: the best network, and checkpoints that know their problem."""

import copy
import math
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

import vamp_torch as vt
from vamp_torch.io.files import load_torch, save_torch
from vamp_torch.io.saving import to_record

from .data import MeasurementData
from .data.stepped import SteppedData

CHECKPOINT_VERSION = 1


class SafeCheckpoints(TorchCheckpointIO):
    """Writes whole files only, and never unpickles."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        save_torch(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **options: Any) -> dict[str, Any]:
        return load_torch(path)


class KeepLast(ModelCheckpoint):
    """Writes `last.ckpt` after each epoch. As a class of its own, it leaves room for a user's."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)


def describe_run(checkpoint: dict[str, Any], net: vt.GLMVAMP, data: Any) -> None:
    """Add what lets `vt.load` read the checkpoint, and a resumed run check it."""
    if type(net).__module__.startswith("vamp_torch."):
        checkpoint["vamp_torch"] = to_record(net)
    if isinstance(data, SteppedData):
        checkpoint.update(vamp_checkpoint=CHECKPOINT_VERSION, problem=data.problem())
    if isinstance(data, MeasurementData):
        checkpoint.update(
            matrix_product=matrix_product(data.operator)[:64].clone(),
            learn=list(net.learn),
            tied=net.tied,
        )


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    checkpoint = load_torch(path)
    if not isinstance(checkpoint, dict) or "vamp_checkpoint" not in checkpoint:
        raise ValueError(f"{path} is not a checkpoint of vamp fit: use the run's last.ckpt.")
    if checkpoint["vamp_checkpoint"] != CHECKPOINT_VERSION:
        raise ValueError(
            f"{path} has format version {checkpoint['vamp_checkpoint']!r}, but this release reads "
            f"up to {CHECKPOINT_VERSION}: upgrade vamp-torch."
        )
    return checkpoint


def require_same_problem(checkpoint: dict[str, Any], data: Any, net: vt.GLMVAMP) -> None:
    def refuse(difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint is of another problem: {difference}. Resume with the config.yaml of "
            "its run, or start afresh."
        )

    old, current = checkpoint["problem"], data.problem()
    for key in old | current:
        is_known = key in old or "checksum" not in key  # The first release kept no checksum.
        if is_known and old.get(key) != current.get(key):
            raise refuse(f"its {key} is {old.get(key)}, but here it is {current.get(key)}")
    stored, wanted = checkpoint["vamp_torch"]["state"], net.state_dict()
    for name in sorted(stored.keys() | wanted.keys()):
        if name not in stored or name not in wanted or stored[name].shape != wanted[name].shape:
            raise refuse(f"its network differs in {name}")
    if not isinstance(data, MeasurementData):
        return
    if (checkpoint["learn"], checkpoint["tied"]) != (list(net.learn), net.tied):
        raise refuse("its network differs in learn or tied")
    if matrices_differ(checkpoint["matrix_product"], matrix_product(data.operator)[:64]):
        raise refuse("its matrix has other entries")


def require_same_matrix(net: vt.GLMVAMP, data: MeasurementData) -> None:
    own, given = net.operator, data.operator
    if own.shape != given.shape or matrices_differ(matrix_product(own), matrix_product(given)):
        raise ValueError(
            "The network holds another matrix than the one that this data was measured with. To "
            "carry its weights over, set module.net = module.net.with_operator(data.operator)."
        )


@torch.no_grad()
def matrix_product(operator: vt.Operator) -> torch.Tensor:
    """A fingerprint that does not depend on the signs that an SVD happens to choose."""
    ramp = torch.linspace(1, 2, operator.shape[-1]).to(operator.device, operator.dtype)
    return operator(ramp).cpu()


def matrices_differ(product: torch.Tensor, other: torch.Tensor) -> bool:
    return bool((product - other).norm() > 3e-3 * other.norm())  # TF32 alone gives up to 1e-3.


class KeepBest(Callback):
    """Keeps the network with the least validation error as `best.pt` in the run's folder."""

    def __init__(self) -> None:
        self.error = math.inf
        self.weights: dict[str, torch.Tensor] = {}
        self.path: Path | None = None

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        self.path = Path(trainer.log_dir or ".") / "best.pt"

    def on_validation_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        # Under weight averaging, the module holds the average only while it is being validated.
        state = module.net.state_dict().items()
        self._scored = {k: v.clone() for k, v in state if not k.startswith("operator.")}

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        error = float(trainer.callback_metrics[module.monitor])
        if not trainer.sanity_checking and error < self.error:
            self.error, self.weights = error, {k: v.cpu() for k, v in self._scored.items()}
            self._write(trainer, self.best(module.net))

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        # A resumed run may never beat the best of the run before it.
        self._write(trainer, self.best(module.net))

    def best(self, net: vt.GLMVAMP) -> vt.GLMVAMP:
        best = copy.deepcopy(net)
        best.load_state_dict(self.weights, strict=False)
        return best.eval()

    def read_back(self, path: Path) -> None:
        """Take the weights that a spawned process kept."""
        self.path, self.weights = path, load_torch(path)["state"]

    def _write(self, trainer: Trainer, net: vt.GLMVAMP) -> None:
        if trainer.is_global_zero and self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            vt.save(net, self.path)

    def state_dict(self) -> dict[str, Any]:
        return {"error": self.error, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.error, self.weights = state["error"], state["weights"]


class EndOnBest(KeepBest):
    """Writes nothing, but leaves the best weights in the module, even after a spawned run."""

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        pass

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        module.net.load_state_dict(self.weights, strict=False)
