"""The decoders that a user could have had without `fit`, which it scores beside its own."""

from collections.abc import Callable
from typing import Any

import torch
from sklearn.linear_model import Ridge
from torch import Tensor

import vamp_torch as vt
from vamp_torch.support.parameters import pack, unpack
from vamp_torch.support.special import abs2

from ..data import MeasurementData
from ..data.batches import over_items
from .starts import Examples

Decoder = Callable[[Tensor], Tensor]
_MOST_PAIRS, _MOST_ENTRIES = 20_000, 2**23  # That the linear decoder is fitted to.
_PAIRS_FOR_A_ROW = 100  # More would gain under 0.1 dB.
_RIDGES = 1e-6, 1e-4, 1e-2, 1e-1, 1.0  # Over the mean diagonal of the Gram matrix.


def estimates(decoder: Decoder, data: MeasurementData, split: Any) -> tuple[Tensor, Tensor]:
    """The decoder's estimates of a split's signals, and those signals."""
    items = data.fixed_items(split)
    x = torch.cat([item["x"] for item in items])
    return over_items(lambda item: decoder(item["y"]), items).reshape(x.shape), x


def errors(estimate: Tensor, x: Tensor) -> tuple[float, float]:
    """The total squared error over the total energy, in dB; and that at the best scales."""
    gain = ((estimate.conj() * x).sum(-1, True) / abs2(estimate).sum(-1, True)).nan_to_num(0.0)
    plain, debiased = (abs2(each - x).sum() / abs2(x).sum() for each in (estimate, gain * estimate))
    return float(vt.decibels(plain)), float(vt.decibels(debiased))


def linear_decoder(data: MeasurementData) -> Decoder:
    """Ridge regression from y to x, on real parts, with the ridge that validates best."""
    count = min(_MOST_PAIRS, max(_MOST_ENTRIES // max(data.operator.shape), 64))
    pairs = data.batch("train", -1, min(count, _PAIRS_FOR_A_ROW * data.operator.shape[-2]))

    def parts(values: Tensor) -> Any:
        return pack(values).flatten(1).double().numpy()

    def fitted(share: float) -> Decoder:
        y = parts(pairs.y)
        model = Ridge(share * max(len(y) * y.var(0).mean(), 1e-300)).fit(y, parts(pairs.x))
        shape = -1, *pack(pairs.x).shape[1:]
        return lambda y: unpack(torch.tensor(model.predict(parts(y))).reshape(shape)).to(pairs.x)

    decoders = map(fitted, _RIDGES)
    return min(decoders, key=lambda each: errors(*estimates(each, data, "validation"))[0])


def mean_signal(data: MeasurementData, examples: Examples) -> Decoder:
    mean = examples.x.mean(0)
    return lambda y: mean.expand(len(y), -1)


# By the names that are printed. Each gives a decoder from y to x, or None if it does not suit.
RIVALS: dict[str, Callable[[MeasurementData, Examples], Decoder | None]] = {
    "linear decoder": lambda data, examples: linear_decoder(data),
    "mean signal": mean_signal,
}
