"""Recordings of several depths, on one scale."""

from collections import Counter

import numpy as np

from .folders import note


def on_one_scale(recordings: list[np.ndarray]) -> list[np.ndarray]:
    """The samples of WAV files, as the most usual depth among them would have stored them."""
    (usual, _), *others = Counter(each.dtype for each in recordings).most_common()
    if not others:
        return recordings
    note(f"The recordings differ in depth, so all are put on the scale of {usual}.")
    silence, reach = _scale_of(usual)
    scales = (_scale_of(each.dtype) for each in recordings)
    return [
        silence + (each.astype(float) - own_silence) * (reach / own_reach)
        for each, (own_silence, own_reach) in zip(recordings, scales, strict=True)
    ]


def _scale_of(dtype: np.dtype) -> tuple[float, float]:
    """The value of silence, and how far a full swing goes from it."""
    reach = 1.0 if dtype.kind == "f" else 2.0 ** (8 * dtype.itemsize - 1)
    return reach * (dtype.kind == "u"), reach
