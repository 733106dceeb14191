"""`MIMODetector` beside Sionna's detectors: symbol errors and speed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from sionna.phy import config
from sionna.phy.mimo import EPDetector, KBestDetector
from torch import Tensor

import vamp_torch as vt
from vamp_training.data.mimo import Link, Transmission, qam
from vamp_training.detection import bit_losses

from .speed import race

config.device = "cpu"  # Sionna would take a GPU if there is one, but the links are drawn here.
_BATCH = 1000


class Case(NamedTuple):
    link: Link
    share: float  # Of the draws: large systems are slow, and have more symbols in each.


CASES = [
    Case(Link(8, 8, 4, 22), 1.0),
    Case(Link(16, 16, 4, 20), 0.5),
    Case(Link(32, 16, 4, 20, correlation=0.7), 0.5),
    Case(Link(64, 32, 4, 13), 0.2),
    Case(Link(32, 8, 2, 20, converter_bits=1), 0.5),
    Case(Link(64, 8, 4, 20, converter_bits=2), 0.5),
    Case(Link(32, 16, 4, 25, converter_bits=3), 0.5),
]


def as_gaussian(link: Link, y: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """y and s for Sionna. A converter's levels get unit gain, and their error counts as noise."""
    if (receiver := link.receiver()) is not None:
        generator, step = torch.Generator().manual_seed(0), 0.0 if link.converter_bits == 1 else 1.0
        middle = step * (2 ** (link.converter_bits or 0) - 1) / 2 * (1 + 1j)
        z = torch.randn(2, 10**5, dtype=y.dtype, generator=generator)
        z, noisy = z[0] * link.power**0.5, z[0] * link.power**0.5 + z[1] * noise_var.mean().sqrt()
        levels = receiver.sample(noisy) - middle
        gain = (levels * z.conj()).real.mean() / z.abs().square().mean()
        y, noise_var = (y - middle) / gain, (levels / gain - z).abs().square().mean()
    eye = torch.eye(link.antennas, dtype=y.dtype)
    return y, (noise_var.reshape(-1, 1, 1) * eye).expand(len(y), -1, -1).contiguous()


def _shared_precisions(link: Link, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    points, channel = qam(link.bits), link.receiver() or vt.AWGN(1.0)
    channel.noise_var = noise_var.mean()
    estimate = vt.GLMVAMP(h, vt.Discrete(points), channel, 15, damping=0.7)(y)
    return (estimate.unsqueeze(-1) - points).abs().argmin(-1)


def _detectors(link: Link) -> dict[str, Callable[[Tensor, Tensor, Tensor], Tensor] | None]:
    ours = vt.MIMODetector(qam(link.bits), link.receiver(), output="symbol")

    def by_sionna(detector: Callable[..., Tensor], y: Tensor, h: Tensor, noise: Tensor) -> Tensor:
        y, s = as_gaussian(link, y, noise)
        return detector(y, h, s)

    best = KBestDetector("symbol", link.streams, 64, "qam", link.bits, hard_out=True)
    is_small = link.converter_bits is None and link.streams <= 16
    return {
        "Sionna's EP": partial(by_sionna, EPDetector("symbol", link.bits, hard_out=True)),
        "K-best, 64": partial(by_sionna, best) if is_small else None,
        "GLMVAMP": partial(_shared_precisions, link),
        "MIMODetector": lambda y, h, noise_var: ours(y, h, noise_var).argmax(-1),
    }


def _speed(link: Link, generator: torch.Generator) -> float:
    _, y, h, noise_var = link.draw(500, generator)
    y, s = as_gaussian(link, y, noise_var)
    entrants = {"theirs": EPDetector("bit", link.bits), "ours": vt.MIMODetector(qam(link.bits))}
    times = race({name: partial(each, y, h, s) for name, each in entrants.items()}, y.device, 15)
    return times["theirs"] / times["ours"]


@torch.no_grad()
def rows(draws: int, seed: int) -> Iterator[list[str]]:
    generator = torch.Generator().manual_seed(seed)
    yield ["link", *_detectors(CASES[0].link), "speed over EP's"]
    for link, share in CASES:
        detectors, count = _detectors(link), max(1, round(draws * share))
        errors = {name: 0 for name, detect in detectors.items() if detect}
        for start in range(0, count, _BATCH):
            sent, *received = link.draw(min(_BATCH, count - start), generator)
            for name, detect in detectors.items():
                if detect is not None:
                    errors[name] += int((detect(*received) != sent).sum())
        rates = [
            f"{errors[n] / count / link.streams:.5f}" if n in errors else "" for n in detectors
        ]
        yield [str(link), *rates, "" if link.converter_bits else f"{_speed(link, generator):.2f}"]


@torch.no_grad()
def soft_rows(trained: vt.MIMODetector, draws: int, seed: int) -> Iterator[list[str]]:
    """The quality of the LLRs at 8 × 8, with 16-QAM."""
    ep = EPDetector("bit", 4)
    detectors: dict[str, Any] = {
        "Sionna's EP": lambda y, h, noise_var: ep(y, h, noise_var * torch.eye(8, dtype=y.dtype)),
        "untrained": vt.MIMODetector(qam(4)),
        "trained": trained,
    }
    yield ["detector", "SNR, dB", "nats a bit", "symbol error rate"]
    for snr_db in (16, 22):
        sent = Link(8, 8, 4, snr_db).draw(draws, torch.Generator().manual_seed(seed))
        pieces = zip(*(part.split(_BATCH) for part in sent), strict=True)
        batches = [Transmission(*piece)._asdict() for piece in pieces]
        for name, detector in detectors.items():
            results = [bit_losses(detector, batch) for batch in batches]
            means = (torch.cat(each).float().mean() for each in zip(*results, strict=True))
            yield [name, str(snr_db), *(f"{mean:.4f}" for mean in means)]
