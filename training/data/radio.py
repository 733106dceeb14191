"""Channel estimation at an antenna array: 3GPP channels, and the pilots that sound them."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.checks import require_count
from vamp_torch.support.special import abs2

from .matrices import MatrixSource
from .signals import Recorded

_CARRIER = 3.5e9  # Hz
_AT_ONCE = 250  # Users. Sionna holds every ray of each at every antenna.


@dataclass
class Pilots(MatrixSource):
    """Each antenna's gain, times each of a few pilot symbols of size 1.

    The pilots' phases are spread over a quarter turn, so that one-bit converters see each gain from
    as many angles.

    Args:
        antennas: N.
        symbols: The number of pilots. M is N times this.

    Examples:
        >>> data.Pilots(8, 3).draw(torch.Generator()).shape
        (24, 8)
    """

    antennas: int = 64
    symbols: int = 4

    def draw(self, generator: torch.Generator) -> vt.Operator:
        angles = torch.arange(require_count("symbols", self.symbols)) * math.pi / 2 / self.symbols
        pilots = torch.polar(torch.ones_like(angles), angles)[:, None]
        return vt.Dense(torch.kron(pilots, torch.eye(require_count("antennas", self.antennas))))


@dataclass
class RadioChannels(Recorded):
    """Narrowband uplink channels of 3GPP TR 38.901, drawn by Sionna, with one user in each.

    The base station has a line of N antennas, half a wavelength apart. Each channel is scaled to a
    mean power of 1, as power control would make it. It needs the `sionna` extra.

    Args:
        scenario: "umi", a street in a town; or "uma", a mast above the roofs.
        count: How many are drawn. They are split 80/10/10.
        seed: It fixes them.

    Examples:
        >>> problem = data.MeasurementData(data.Pilots(8), data.RadioChannels(count=10))
        >>> problem.batch("train", 0, 2).x.dtype
        torch.complex64
    """

    scenario: Literal["umi", "uma"] = "umi"
    count: int = 20_000
    seed: int = 0

    def prepare(self, operator: vt.Operator) -> None:
        if not operator.is_complex:
            raise TypeError(
                "Radio channels are complex, so they need a complex matrix: use Pilots."
            )
        with torch.random.fork_rng(devices=[]):
            gains = self._drawn(operator.shape[-1])
        self.hold((gains * abs2(gains).mean(-1, keepdim=True).rsqrt()).to(operator.dtype), None)

    def names(self) -> tuple[str, str]:
        return "RadioChannels", "y"

    def _drawn(self, antennas: int) -> Tensor:
        try:
            from sionna.phy import channel, config
        except ImportError:
            raise ImportError('These channels come from Sionna: pip install ".[sionna]".') from None
        users_seed, config.seed = config.seed, self.seed
        try:
            return self._drawn_by(channel, antennas)
        finally:
            config.seed = users_seed

    def _drawn_by(self, channel: Any, antennas: int) -> Tensor:
        user, station = (
            channel.tr38901.AntennaArray(1, size, "single", "V", pattern, _CARRIER, device="cpu")
            for size, pattern in ((1, "omni"), (antennas, "38.901"))
        )
        kind = {"umi": channel.tr38901.UMi, "uma": channel.tr38901.UMa}[self.scenario]
        model = kind(_CARRIER, "low", user, station, "uplink", False, False, device="cpu")
        size, drawn = min(require_count("count", self.count), _AT_ONCE), []
        for _ in range(math.ceil(self.count / size)):
            model.set_topology(
                *channel.gen_single_sector_topology(size, 1, self.scenario, device="cpu")
            )
            paths, _ = model(1, 1.0)
            drawn.append(paths.sum(-2).reshape(size, antennas))
        return torch.cat(drawn)[: self.count]
