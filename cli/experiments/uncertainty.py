"""Posterior samples and the verdict of trained networks, on measured signals and photographs."""

import copy
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import vamp_torch as vt
from vamp_training.showing import figure

from .learned import sensors, split, timed_fit

_SAMPLES, _SIGNALS = 19, 100  # The range of 19 true samples holds the truth nine times in ten.
_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "entries": lambda x: x,
    "sums of 16": lambda x: x.unfold(-1, 16, 16).sum(-1),
    "the sum": lambda x: x.sum(-1),
}
_NINETY_PERCENT = 1.645
_WRONG = 10.0  # A wrong answer has so many times the squared error that its variances claim.
_BLOCKS_ACROSS, _REGION, _PHOTO_SAMPLES = 4, 5, 9


def _held(samples: Tensor, truth: Tensor) -> Tensor:
    return ((samples.amin(0) < truth) & (truth < samples.amax(0))).float().mean()


def _time_ratio(call: Callable[[], Any], beside: Callable[[], Any], rounds: int) -> float:
    pairs = [[timeit.timeit(each, number=1) for each in (call, beside)] for _ in range(rounds)]
    return float(np.median([first / second for first, second in pairs]))


def _of_samples(net: vt.GLMVAMP, x: Tensor, y: Tensor) -> list[str]:
    post, samples = net.infer(y), net.sample(y, _SAMPLES)
    reach = _NINETY_PERCENT * post.variance.sum(-1).sqrt()  # As if the entries were independent.
    added = ((post.mean - x).sum(-1).abs() < reach).float().mean()
    loss = vt.decibels((samples.mean(0) - x).square().sum() / (post.mean - x).square().sum())
    cost = _time_ratio(lambda: net.sample(y, 1), lambda: net(y), 3)
    held = (f"{_held(function(samples), function(x)):.0%}" for function in _FUNCTIONS.values())
    return [f"{added:.0%}", *held, f"{loss:.1f}", f"{cost:.0f}"]


def _of_verdict(net: vt.GLMVAMP, x: Tensor, A: Tensor, channel: vt.Channel) -> list[str]:
    """On the signals as they are; and then larger, noisier, white, negated and absent."""
    noise, white = (
        (x @ A.T).square().mean().sqrt() * torch.randn(len(x), len(A)),
        torch.randn_like(x),
    )
    truth = torch.stack([x, 4 * x, x, x.std() * white, -x, 0 * x])
    y = channel.sample(truth @ A.T + torch.tensor([0, 0, 0.5, 0, 0, 1])[:, None, None] * noise)
    post = net.infer(y)
    assert post.reliable is not None
    is_wrong = (post.mean - truth).square().mean(-1) > _WRONG * post.variance.mean(-1)
    caught, alarms = ~post.reliable[is_wrong], ~post.reliable[0][~is_wrong[0]]
    plain = copy.deepcopy(net)
    plain.fit_error_bars(y[0, :1])  # One signal gives no record.
    extra = max(
        _time_ratio(lambda: call(net, batch), lambda: call(plain, batch), 21) - 1  # noqa: B023
        for call in (vt.GLMVAMP.forward, vt.GLMVAMP.infer)
        for batch in (y[0, 0], y[0, :64])
    )
    return [f"{caught.float().mean():.0%}", f"{alarms.float().mean():.0%}", f"{extra:.0%}"]


def _draw(path: Path, net: vt.GLMVAMP, x: Tensor, y: Tensor) -> None:
    samples = net.sample(y, 200)
    with figure(path, 9, 3) as canvas:
        curves, sums = canvas.subplots(1, 2, width_ratios=(3, 1))
        lines = curves.plot(samples[:5].T, "C0", linewidth=0.7, alpha=0.6)
        truth = curves.plot(x, "k", linewidth=1)
        curves.legend([lines[0], truth[0]], ["five samples", "the true signal"])
        curves.set_xlabel("entry")
        sums.hist(samples.sum(-1), 20)
        sums.axvline(float(x.sum()), color="k")
        sums.set(xlabel="the sums of 200 samples", yticks=[])


def signal_rows(found: dict[str, Any], effort: float, seed: int, out: Path) -> Iterator[list[str]]:
    of_samples = "the sum, from variances", *_FUNCTIONS, "dB lost", "passes"
    yield ["signals", "prior", *of_samples, "caught", "false alarms", "time added"]
    torch.manual_seed(seed)
    for name, stored in found.items():
        train, test, shape = split(stored)
        x = test[torch.linspace(0, len(test) - 1, min(_SIGNALS, len(test))).long()]
        for sensor, A, channel in sensors(train, seed):
            for prior in [None, vt.NeuralPrior(shape)] if shape else [None]:
                net, _ = timed_fit(A, train, channel=channel, prior=prior, effort=effort, out=None)
                y = channel.sample(x @ A.T).detach()
                if not (out / "samples.png").exists():
                    _draw(out / "samples.png", net, x[0], y[0])
                cells = *_of_samples(net, x, y), *_of_verdict(net, test, A, channel)
                yield [f"{name}, {sensor}", type(net.prior).__name__, *cells]


@torch.no_grad()
def of_photographs(stored: dict[str, np.ndarray], matrices: dict[str, np.ndarray]) -> str:
    """From the matrix with the fewest rows, on the middle of each photograph."""
    matrix = torch.tensor(min(matrices.values(), key=len)).float()
    block = round(matrix.shape[1] ** 0.5)
    side = min(_BLOCKS_ACROSS, min(min(each.shape) for each in stored.values()) // block) * block
    middles = [a[(len(a) - side) // 2 :, (a.shape[1] - side) // 2 :] for a in stored.values()]
    x = torch.tensor(np.stack([each[:side, :side] for each in middles])).flatten(1) / 255
    A, prior = vt.Blocks(matrix, (side, side), (block, block)), vt.photo_prior((side, side))
    options: dict[str, Any] = {"damping": 0.8, "precisions": "block", "init": "prior", "tied": True}
    net = vt.GLMVAMP(A, prior, vt.AWGN(1e-7), 12, **options)

    def regions(values: Tensor) -> Tensor:
        return functional.avg_pool2d(values.unflatten(-1, (side, side)), _REGION)

    held = _held(regions(net.sample(A(x), _PHOTO_SAMPLES)), regions(x))
    return (
        f"Photographs at {len(matrix) / block**2:.0%}: the range of {_PHOTO_SAMPLES} samples, an "
        f"80% interval, holds {held:.0%} of the means of {_REGION} x {_REGION} pixels."
    )
