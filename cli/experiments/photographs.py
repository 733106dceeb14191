"""Photographs measured block by block, as the literature on compressed sensing scores them."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import vamp_torch as vt
from vamp_training.showing import figure

_NINETY_PERCENT = 1.645
_TIMED_PIXELS = 256 * 256
_DRAWN = "cameraman"


class Sensor(NamedTuple):
    matrix: Tensor
    channel: Callable[[int], vt.Channel]  # For so many blocks.


def sensors(matrices: dict[str, np.ndarray]) -> dict[str, Sensor]:
    """Each matrix with next to no noise; and the tallest one behind two converters."""
    ordered = sorted((torch.tensor(each).float() for each in matrices.values()), key=len)
    found = {_share(A): Sensor(A, lambda _: vt.AWGN(1e-7)) for A in ordered}
    A = ordered[-1]
    dither = 0.45 * A.sum(1) + 0.22 * torch.randn(len(A))  # About the reading of a mid-grey block.
    return found | {
        f"{_share(A)}, 3 bits": Sensor(A, lambda _: vt.Quantized(0.28 * torch.arange(-3, 4), 1e-4)),
        f"{_share(A)}, signs": Sensor(A, lambda n: vt.Probit(1e-4, thresholds=dither.repeat(n))),
    }


def _share(A: Tensor) -> str:
    return f"{len(A) / A.shape[1]:.0%}"


def recovered(
    image: Tensor, sensor: Sensor, prior: Callable[..., vt.Prior]
) -> tuple[Tensor, Tensor]:
    """The mean and the variance. The image is padded with zeros first, as in the papers."""
    side, (height, width) = round(sensor.matrix.shape[1] ** 0.5), image.shape
    padded = functional.pad(image, (0, -width % side, 0, -height % side))
    A = vt.Blocks(sensor.matrix, padded.shape, (side, side))
    channel = sensor.channel(A.count)
    post = vt.solve(A, channel.sample(A(padded.flatten())), prior(padded.shape), channel)
    mean, variance = (t.reshape(padded.shape)[:height, :width] for t in (post.mean, post.variance))
    return mean, variance


def _psnr(estimate: Tensor, image: Tensor) -> float:
    return -float(vt.decibels((estimate.clamp(0, 1) - image).square().mean()))


@torch.no_grad()
def rows(
    stored: dict[str, np.ndarray], matrices: dict[str, np.ndarray], picture: Path, seed: int
) -> Iterator[list[str]]:
    torch.manual_seed(seed)
    images = {name: torch.tensor(levels) / 255 for name, levels in stored.items()}
    drawn = _DRAWN if _DRAWN in images else next(iter(images))
    shown = {"the photograph": images[drawn]}
    yield ["measurements", "wavelets", "photo_prior", "within 90% intervals", "s for 256 x 256"]
    for title, sensor in sensors(matrices).items():
        start = time.process_time()
        found = {name: recovered(image, sensor, vt.photo_prior) for name, image in images.items()}
        seconds = (time.process_time() - start) / sum(image.numel() for image in images.values())
        ours = [_psnr(found[name][0], image) for name, image in images.items()]
        plain = [_psnr(recovered(x, sensor, vt.WaveletShrinkage)[0], x) for x in images.values()]
        inside = [
            float(((mean - images[name]).abs() < _NINETY_PERCENT * variance.sqrt()).float().mean())
            for name, (mean, variance) in found.items()
        ]
        shown[f"{title}: {_psnr(found[drawn][0], images[drawn]):.1f} dB"] = found[drawn][0]
        means = f"{np.mean(plain):.2f}", f"{np.mean(ours):.2f}", f"{np.mean(inside):.0%}"
        yield [title, *means, f"{seconds * _TIMED_PIXELS:.1f}"]
    with figure(picture, 2.6 * len(shown), 2.9) as canvas:
        for axes, (title, image) in zip(canvas.subplots(1, len(shown)), shown.items(), strict=True):
            axes.imshow(image.numpy(), "gray", vmin=0, vmax=1)
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
