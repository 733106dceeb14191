"""Detectors in a link with Sionna's mapper and 5G LDPC code."""

from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import EPDetector, LinearDetector
from torch import Tensor

import vamp_torch as vt
from vamp_training.data.mimo import Link
from vamp_training.showing import figure

from .mimo import as_gaussian

_MESSAGE, _CODEWORD, _BITS, _BATCH = 384, 512, 4, 100
_PANELS = {
    "8 x 8, no converters": [Link(8, 8, _BITS, snr) for snr in (14, 15, 16, 17, 18)],
    "16 x 8, 3-bit converters": [Link(16, 8, _BITS, snr, 0, 3) for snr in (9, 10, 11, 12, 13)],
}


@torch.no_grad()
def block_errors(
    link: Link, blocks: int, generator: torch.Generator, trained: vt.MIMODetector | None = None
) -> dict[str, int]:
    """Each receiver's wrong codewords. Each channel use in a codeword has its own fading."""
    encoder, mapper = LDPC5GEncoder(_MESSAGE, _CODEWORD), Mapper("qam", _BITS, return_indices=True)
    decoder = LDPC5GDecoder(encoder, num_iter=20)
    soft_decoder = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, num_iter=20)
    bits = torch.randint(2, (blocks, _MESSAGE), generator=generator).float()
    symbols = mapper(encoder(bits))[1].long().reshape(-1, link.streams)
    _, y, h, noise_var = link.send(symbols, generator)
    levels, s = as_gaussian(link, y, noise_var)
    ours = vt.MIMODetector(mapper.constellation.points, link.receiver(), extrinsic=True)
    first = ours(y, h, noise_var)

    def second_pass() -> Tensor:
        # The decoder caps its input at 20, so that is what is taken off its output.
        given = first.reshape(blocks, -1).clamp(-20, 20)
        decoded = soft_decoder(given)
        second = ours(y, h, noise_var, (decoded - given).reshape(first.shape)).reshape(blocks, -1)
        # As in any receiver, a word that already passes its parity checks is left alone.
        is_codeword = (encoder(decoder(given)) == (decoded > 0)).all(-1, keepdim=True)
        return torch.where(is_codeword, given, second)

    detectors: dict[str, Callable[[], Tensor]] = {
        "Sionna's LMMSE": lambda: LinearDetector("lmmse", "bit", "app", "qam", _BITS)(levels, h, s),
        "Sionna's EP": lambda: EPDetector("bit", _BITS)(levels, h, s),
        "MIMODetector": lambda: first,
        "MIMODetector, second pass": second_pass,
    }
    if trained is not None and link.converter_bits is None:
        detectors["MIMODetector, trained"] = lambda: trained(y, h, noise_var)
    return {
        name: int((decoder(detect().reshape(blocks, -1)) != bits).any(-1).sum())
        for name, detect in detectors.items()
    }


def rows(
    blocks: int, seed: int, trained: vt.MIMODetector | None, picture: Path
) -> Iterator[list[str]]:
    generator = torch.Generator().manual_seed(seed)
    with figure(picture, 10, 4) as canvas:
        panels = canvas.subplots(1, 2, sharey=True)
        for axes, (title, links) in zip(panels, _PANELS.items(), strict=True):
            curves: dict[str, list[float]] = {}
            for link in links:
                sizes = [min(_BATCH, blocks - start) for start in range(0, blocks, _BATCH)]
                counts = [block_errors(link, size, generator, trained) for size in sizes]
                rates = {name: sum(each[name] for each in counts) / blocks for name in counts[0]}
                if axes is panels[0] and link is links[0]:
                    yield (header := ["link", *rates])
                yield [str(link), *(f"{rates[n]:.3f}" if n in rates else "" for n in header[1:])]
                for name, rate in rates.items():
                    curves.setdefault(name, []).append(rate or torch.nan)
            for name, curve in curves.items():
                axes.plot([link.snr_db for link in links], curve, "o-", markersize=4, label=name)
            axes.set(title=title, xlabel="SNR, dB", yscale="log", ylim=(0.5 / blocks, 1.2))
            axes.grid(alpha=0.3)
        panels[0].set_ylabel("codeword error rate")
        canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
