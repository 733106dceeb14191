"""A simulated MIMO link, as data for training a detector."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.checks import require_count
from vamp_torch.support.floats import on_the_cpu
from vamp_torch.support.special import bits_of

from .draws import Setting, generator_for
from .sensor import Sensor
from .signals import Split
from .stepped import SteppedData


def qam(bits: int) -> Tensor:
    """Square QAM of unit energy, with the Gray labels of 3GPP TS 38.211, which Sionna has too."""
    if require_count("bits", bits, 2) % 2:
        raise ValueError(f"Square QAM has an even number of bits, not {bits}.")
    signs = 1 - 2 * bits_of(torch.arange(2**bits), bits)
    parts = torch.zeros(2**bits, 2)
    for level, pair in enumerate(reversed(signs.split(2, -1))):
        parts = pair * (2**level - parts)
    return torch.view_as_complex(parts / parts.square().sum(-1).mean().sqrt())


class Transmission(NamedTuple):
    symbols: Tensor  # Indices into the constellation, (batch, S).
    y: Tensor
    h: Tensor
    noise_var: Tensor


@dataclass
class Link:
    """QAM through Rayleigh fading. h has entries of variance 1 / M, and the noise (S / M) / SNR.

    Args:
        antennas: M.
        streams: S.
        bits: The bits in a symbol.
        snr_db: A number, or a range [low, high] from which each signal draws its own.
        correlation: ρ, where antennas i and j have the correlation ρ^|i - j|, on both sides.
        converter_bits: Those of the converter on each part, from 1 to 5; or null for none.
    """

    antennas: int = 8
    streams: int = 8
    bits: int = 4
    snr_db: Setting = 22.0
    correlation: float = 0.0
    converter_bits: int | None = None

    def __str__(self) -> str:
        correlated = f", correlation {self.correlation}" if self.correlation else ""
        converted = f", {self.converter_bits} bit" if self.converter_bits else ""
        signal = f"{2**self.bits}-QAM, {self.snr_db} dB"
        return f"{self.antennas} x {self.streams}{correlated}{converted}, {signal}"

    @property
    def power(self) -> float:
        return self.streams / self.antennas

    def receiver(self) -> vt.Channel | None:
        if self.converter_bits is None:
            return None
        return Sensor(self.converter_bits, torch.inf).channel(self.power / 2, self.antennas, None)

    def _mixing(self, size: int) -> Tensor:
        lags = (torch.arange(size)[:, None] - torch.arange(size)).abs()
        return torch.linalg.cholesky(float(self.correlation) ** lags).cfloat()

    @on_the_cpu()
    def draw(self, count: int, generator: torch.Generator) -> Transmission:
        symbols = torch.randint(2**self.bits, (count, self.streams), generator=generator)
        return self.send(symbols, generator)

    @on_the_cpu()
    def send(self, symbols: Tensor, generator: torch.Generator) -> Transmission:
        shape = len(symbols), self.antennas, self.streams
        h = torch.randn(shape, dtype=torch.cfloat, generator=generator) / self.antennas**0.5
        if self.correlation:
            h = self._mixing(self.antennas) @ h @ self._mixing(self.streams).T
        low, high = (self.snr_db,) * 2 if isinstance(self.snr_db, int | float) else self.snr_db
        snr_db = low + (high - low) * torch.rand(len(symbols), 1, generator=generator)
        noise_var = self.power * 10 ** (-snr_db / 10)
        noise = torch.randn(shape[:2], dtype=torch.cfloat, generator=generator) * noise_var.sqrt()
        y = (h @ qam(self.bits)[symbols].unsqueeze(-1)).squeeze(-1) + noise
        receiver = self.receiver()
        y = y if receiver is None else receiver.sample(y, generator)
        return Transmission(symbols, y, h, noise_var.unsqueeze(-1))


class LinkData(SteppedData):
    """Fresh transmissions for training, and fixed ones for the rest.

    Args:
        link: What to simulate.
        batch_size: Signals in a step, for each process.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: The number of validation signals.
        test_size: The number of test signals.
        num_workers: Processes that draw training batches.
        seed: It fixes every batch.
    """

    def __init__(
        self,
        link: Link | None = None,
        batch_size: int = 128,
        steps_per_epoch: int = 200,
        validation_size: int = 5000,
        test_size: int = 20000,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, validation_size, test_size, num_workers, seed)
        self.link = link or Link()

    def training_item(self, step: int, rank: int) -> dict[str, Any]:
        return self.link.draw(
            self.batch_size, generator_for(self.seed, "train", step, rank)
        )._asdict()

    def fixed_items(self, split: Split) -> list[dict[str, Any]]:
        whole = self.link.draw(self.sizes[split], generator_for(self.seed, split))
        pieces = zip(*(part.split(1000) for part in whole), strict=True)
        return [Transmission(*piece)._asdict() for piece in pieces]

    def problem(self) -> dict[str, str]:
        return {"link": repr(self.link), "seed": str(self.seed)}
