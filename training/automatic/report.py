"""What `fit` calls its candidates, and the picture that it draws."""

from pathlib import Path

import torch
from torch import Tensor

import vamp_torch as vt

from ..data import MeasurementData
from ..data.folders import note
from ..data.tiles import Shape, has_channels_last
from ..showing import figure
from .search import Candidate

_DRAWN = 4
_NINETY_PERCENT = 1.645


def name_of(candidate: Candidate) -> str:
    prior = candidate.net.prior
    size = (
        " × ".join(map(str, prior.directions.shape[:2]))
        if isinstance(prior, vt.LowRankMixture)
        else ""
    )
    return f"{type(prior).__name__} {size}".strip() + ", trained" * candidate.is_trained


def drawn(path: Path, net: vt.GLMVAMP, data: MeasurementData, shape: Shape | None) -> bool:
    """Whether the picture could be written. A trained network is worth more than it."""
    try:
        _draw(path, net, data, shape)
    except Exception as error:
        note(f"{path} could not be written: {error}")
        return False
    return True


@torch.no_grad()
def _draw(
    path: Path, net: vt.GLMVAMP, data: MeasurementData, shape: tuple[int, ...] | None
) -> None:
    """A few test signals with their estimates and error bars. Of complex ones, the real parts."""
    items = data.fixed_items("test")
    y = torch.cat([item["y"] for item in items])
    chosen = torch.linspace(0, len(y) - 1, min(_DRAWN, len(y))).long()
    post = net.infer(y[chosen])
    x = torch.cat([item["x"] for item in items])[chosen].real if data.ground_truth else None
    reach = _NINETY_PERCENT * (post.variance / (1 + net.operator.signal_dtype.is_complex)).sqrt()
    if shape is not None and len(shape) > 1:
        _draw_images(path, x, post.mean.real, reach, shape)
        return
    with figure(path, 8, 0.5 + 1.6 * len(chosen)) as canvas:
        panels = canvas.subplots(len(chosen), squeeze=False, sharex=True)[:, 0]
        for k, (axes, mean) in enumerate(zip(panels, post.mean.real, strict=True)):
            band = range(len(mean)), mean - reach[k], mean + reach[k]
            axes.fill_between(*band, alpha=0.3, linewidth=0, label="90% interval")
            axes.plot(mean, linewidth=1, label="estimate")
            if x is not None:
                axes.plot(x[k], "k", linewidth=0.7, label="test signal")
        panels[-1].set_xlabel("entry")
        canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)


def _draw_images(
    path: Path, x: Tensor | None, mean: Tensor, reach: Tensor, shape: tuple[int, ...]
) -> None:
    low, high = (mean if x is None else x).aminmax()
    rows = {} if x is None else {"test signal": x - low}
    rows |= {"estimate": mean - low, "half of the\n90% interval": reach}
    with figure(path, 0.6 + 1.5 * len(mean), 1.5 * len(rows)) as canvas:
        grid = canvas.subplots(len(rows), len(mean), squeeze=False)
        for panels, (name, images) in zip(grid, rows.items(), strict=True):
            panels[0].set_ylabel(name)
            for axes, image in zip(panels, (images / (high - low)).clamp(0, 1), strict=True):
                planes = image.reshape((1, *shape)[-3:])
                planes = planes.movedim(-1, 0) if has_channels_last(shape) else planes
                shown = planes.movedim(0, -1) if len(planes) == 3 else planes[0]
                axes.imshow(shown.numpy(), "gray", vmin=0, vmax=1)
                axes.set(xticks=[], yticks=[])
