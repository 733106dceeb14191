"""Which examples `fit` holds out: some of every kind, and none that training has seen."""

import warnings
from collections import Counter

import torch
from torch import Tensor

from vamp_torch.support.parameters import pack

from .arrays import SignalArrays, held_out_count
from .signals import Split

_MOST_STRETCHES = 12  # Long stretches leak less between neighbours, and many meet more kinds.
_GAP_SHARE = 0.1  # Of the examples: what the gaps beside the stretches may cost.
_PAIRS, _LEAST_OVERLAP, _SAME_SAMPLES = 32, 8, 0.99  # For finding the hop between windows.
# A fill value is so many times further from the median than any true value is.
_FAR, _MOST_FILL_VALUES = 5, 3


class ExampleArrays(SignalArrays):
    """Stretches from all over the examples are held out, since they may be sorted by kind.

    Copies of a signal stay together, and windows that overlap a stretch are not trained on.
    """

    def hold(self, x: Tensor | None, y: Tensor | None) -> None:
        if x is None or y is None or len(x) == len(y):
            given = {name: rows for name, rows in (("x", x), ("y", y)) if rows is not None}
            kept = torch.stack([_without_fill(*item) for item in given.items()]).all(0)
            x, y = (each if each is None or kept.all() else each[kept] for each in (x, y))
        super().hold(x, y)

    def split(self, count: int, what: str) -> dict[Split, Tensor]:
        rows = self.contents()[0]
        distinct, copy_of = first_copies(rows).unique(return_inverse=True)
        if len(distinct) < 4:
            return super().split(count, what)
        roles = _roles(len(distinct), _overlapping_neighbours(rows, distinct))
        return {split: mask[copy_of].nonzero()[:, 0] for split, mask in roles.items()}


def _roles(count: int, reach: int) -> dict[Split, Tensor]:
    """For each split, whether each signal is in it. `reach` signals on either side overlap one."""
    held = held_out_count(count)
    stretches = min(held, _MOST_STRETCHES, max(1, int(_GAP_SHARE * count / (2 * reach or 1e-9))))
    reach, tested = min(reach, (count - held) // 2), max(1, held // 3)
    train, validation, test = (torch.full((count,), each) for each in (True, False, False))
    for k in range(stretches):
        end = (k + 1) * count // stretches
        length, of_test = ((k + 1) * n // stretches - k * n // stretches for n in (held, tested))
        validation[end - length : end - of_test], test[end - of_test : end] = True, True
        train[max(end - length - reach, 0) : end + reach] = False
    return {"train": train, "validation": validation, "test": test}


def first_copies(rows: Tensor) -> Tensor:
    """For each signal, the place of the first that equals it."""
    first: dict[int, int] = {}
    keys = (hash(row.tobytes()) for row in rows.resolve_conj().numpy())
    return torch.tensor([first.setdefault(key, place) for place, key in enumerate(keys)])


def without_surplus_copies(x: Tensor) -> Tensor:
    """The signals as if a typical one stood once. One that is commoner than that stays so."""
    firsts = first_copies(x).tolist()
    counts, seen = Counter(firsts), Counter[int]()
    typical, kept = sorted(counts.values())[len(counts) // 2], []
    for first in firsts:
        kept.append(seen[first] < max(1, round(counts[first] / typical)))
        seen[first] += 1
    return x if all(kept) or len(counts) < 4 else x[torch.tensor(kept)]


def _overlapping_neighbours(rows: Tensor, order: Tensor) -> int:
    """If these are windows of a recording, how many of those after one share samples with it.

    Differences are correlated, so each window may have its own baseline and size.
    """
    size = rows.shape[-1] - 1
    if size <= _LEAST_OVERLAP:
        return 0
    places = torch.linspace(0, len(order) - 2, _PAIRS).long()
    this, after = (rows[order[places + k]].real.double().diff() for k in (0, 1))
    spectra = torch.fft.rfft(this, 2 * size) * torch.fft.rfft(after, 2 * size).conj()
    energies = this.square().flip(-1).cumsum(-1) * after.square().cumsum(-1)
    by_hop = torch.fft.irfft(spectra)[:, :size] / energies.flip(-1).sqrt()
    by_hop = by_hop.where(energies.flip(-1) > 0, torch.nan)[:, : size - _LEAST_OVERLAP]
    match = by_hop.nanmedian(0).values.nan_to_num(0.0)
    hop = int((match > match.max() - 1e-6).int().argmax())
    return size // hop if hop and match[hop] > _SAME_SAMPLES else 0


def _without_fill(name: str, rows: Tensor) -> Tensor:
    """For each signal, whether it is free of values such as -9999, which mark missing samples."""
    values = pack(rows).flatten(1)
    centre = values.flatten()[:: 2 * (values.numel() // 2**20) + 1].median()
    distances, is_far = (values - centre).abs(), torch.zeros(len(values), dtype=torch.bool)
    is_marked = is_far
    for _ in range(_MOST_FILL_VALUES):
        is_farthest = distances == (farthest := distances.max())
        is_far = is_far | is_farthest.any(-1)
        if 0 < _FAR * distances.masked_fill_(is_farthest, 0).max() < farthest:
            is_marked = is_far
    if not is_marked.any():
        return ~is_marked
    can_spare = 2 * is_marked.sum() < len(rows) and (~is_marked).sum() >= 4
    first = int(is_marked.int().argmax())
    value = values[first, (values[first] - centre).abs().argmax()]
    done = "They are left out." if can_spare else "Too few others remain, so they stay."
    warnings.warn(
        f"{int(is_marked.sum())} of the signals in {name} hold a value far beyond all others, such "
        f"as {value:g} in signal {first}, counted from 0. It probably marks a missing sample. "
        f"{done} Replace such values with true ones.",
        stacklevel=2,
    )
    return ~(is_marked & can_spare)
