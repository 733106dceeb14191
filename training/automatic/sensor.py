"""The sensor as recorded pairs of x and y show it: its kind, gain, offset and noise, and faults."""

import copy
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.parameters import pack
from vamp_torch.support.special import abs2

from .likelihood import SensorFit, likeliest

_MOST_ENTRIES, _LEAST_PAIRS = 2**15, 256  # That are read.
_MOST_LEVELS = 64  # With more, a converter's rounding passes for noise.
_LEAST_NOISE, _LEAST_FLIPS = 1e-6, 1e-4  # Pairs that fit exactly do not prove a perfect sensor.
_CLEAR_NATS = 12.0  # What another noise level must gain over the stated one.
# Shares of the noise: what a gain or an offset must explain, and what a fault must.
_WORTH_FITTING, _WORTH_TELLING = 0.005, 0.15
_MOST_DIRECTIONS = 32  # Of x, along which the matrix is tested.
_SATURATES = "y is not linear in A x at large values, as when a sensor saturates or clips"
_OTHER_MATRIX = "y depends on x in ways that A does not explain, so the matrix is not as stated"


class Finding(NamedTuple):
    channel: vt.Channel
    text: str = ""  # What was found, to be printed.
    fault: str | None = None  # What the channel cannot describe.


def are_signs(y: Tensor) -> bool:
    parts = pack(y)
    return bool((parts.abs() == 1).all() or ((parts == 0) | (parts == 1)).all())


def recognised(z: Tensor, y: Tensor, bits: int | None = None) -> vt.Channel:
    """Signs, a converter or Gaussian noise, as y shows. `bits` is what the user says it has."""
    levels, counts = pack(y).unique(return_counts=True)
    is_coarse = 1 < len(levels) <= min(_MOST_LEVELS, y.numel() // 8) and (
        y.is_complex() == z.is_complex()
    )
    if bits is not None and not (is_coarse and len(levels) <= 2**bits):
        warnings.warn(
            f"The sensor is said to have {bits} bits, but y holds {len(levels)} distinct values. "
            "The channel is taken from y instead.",
            stacklevel=2,
        )
    if are_signs(y):
        return vt.Probit(1.0, 0.01)
    gain, offset = _straight_line(z, y)
    rounding = levels.diff().min() ** 2 / 12 if is_coarse else torch.inf
    if not abs2(y - gain * z - offset).mean() > 0.01 * rounding:  # Or A x itself is that coarse.
        return vt.AWGN(1.0)
    # Each threshold has as many values of z below it as y has below that level.
    values = pack((z * gain.sgn()) if gain != 0 else z).flatten().sort().values
    thresholds = values[counts.cumsum(0)[:-1]].double()
    apart = 1e-5 * float(values.abs().max()) * torch.arange(len(thresholds))
    return vt.Quantized(thresholds + apart, 1.0, levels=levels)


