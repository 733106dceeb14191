"""Where the signals come from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.special import abs2

from .draws import Setting, pick
from .forms import Examples, Form, tell_pairs

Split = Literal["train", "validation", "test"]


@dataclass
class Signals:
    x: Tensor | None  # None if only the measurements were recorded.
    energy: float  # E|x|² of an entry, for the law that these were drawn from.
    prior: vt.Prior | None = None  # That law, if it is known.
    y: Tensor | None = None  # Measurements, if they come with the signals.


# From a count and a generator on the device to x and y, of which either may be None.
Draw = Callable[[int, torch.Generator], tuple[Any, Any]]
_MOST_MEMORY = 1 / 4  # Of what a GPU has free, for example signals.


class SignalSource:
    """Where `MeasurementData` gets x. A subclass defines `draw`, which gives signals (count, N).

    Examples:
        >>> source: data.SignalSource = data.SparseSignals(2)
        >>> source.draw(5, vt.RandomDCT(4, 8), "train", torch.Generator()).x.shape
        torch.Size([5, 8])
    """

    def prepare(self, operator: vt.Operator) -> None:
        """Load what is needed, and check it against the matrix."""

    def draw(
        self, count: int, operator: vt.Operator, split: Split, generator: torch.Generator
    ) -> Signals:
        """Signals for training. For another split, a finite source gives each held-out one once."""
        raise NotImplementedError

    def on_device(self, operator: vt.Operator) -> Draw | None:
        """What draws training signals on the operator's device, if they can be drawn there."""
        return None

    def is_finite(self) -> bool:
        return False

    def has_x(self) -> bool:
        return True

    def require_nonzero(self) -> None:
        """Raise if a signal is all zeros, which has no relative error."""

    def contents(self) -> list[Tensor]:
        """What was read from files, by which a resumed run knows its data."""
        return []


@dataclass
class SparseSignals(SignalSource):
    """The paper's signals, as `vamp_torch.sparse_signal` draws them.

    Args:
        nonzeros: How many N(0, 1) entries each has, or a range [low, high] to draw that from.

    Examples:
        >>> problem = data.MeasurementData(data.RandomMatrix(8, 16), data.SparseSignals(3))
        >>> problem.batch("train", 0, 2).x.count_nonzero(-1)
        tensor([3, 3])
    """

    nonzeros: Setting = 16

    def draw(
        self, count: int, operator: vt.Operator, split: Split, generator: torch.Generator
    ) -> Signals:
        nonzeros, size = round(pick(self.nonzeros, generator, geometric=True)), operator.shape[-1]
        x = vt.sparse_signal((count, size), nonzeros, generator=generator, dtype=operator.dtype)
        prior = vt.BernoulliGaussian(nonzeros / size) if nonzeros < size else vt.Gaussian()
        return Signals(x, nonzeros / size, prior)

    def on_device(self, operator: vt.Operator) -> Draw | None:
        if not isinstance(self.nonzeros, int | float):
            return None
        size, draw = (
            operator.shape[-1],
            partial(vt.sparse_signal, nonzeros=round(self.nonzeros), dtype=operator.dtype),
        )
        return lambda count, generator: (draw((count, size), generator=generator), None)


class BlockPrior(vt.Prior):
    """The exact denoiser for aligned blocks that are active, each with probability `rate`."""

    def __init__(self, rate: float, length: int) -> None:
        super().__init__()
        self.entry, self.length = vt.BernoulliGaussian(rate), length

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        logit, mean, variance = self.entry.slab(r, precision)
        pooled = logit.unflatten(-1, (-1, self.length)).sum(-1)
        pooled = pooled - (self.length - 1) * self.entry.rate.logit()
        active = pooled.sigmoid().repeat_interleave(self.length, -1)
        return active * mean, active * (variance + (1 - active) * abs2(mean))


