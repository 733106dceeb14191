"""Data whose every batch is a pure function of the seed, the split, the step and the rank."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from vamp_torch.support.checks import require_count

from .signals import Split


class SteppedData(LightningDataModule):
    """The loaders. A subclass defines `training_item`, `fixed_items` and `problem`."""

    _resumed_step = 0

    def __init__(
        self,
        batch_size: int,
        steps_per_epoch: int,
        validation_size: int,
        test_size: int,
        num_workers: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.seed = seed
        self.batch_size = require_count("batch_size", batch_size)
        self.steps_per_epoch = require_count("steps_per_epoch", steps_per_epoch)
        self.num_workers = require_count("num_workers", num_workers, 0)
        self.sizes: dict[Split, int] = {
            "validation": require_count("validation_size", validation_size),
            "test": require_count("test_size", test_size),
        }

    def training_item(self, step: int, rank: int) -> dict[str, Any]:
        raise NotImplementedError

    def items_for(self, device: torch.device) -> Callable[..., dict[str, Any]]:
        """`training_item`, or its like on the device that trains."""
        return self.training_item

    def fixed_items(self, split: Split) -> list[dict[str, Any]]:
        raise NotImplementedError

    def problem(self) -> dict[str, str]:
        """What a checkpoint must share with the run that resumes it."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        self._resumed_step = 0

    def state_dict(self) -> dict[str, Any]:
        return {"step": 0 if self.trainer is None else self.trainer.global_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Workers may start to draw before the trainer has restored its own count of steps.
        self._resumed_step = state_dict["step"]

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        rank = 0 if trainer is None else trainer.global_rank

        def first_step() -> int:
            if trainer is None:
                return 0
            return max(trainer.global_step, self._resumed_step) * trainer.accumulate_grad_batches

        device = torch.device("cpu") if trainer is None else trainer.strategy.root_device
        batches = _Batches(partial(self.items_for(device), rank=rank), self.steps_per_epoch)
        steps = _Steps(self.steps_per_epoch, first_step)
        return DataLoader(batches, batch_size=None, sampler=steps, num_workers=self.num_workers)

    def _fixed_loader(self, split: Split) -> DataLoader[Any]:
        fixed = self.fixed_items(split)
        batches = _Batches(fixed.__getitem__, len(fixed))
        return DataLoader(batches, batch_size=None, sampler=_Steps(len(fixed), int))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._fixed_loader("validation")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._fixed_loader("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._fixed_loader("test")

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker needs the sources, not the trainer.
        return {**vars(self), "trainer": None}


class _Batches(Dataset[dict[str, Any]]):
    def __init__(self, make: Callable[[int], dict[str, Any]], count: int) -> None:
        self.make, self.count = make, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.make(index)


class _Steps(DistributedSampler[int]):
    """An epoch's steps, counted on from where training stands, so that a resumed run agrees.

    Lightning leaves a DistributedSampler as it is. Ranks differ by their seeds, not their steps.
    """

    def __init__(self, count: int, first: Callable[[], int]) -> None:
        self.count, self.first, self.shuffle = count, first, False

    def __iter__(self) -> Iterator[int]:
        first = self.first()
        yield from range(first, first + self.count)

    def __len__(self) -> int:
        return self.count
