"""What `fit` tells its user: the candidates beside their rivals, and a picture."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

import vamp_torch as vt

from ..data import MeasurementData
from ..showing import figure, table
from .rivals import RIVALS, Decoder, errors
from .runs import Runs
from .search import Candidate
from .starts import Examples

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


def summary(
    runs: Runs, candidates: Sequence[Candidate], best: Candidate, examples: Examples | None
) -> str:
    """A table of errors. With no x, there are no examples and no rivals."""
    data, finite = runs.data, [each for each in candidates if each.error < torch.inf]
    if examples is None:
        rows = [["nats a hidden measurement", "validation", "test"]]
        rows += [
            [name_of(c), f"{c.error:.4f}", f"{runs.errors_of(c.net, 'test')[0]:.4f}"]
            for c in finite
        ]
    else:
        decoders: dict[str, Decoder] = {name_of(each): each.net for each in finite}
        rivals = {name: build(data, examples) for name, build in RIVALS.items()}
        decoders |= {name: rival for name, rival in rivals.items() if rival is not None}
        rows = [["NMSE, dB", "validation", "test", "test, at the best scale"]]
        for name, decoder in decoders.items():
            found = errors(decoder, data, "validation")[0], *errors(decoder, data, "test")
            rows.append([name, *(f"{each:.1f}" for each in found)])
    options = "iterations", "damping", "precisions", "update", "rescale"
    how = ", ".join(f"{name}={getattr(best.net, name)!r}" for name in options)
    return f"{table(rows)}\nKept: {name_of(best)}; {how}."


@torch.no_grad()
def draw(path: Path, net: vt.GLMVAMP, data: MeasurementData, shape: tuple[int, ...] | None) -> None:
    """A few test signals with their estimates and error bars. Of complex ones, the real parts."""
    items = data.fixed_items("test")
    y = torch.cat([item["y"] for item in items])
    chosen = torch.linspace(0, len(y) - 1, min(_DRAWN, len(y))).long()
    post = net.infer(y[chosen])
    x = torch.cat([item["x"] for item in items])[chosen].real if data.ground_truth else None
    reach = _NINETY_PERCENT * (post.variance / (1 + post.mean.is_complex())).sqrt()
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
                planes = image.reshape(-1, *shape[-2:])
                shown = planes.movedim(0, -1) if len(planes) == 3 else planes[0]
                axes.imshow(shown.numpy(), "gray", vmin=0, vmax=1)
                axes.set(xticks=[], yticks=[])