@dataclass
class BlockSparse(SignalSource):
    """Signals whose N(0, 1) entries lie in aligned blocks.

    Args:
        blocks: How many blocks are active.
        length: The entries in a block. It must divide N.

    Examples:
        >>> problem = data.MeasurementData(data.RandomMatrix(8, 16), data.BlockSparse(2, 4))
        >>> problem.batch("train", 0, 2).x.count_nonzero(-1)
        tensor([8, 8])
    """

    blocks: int = 4
    length: int = 8

    def prepare(self, operator: vt.Operator) -> None:
        size = operator.shape[-1]
        if self.length < 1 or size % self.length or not 0 < self.blocks * self.length < size:
            raise ValueError(
                f"{self.blocks} aligned blocks of {self.length} do not fit N = {size}."
            )

    def draw(
        self, count: int, operator: vt.Operator, split: Split, generator: torch.Generator
    ) -> Signals:
        rate = self.blocks * self.length / operator.shape[-1]
        return Signals(
            self._drawn(operator, count, generator)[0], rate, BlockPrior(rate, self.length)
        )

    def on_device(self, operator: vt.Operator) -> Draw:
        return partial(self._drawn, operator)

    def _drawn(
        self, operator: vt.Operator, count: int, generator: torch.Generator
    ) -> tuple[Tensor, None]:
        size = operator.shape[-1]
        active = vt.sparse_signal((count, size // self.length), self.blocks, generator=generator)
        values = torch.randn(
            count, size, generator=generator, dtype=operator.dtype, device=active.device
        )
        return values * (active != 0).repeat_interleave(self.length, -1), None


def split_indices(count: int, what: str) -> dict[Split, Tensor]:
    """A fixed shuffle, cut into 80% for training and 10% each for validation and testing."""
    if count < 3:
        raise ValueError(f"There are {count} {what}, but training, validation and test need 3.")
    order, held = (
        torch.randperm(count, generator=torch.Generator().manual_seed(0)),
        max(1, count // 10),
    )
    return {"validation": order[:held], "test": order[held : 2 * held], "train": order[2 * held :]}


class Recorded(SignalSource):
    """Signals, their measurements, or both, as rows. A subclass's `prepare` calls `hold`."""

    x: Any = None  # What the user gave for each.
    y: Any = None

    def hold(self, x: Tensor | None, y: Tensor | None) -> None:
        self._x, self._y = x, y
        counts, names = [len(each) for each in self.contents()], self.names()
        if not counts:
            raise ValueError(f"{type(self).__name__} needs x, y, or both.")
        if counts[0] != counts[-1]:
            raise ValueError(
                f"{names[0]} holds {counts[0]} signals, but {names[1]} holds {counts[1]}."
            )
        self._splits = self.split(counts[0], f"signals in {names[x is None]}")
        self._energy = 1.0 if x is None else float(abs2(x).mean(-1)[self._splits["train"]].mean())

    def names(self) -> tuple[Any, Any]:
        """What an error calls x and y."""
        return self.x, self.y

    def split(self, count: int, what: str) -> dict[Split, Tensor]:
        return split_indices(count, what)

    def of(self, split: Split | None) -> tuple[Tensor | None, Tensor | None]:
        """All of one split's x and y; or with None, all that were given."""
        chosen = slice(None) if split is None else self._splits[split]
        x, y = (None if each is None else each[chosen] for each in (self._x, self._y))
        return x, y

    def draw(
        self, count: int, operator: vt.Operator, split: Split, generator: torch.Generator
    ) -> Signals:
        chosen = self._splits[split]
        if split == "train":
            chosen = chosen[torch.randint(len(chosen), (count,), generator=generator)]
        x, y = (None if each is None else each[chosen[:count]] for each in (self._x, self._y))
        return Signals(x, self._energy, y=y)

    def on_device(self, operator: vt.Operator) -> Draw | None:
        device, size = operator.device, sum(each.nbytes for each in self.contents())
        if device.type == "cuda" and size > _MOST_MEMORY * torch.cuda.mem_get_info(device)[0]:
            return None
        held = [None if each is None else each.to(device) for each in self.of("train")]

        def draw(count: int, generator: torch.Generator) -> Any:
            chosen = torch.randint(
                len(self._splits["train"]), (count,), generator=generator, device=device
            )
            return tuple(None if each is None else each[chosen] for each in held)

        return draw

    def is_finite(self) -> bool:
        return True

    def has_x(self) -> bool:
        return self.x is not None

    def require_nonzero(self) -> None:
        if self._x is not None and len(empty := (~self._x.any(-1)).nonzero()):
            raise ValueError(
                f"Signal {int(empty[0]) + 1} of {self.names()[0]} is all zeros ({len(empty)} in "
                "all), so it has no relative error. Remove such signals, or set model.error to mse."
            )

    def contents(self) -> list[Tensor]:
        return [each for each in (self._x, self._y) if each is not None]


@dataclass
class SignalFiles(Recorded):
    """Your own signals, split 80/10/10 into training, validation and test signals.

    Args:
        x: The file or folder of signals, each of length N. Without it, y alone trains.
        y: That of their measurements, each of length M. Without it the sensor is simulated.
        layout: Whether signals lie in rows or in columns. Only square arrays need it.

    Examples:
        >>> torch.save(torch.randn(50, 16), "x.pt")
        >>> problem = data.MeasurementData(data.RandomMatrix(8, 16), data.SignalFiles("x.pt"))
        >>> problem.fixed_batches("test")[0].y.shape
        torch.Size([5, 8])
    """

    x: str | None = None
    y: str | None = None
    layout: Literal["rows", "columns"] | None = None

    def prepare(self, operator: vt.Operator) -> None:
        x, y = (
            Form(length, layout=self.layout).signals(name, spec) if spec else None
            for name, spec, length in zip("xy", (self.x, self.y), operator.shape[::-1], strict=True)
        )
        tell_pairs(x, y)

        def held(examples: Examples | None) -> Tensor | None:
            if examples is None:
                return None
            rows = examples.rows
            return rows.to(
                operator.dtype.to_complex() if rows.is_complex() else operator.anchor.dtype
            )

        self.hold(held(x), held(y))
