"""`fit` on signals that are not ours, beside a linear decoder, wavelets and a perceptron."""

import contextlib
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import vamp_torch as vt
import vamp_training
from vamp_torch.support.parameters import pack, unpack
from vamp_torch.support.special import abs2
from vamp_training.automatic.rivals import Decoder, linear_decoder
from vamp_training.data import MeasurementData
from vamp_training.data.draws import generator_for
from vamp_training.fitting import Experiment

_RIVALS = "linear decoder", "untrained wavelets", "perceptron"
HEADINGS = [*_RIVALS, "fit", "its prior", "90% intervals hold", "minutes"]
_WINDOW = 256  # Samples of a recording.
_WIDTH, _STEPS, _BATCH, _PEAK_RATE = 512, (1500, 6000), 64, 2e-3  # Of the perceptron.


def timed_fit(*problem: Any, **options: Any) -> tuple[vt.GLMVAMP, float]:
    """The network, and the minutes of CPU time that it took. Its report goes to stderr."""
    start = time.process_time()
    with contextlib.redirect_stdout(sys.stderr):
        net = vamp_training.fit(*problem, **options)
    return net.requires_grad_(False), (time.process_time() - start) / 60


def coverage(post: vt.Posterior, x: Tensor) -> str:
    reach = 2.3026 if x.is_complex() else 1.645**2  # Of |error|² / variance.
    return f"{(abs2(post.mean - x) < reach * post.variance).float().mean():.0%}"


def perceptron_body(inputs: int, outputs: int) -> nn.Module:
    first, second = nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
    return nn.Sequential(first, nn.GELU(), second, nn.GELU(), nn.Linear(_WIDTH, outputs))


def perceptron(A: Tensor, x: Tensor, channel: vt.Channel, steps: int) -> Decoder:
    """Two hidden layers, trained on fresh measurements of all the examples."""

    def parts(values: Tensor) -> Tensor:
        return pack(values).flatten(1)

    targets, usual = parts(x), parts(channel.sample(x @ A.T)).mean(0)
    centre, spread = targets.mean(0), targets.var(0).mean().sqrt()
    body = perceptron_body(len(usual), len(centre))

    def decode(y: Tensor) -> Tensor:
        return centre + spread * body(parts(y) - usual)

    optimizer = torch.optim.AdamW(body.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _PEAK_RATE, total_steps=steps)
    for chosen in torch.randint(len(x), (steps, _BATCH)):
        optimizer.zero_grad()
        (
            (decode(channel.sample(x[chosen] @ A.T)) - targets[chosen]) / spread
        ).square().mean().backward()
        optimizer.step()
        schedule.step()
    return lambda y: unpack(decode(y).detach().unflatten(1, (x.shape[-1], -1)))


def _compared(
    A: Tensor, x: Tensor, test: Tensor, channel: vt.Channel, shape: Any, effort: float, out: Path
) -> list[str]:
    net, minutes = timed_fit(A, x, channel=channel, shape=shape, effort=effort, out=out)
    y = channel.sample(test @ A.T, generator_for("test"))

    def error_of(decode: Decoder) -> float:
        return float(vt.decibels(abs2(decode(y) - test).sum() / abs2(test).sum()))

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        # A long run can overfit, so the perceptron gets the better of two, as the test shows it.
        lengths = (max(int(steps * effort), 10) for steps in _STEPS)
        by_perceptron = min(error_of(perceptron(A, x, channel, steps)) for steps in lengths)
    by_linear = error_of(linear_decoder(MeasurementData(A, x, channel=channel)))
    prior = vt.WaveletShrinkage(shape or x.shape[1:]).at_size(abs2(x).mean().reshape(1))
    options: dict[str, Any] = {"update": "admm", "init": "prior", "tied": True, "rescale": True}
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        by_wavelets = error_of(vt.GLMVAMP(A, prior, channel, 25, **options))
    figures = [f"{error:.1f}" for error in (by_linear, by_wavelets, by_perceptron, error_of(net))]
    return [*figures, type(net.prior).__name__, coverage(net.infer(y), test), f"{minutes:.1f}"]


def split(stored: dict[str, np.ndarray]) -> tuple[Tensor, Tensor, Any]:
    """The first four fifths to train on, up to 500 signals from the rest, and their shape."""
    values = torch.tensor(
        stored["samples"] / 200 if "samples" in stored else stored["spectra"].astype("f4")
    ).float()
    early, late = values.tensor_split([int(0.8 * len(values))])
    if values.ndim == 2:
        return early, late[:: max(1, len(late) // 500)], None
    return (
        early.unfold(0, _WINDOW, _WINDOW // 5),
        late.unfold(0, _WINDOW, _WINDOW)[:500],
        (_WINDOW,),
    )


def sensors(x: Tensor, seed: int) -> Iterator[tuple[str, Tensor, vt.Channel]]:
    """Gaussian matrices, and converters at 30 dB that are set to the size of z."""
    generator, size = torch.Generator().manual_seed(seed), x.shape[-1]

    def drawn(rows: int) -> tuple[Tensor, float]:
        A = torch.randn(rows, size, generator=generator) / rows**0.5
        return A, float((x @ A.T).square().mean().sqrt())

    A, rms = drawn(2 * size)
    dither = 0.5 * rms * torch.randn(len(A), generator=generator)
    yield "2 N dithered signs", A, vt.Probit(1e-3 * rms**2, thresholds=dither)
    A, rms = drawn(size // 2)
    yield "N / 2 values of 2 bits", A, vt.Quantized(rms * torch.arange(-1.0, 2), 1e-3 * rms**2)


def signal_rows(found: dict[str, Any], effort: float, seed: int, out: Path) -> Iterator[list[str]]:
    yield ["signals", *HEADINGS]
    for name, stored in found.items():
        x, test, shape = split(stored)
        for sensor, A, channel in sensors(x, seed):
            yield [f"{name}, {sensor}", *_compared(A, x, test, channel, shape, effort, out)]


def radio_rows(effort: float, out: Path, *overrides: str) -> Iterator[list[str]]:
    yield ["signals", *HEADINGS]
    experiment = Experiment(["--config", "channel_estimation", *overrides])
    data, shape = experiment.datamodule, experiment.config["shape"]
    (x, _), (test, _) = data.signals.of("train"), data.signals.of("test")
    problem = data.operator.to_dense(), x, test, data.true_channel()
    yield ["radio channels", *_compared(*problem, shape, effort, out)]