@torch.no_grad()
def learned(
    operator: vt.Operator, x: Tensor, y: Tensor, stated: vt.Channel | int | None
) -> Finding:
    """The stated channel if the pairs bear it out. A number stands for a converter's bits."""
    count = min(len(x), max(_LEAST_PAIRS, _MOST_ENTRIES // y.shape[-1]))
    x, y = (each[torch.arange(count) * len(each) // count] for each in (x, y))
    z = operator(x).to(torch.complex128 if operator.is_complex else torch.float64)
    channel = stated if isinstance(stated, vt.Channel) else recognised(z, y, stated)
    if not (channel.provides("log_partition") and channel.takes_entry_precisions):
        return Finding(channel)
    channel.check_size(y.shape[-1])
    exact = copy.deepcopy(channel).cpu().double()
    exact.check_observed(y, exact.observed())
    y = exact.prepare(y.to(z.dtype), exact.observed())
    given = SensorFit(z, y, exact, z.new_ones(1), z.new_zeros(1))
    found = _calibrated(given)
    is_moved = found.gain is not given.gain and bool((found.input != z).any())
    is_better = is_moved or found.log_likelihood() > given.log_likelihood() + _CLEAR_NATS
    if channel is stated and not is_better:
        return Finding(channel, "The pairs bear out the channel as given.", _fault(given, x))
    return Finding(_as_channel(found, is_moved), _described(found, is_moved), _fault(found, x))


def _straight_line(z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and the offset from z to y. Each row's own mean is no evidence of the gain."""
    changes = z - z.mean(0)
    gain = ((changes.conj() * y).sum() / abs2(changes).sum()).nan_to_num(1.0)
    return gain, (y - gain * z).mean()


def _calibrated(given: SensorFit) -> SensorFit:
    """The noise alone; then one gain and one offset; then those of each row; each if needed."""
    z, rows = given.z, given.z.shape[-1]
    found, one = likeliest([given, given.at_best_noise()]).refined(), torch.ones_like(z)
    if found.unexplained([one, z - z.mean()]) > _WORTH_FITTING:
        gain, offset = _straight_line(z, given.y)
        starts = [(gain, offset), (gain.sgn(), 0 * offset)] if gain != 0 else []
        others = [replace(given, gain=g[None], offset=b[None]).at_best_noise() for g, b in starts]
        found = likeliest([found, *others]).refined(1, 1).refined(1, 1)
    if found.unexplained([one], for_each_row=True) > _WORTH_FITTING:
        found = found.refined(1, rows).refined(1, rows)
    if found.unexplained([z - z.mean(0)], for_each_row=True) > _WORTH_FITTING:
        found = found.refined(rows, rows).refined(rows, rows)
    return found


def _fault(found: SensorFit, x: Tensor) -> str | None:
    values, features = found.input, [torch.ones_like(found.z)]
    for changes in (values - values.mean(), values - values.mean(0)):
        changes = changes / abs2(changes).mean().sqrt()
        beyond = changes.sgn() * (changes.abs() - 1).relu()
        features += [changes, beyond, beyond.abs()]
    changes = (x - x.mean(0)).to(found.z)
    count = min(_MOST_DIRECTIONS, len(x) // 8, 2**23 // found.z.numel())
    directions = torch.linalg.svd(changes, full_matrices=False).U[:, : max(count, 1)]
    shares = {
        _SATURATES: found.unexplained([each.nan_to_num(0.0) for each in features]),
        _OTHER_MATRIX: found.unexplained(directions.T.unsqueeze(-1).unbind(), for_each_row=True),
    }
    fault = max(shares, key=shares.__getitem__)
    return fault if shares[fault] > _WORTH_TELLING else None


def _as_channel(found: SensorFit, is_moved: bool) -> vt.Channel:
    channel, (_, rows) = found.channel, found.z.shape
    for name, least in (("noise_var", _LEAST_NOISE * found.variance), ("flip_prob", _LEAST_FLIPS)):
        if name in channel.constraints() and not channel.is_switched_off(name):
            setattr(channel, name, getattr(channel, name).clamp_min(least))
    if not is_moved:
        return channel
    sizes = found.gain.abs()  # A dead channel keeps a little, since the layers divide by it.
    gain = found.gain.where(sizes > 1e-3 * sizes.max(), 1e-3 * sizes.max()).squeeze(-1)
    calibrated = vt.Calibrated(channel, rows, complex_offsets=gain.is_complex(), gain=gain).double()
    calibrated.offsets.copy_(pack(-found.offset).squeeze(-1))
    for fixed in (calibrated.offsets, calibrated.log_gains):  # No one rate suits their units.
        fixed.requires_grad_(False)
    return calibrated


def _described(found: SensorFit, is_moved: bool) -> str:
    channel, facts = found.channel, []
    if (levels := getattr(channel, "levels", None)) is not None:
        facts.append(f"{len(levels)} levels from {levels[0]:g} to {levels[-1]:g}")
    for name, values in (("gain", found.gain), ("offset", found.offset)) if is_moved else ():
        sizes = values.abs() if values.is_complex() else values
        many = f"{name}s from {sizes.min():.3g} to {sizes.max():.3g}"
        facts.append(f"{name} {values.item():.3g}" if len(values) == 1 else many)
    if "noise_var" in channel.constraints():
        facts.append(f"noise variance {found.noise_var.mean():.3g}")
    return f"The pairs show this sensor: {', '.join([type(channel).__name__, *facts])}."
