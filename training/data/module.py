"""The DataModule of a matrix, signals and a sensor."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.checks import require_count
from vamp_torch.support.floats import on_the_cpu
from vamp_torch.support.migrations import Migrated

from .arrays import SignalArrays
from .draws import generator_for
from .matrices import GivenMatrix, MatrixSource, RandomMatrix
from .on_device import DeviceDraws
from .sensor import Sensor
from .signals import Signals, SignalSource, SparseSignals, Split
from .stepped import SteppedData

# A config's parser reads these types when it runs, and should build nothing but sources.
if TYPE_CHECKING:
    AnyMatrix = Any
    AnySignals = Any
else:
    AnyMatrix, AnySignals = MatrixSource, SignalSource


@dataclasses.dataclass
class Batch:
    x: Tensor  # With no columns, if only y was recorded.
    y: Tensor
    operator: vt.Operator | None  # Set only if each batch has a matrix of its own.
    prior: vt.Prior | None  # The true model, for baselines.
    channel: vt.Channel


def _matrix_source(given: Any) -> MatrixSource:
    if given is None:
        return RandomMatrix()
    return given if hasattr(given, "draw") else GivenMatrix(given)


def _signal_source(given: Any) -> SignalSource:
    if given is None:
        return SparseSignals()
    if hasattr(given, "draw"):
        return given
    return (
        SignalArrays(*given)
        if isinstance(given, tuple) and len(given) == 2
        else SignalArrays(given)
    )


class MeasurementData(Migrated, SteppedData):
    """Batches of x, (batch, N), and y, (batch, M): fresh for training, and fixed for the rest.

    Args:
        matrix: A tensor, an array, an `Operator` or a `MatrixSource`; the paper's, unless given.
        signals: A tensor or array x of shape (count, N), a pair (x, y) in which either may be None,
            or a `SignalSource`; the paper's, unless given. Of tensors, the last tenth is held out.
        sensor: The simulated converter; one bit at 40 dB, unless given.
        channel: A channel to simulate in place of the sensor.
        fresh_matrix: Draw a new matrix for each batch.
        normalise_columns: Run on `Normalised(A)`, for columns of unequal norm.
        batch_size: Signals in a step, for each process.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: The number of validation signals.
        test_size: The number of test signals.
        num_workers: Processes that draw training batches.
        seed: It fixes the matrix and every batch.
        ground_truth: If false, the trainer is given y alone, as it is when the signals have no x.
        training_size: Train on so many fixed measurement vectors, as if they were a recording.

    Examples:
        >>> problem = data.MeasurementData(data.RandomMatrix(64, 32), batch_size=4)
        >>> next(iter(problem.train_dataloader()))["y"].shape
        torch.Size([4, 64])
    """

    evaluation_batch = 50

    @on_the_cpu()
    def __init__(
        self,
        matrix: AnyMatrix | None = None,
        signals: AnySignals | None = None,
        sensor: Sensor | None = None,
        channel: vt.Channel | None = None,
        fresh_matrix: bool = False,
        normalise_columns: bool = False,
        batch_size: int = 32,
        steps_per_epoch: int = 50,
        validation_size: int = 250,
        test_size: int = 1000,
        num_workers: int = 0,
        seed: int = 0,
        ground_truth: bool = True,
        training_size: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, validation_size, test_size, num_workers, seed)
        self.matrix, self.signals = _matrix_source(matrix), _signal_source(signals)
        if fresh_matrix and isinstance(self.matrix, GivenMatrix):
            raise ValueError(
                "fresh_matrix needs a source that draws matrices, such as RandomMatrix."
            )
        self.sensor, self.given_channel = sensor or Sensor(), channel
        self.fresh_matrix = fresh_matrix
        self.normalise_columns = normalise_columns
        self.ground_truth = ground_truth and self.signals.has_x()
        self.training_size = training_size
        if training_size is not None:
            require_count("training_size", training_size)
            if fresh_matrix:
                raise ValueError("A recording has one matrix: drop training_size or fresh_matrix.")
        self.operator = self._draw_matrix(generator_for(seed, "matrix"))
        self.signals.prepare(self.operator)
        self._fixed: dict[Split, list[Batch]] = {}

    def _draw_matrix(self, generator: torch.Generator) -> vt.Operator:
        operator = self.matrix.draw(generator)
        return vt.Normalised(operator.to_dense()) if self.normalise_columns else operator

    @on_the_cpu()
    def true_channel(self) -> vt.Channel:
        """The simulated channel; in the middle of the sensor's range, if it has one."""
        signals = self.signals.draw(1, self.operator, "train", generator_for(self.seed, "energy"))
        return self._channel(signals, self.operator, None)

    @on_the_cpu()
    def starting_model(self, known: vt.Channel | None) -> tuple[vt.Prior, vt.Channel]:
        """A sparse prior and the sensor's channel unless one is known, at the scale of the data."""
        count = 1 if self.ground_truth else 256  # Only recordings are read for their scale.
        signals = self.signals.draw(
            count, self.operator, "train", generator_for(self.seed, "energy")
        )
        if signals.y is None or self.ground_truth:
            energy, channel = signals.energy, known or self._channel(signals, self.operator, None)
        else:
            energy, channel = self._read_from(signals.y, known or self.given_channel)
        return vt.BernoulliGaussian(0.1, var=10 * energy), channel

    def _read_from(self, y: Tensor, known: vt.Channel | None) -> tuple[float, vt.Channel]:
        """The energy of x as recordings alone tell it, and a channel at that scale."""
        gain, rows = float(self.operator.row_energy()), self.operator.shape[-2]
        # Real comparators err at times, and a probability of exactly 0 cannot be learned.
        flips = max(self.sensor.flip_prob, 0.01) if self.sensor.bits == 1 else 0.0
        sensor = dataclasses.replace(self.sensor, flip_prob=flips)
        channel = known or sensor.channel(gain, rows, None)
        try:
            channel.check(y)
        except ValueError:
            raise ValueError(
                f"y does not hold what {type(channel).__name__} gives. For real values, set "
                "data.sensor.bits to null; for another sensor, set model.channel."
            ) from None
        if not channel.fixes_scale:
            return 1.0, channel
        z_energy = float(channel.typical_energy(y, None).mean())
        return z_energy / gain, known or sensor.channel(z_energy, rows, None)

    def _channel(
        self, signals: Signals, operator: vt.Operator, generator: torch.Generator | None
    ) -> vt.Channel:
        energy = signals.energy * float(operator.row_energy())
        return self.given_channel or self.sensor.channel(energy, operator.shape[-2], generator)

    @torch.no_grad()
    @on_the_cpu()  # The generator is there.
    def batch(self, split: Split, index: int, count: int, rank: int = 0) -> Batch:
        generator = generator_for(self.seed, split, index, rank)
        if split != "train" or self.training_size is None:
            return self._draw(split, count, generator)
        if "train" not in self._fixed:
            seeded = generator_for(self.seed, "recording")
            self._fixed["train"] = [self._draw("train", self.training_size, seeded)]
        whole = self._fixed["train"][0]
        chosen = torch.randint(len(whole.y), (count,), generator=generator)
        return dataclasses.replace(whole, x=whole.x[chosen], y=whole.y[chosen])

    def _draw(self, split: Split, count: int, generator: torch.Generator) -> Batch:
        operator = self._draw_matrix(generator) if self.fresh_matrix else self.operator
        signals = self.signals.draw(count, operator, split, generator)
        channel = self._channel(signals, operator, generator)
        y = channel.sample(operator(signals.x), generator) if signals.y is None else signals.y
        x = y[:, :0] if signals.x is None else signals.x
        return Batch(x, y, operator if self.fresh_matrix else None, signals.prior, channel)

    def fixed_batches(self, split: Split) -> list[Batch]:
        if split not in self._fixed:
            total, size = self.sizes[split], self.evaluation_batch
            if self.signals.is_finite():
                whole = self.batch(split, 0, total)
                pieces = zip(whole.x.split(size), whole.y.split(size), strict=True)
                batches = [dataclasses.replace(whole, x=x, y=y) for x, y in pieces]
            else:
                counts = [min(size, total - start) for start in range(0, total, size)]
                batches = [self.batch(split, index, count) for index, count in enumerate(counts)]
            self._fixed[split] = batches
        return self._fixed[split]

    def problem(self) -> dict[str, str]:
        def described(source: Any) -> str:
            # Files may move, and the matrix itself is compared on resuming.
            from_files = any(hasattr(source, name) for name in ("path", "x", "source"))
            return type(source).__name__ if from_files else repr(source)

        problem = {
            "matrix": f"{described(self.matrix)} of shape {self.operator.shape}",
            "signals": described(self.signals),
            "sensor": repr(self.given_channel or self.sensor),
            "seed": f"{self.seed}, fresh_matrix={self.fresh_matrix}",
        }
        if not self.ground_truth or self.training_size:
            problem["training"] = f"ground_truth={self.ground_truth}, size={self.training_size}"
        if self._checksum:
            problem["checksum of the signal files"] = self._checksum
        return problem

    @functools.cached_property
    def _checksum(self) -> str:
        digest, contents = hashlib.sha256(), self.signals.contents()
        for tensor in contents:
            digest.update(tensor.contiguous().numpy().data)
        return digest.hexdigest()[:16] if contents else ""

    def training_item(self, step: int, rank: int) -> dict[str, Any]:
        return self._item(self.batch("train", step, count=self.batch_size, rank=rank))

    def items_for(self, device: torch.device) -> Callable[..., dict[str, Any]]:
        if device.type != "cuda" or (draws := DeviceDraws.of(self, device)) is None:
            return self.training_item

        def item(step: int, rank: int) -> dict[str, Any]:
            batch = draws.batch(self.batch_size, step, self.seed, "train", rank)
            return batch if self.ground_truth else {"y": batch["y"]}

        return item

    def fixed_items(self, split: Split) -> list[dict[str, Any]]:
        return [self._item(batch) for batch in self.fixed_batches(split)]

    def _item(self, batch: Batch) -> dict[str, Any]:
        # Lightning moves an operator in place, so it is given a copy.
        own_matrix = {} if batch.operator is None else {"operator": copy.deepcopy(batch.operator)}
        return {**({"x": batch.x} if self.ground_truth else {}), "y": batch.y, **own_matrix}
