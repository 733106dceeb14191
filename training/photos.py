"""Training the weights of `photo_prior`, as a denoiser, from a folder of pictures."""

import timeit
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.files import atomic_path, require_folder
from vamp_torch.support.checks import require_count

from .checkpoints import KeepLast, SafeCheckpoints
from .data.crops import PhotoCrops
from .data.draws import generator_for, repeatable
from .muon import Muon
from .progress import progress_callback, quiet_lightning

_RATE, _DECAY, _WARM_SHARE = 0.008, 0.03, 0.01
_LEAST_SPEED_UP = 1.3  # Of bfloat16. A CPU that lacks it emulates it, many times slower.
_STEPS_PER_EPOCH = 500
_LEAST_ERROR = 6e-5  # Two grey levels of 255, squared. Without it, flat sky would rule the loss.


def _error(estimate: Tensor, truth: Tensor) -> Tensor:
    return vt.decibels((estimate - truth).square().mean(-1) + _LEAST_ERROR).mean()


class PriorModule(LightningModule):
    """Lowers a `StationaryPrior`'s own denoising loss with Muon."""

    def __init__(self, prior: vt.StationaryPrior, steps: int, problem: dict[str, str]) -> None:
        super().__init__()
        self.prior, self.steps, self.problem = prior, steps, problem

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["problem"] = self.problem

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for key, value in self.problem.items():
            if checkpoint.get("problem", {}).get(key) != value:
                raise ValueError(
                    f"The checkpoint in that folder is of another run: its {key} differs. Give "
                    "the arguments of that run, or choose another folder."
                )

    def _loss(self, x: Tensor, *key: object) -> Tensor:
        with repeatable(self.device, *key):
            self.prior.shape = tuple(x.shape[1:])
            return self.prior.denoising_loss(x.flatten(1), _error)

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        return self._loss(batch["x"], self.global_step, self.global_rank)

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        self.log("validation_db", self._loss(batch["x"], index), prog_bar=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        def share(step: int) -> float:
            return min(1, (step + 1) / (_WARM_SHARE * self.steps)) * (1 - step / self.steps)

        optimizer = Muon(self.prior.parameters(), _RATE, _DECAY)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def _gains_from_bfloat16(device: torch.device) -> bool:
    if device.type != "cpu":
        return device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)

    def seconds(dtype: torch.dtype) -> float:
        x, weight = torch.ones(4, 64, 32, 32, dtype=dtype), torch.ones(64, 64, 3, 3, dtype=dtype)
        x = x.to(memory_format=torch.channels_last)
        return min(timeit.repeat(lambda: torch.conv2d(x, weight), number=1, repeat=8))

    return seconds(torch.float32) > _LEAST_SPEED_UP * seconds(torch.bfloat16)


def train_photo_prior(
    pictures: Path, out: Path, steps: int, batch_size: int, hidden: int, device: torch.device
) -> Path:
    """Train, or go on from the checkpoint in `out`. Returns the file for `photo_prior`."""
    data = PhotoCrops(pictures, min(require_count("steps", steps), _STEPS_PER_EPOCH), batch_size)
    prior = vt.StationaryPrior((8, 8), hidden=hidden, generator=generator_for(0))
    module = PriorModule(prior, steps, {**data.problem(), "width": str(hidden)})
    last, path = require_folder(out) / "last.ckpt", out / "photo.npz"
    if path.exists() and not last.exists():
        raise FileExistsError(f"{path} is of another run: choose another folder.")
    with quiet_lightning():
        trainer = Trainer(
            max_steps=steps,
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            precision="bf16-mixed" if _gains_from_bfloat16(device) else "32-true",
            gradient_clip_val=1.0,
            num_sanity_val_steps=0,
            enable_model_summary=False,
            logger=CSVLogger(out, name=""),
            callbacks=[KeepLast(out), progress_callback()],
            plugins=[SafeCheckpoints()],
        )
        print(f"Training for {steps} steps, in the precision {trainer.precision}.", flush=True)
        trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None)
    weights: dict[str, Any] = {k: v.cpu().half().numpy() for k, v in prior.state_dict().items()}
    if not all(np.isfinite(each).all() for each in weights.values()):
        raise FloatingPointError("Training diverged. Start in a new folder, with a larger batch.")
    with atomic_path(path) as temporary:
        np.savez(temporary, **weights)
    return path
