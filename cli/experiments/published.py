"""`fit` on two problems for which others have published their results."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_training.data.draws import generator_for

from .learned import coverage, timed_fit

_PIXELS = 784
# NMSE in dB, by SNR and N, of the best network in the logs of NA-ALISTA (Behrens, Sauder and Jung).
_NA_ALISTA = {
    40: {500: -42.0, 1000: -39.2, 2000: -33.2},
    20: {500: -21.8, 1000: -21.3, 2000: -20.1},
}
_ROWS, _NONZEROS, _LAYERS, _EXAMPLES, _TESTS = 250, 50, 16, 4000, 1000


def _digit_sensors(seed: int) -> Iterator[tuple[str, Tensor, vt.Channel, float]]:
    """Those of QCS-SGM and QCS-SGM+ (Meng and Kabashima), and the PSNR of their pictures."""
    generator = torch.Generator().manual_seed(seed)
    left, right = (
        torch.linalg.qr(torch.randn(n, n, generator=generator)).Q for n in (400, _PIXELS)
    )
    A = torch.randn(200, _PIXELS, generator=generator) / 200**0.5
    yield "QCS-SGM: 200 signs, Gaussian A", A, vt.Probit(0.05**2), 21.8
    squares = 1000 ** (-torch.arange(400) / 400)
    A = left * (_PIXELS * squares / squares.sum()).sqrt() @ right[:400]
    yield "QCS-SGM+: 400 signs, ill-conditioned A", A, vt.Probit(0.01), 24.3


def digit_rows(train: Any, test: Any, effort: float, seed: int, out: Path) -> Iterator[list[str]]:
    """The digits have levels from 0 to 255."""
    yield ["setting", "published", "fit", "one sample", "90% intervals hold", "minutes"]
    train, test = (torch.as_tensor(each).flatten(1) / 255 for each in (train, test[:500]))
    for name, A, channel, published in _digit_sensors(seed):
        net, minutes = timed_fit(A, train, channel=channel, shape=(28, 28), effort=effort, out=out)
        y = channel.sample(test @ A.T, generator_for("test"))
        post, drawn = net.infer(y), net.sample(y, 1, generator=generator_for("sample"))[0]
        errors = ((each.clamp(0, 1) - test).square().mean(-1) for each in (post.mean, drawn))
        psnrs = [f"{-vt.decibels(each).mean():.1f}" for each in errors]
        yield [name, f"{published}", *psnrs, coverage(post, test), f"{minutes:.0f}"]


def sparse_rows(is_quick: bool, seed: int) -> Iterator[list[str]]:
    """Learned ISTA's problem. The wrong model has thrice the non-zeros, and noise at 10 dB."""
    yield ["SNR", "N", "NA-ALISTA", "true model", "wrong model", "trained with x", "from y alone"]
    for snr_db, by_size in _NA_ALISTA.items():
        for size, published in list(by_size.items())[: 1 if is_quick else None]:
            found = _on_sparse_signals(snr_db, size, is_quick, generator_for(seed, snr_db, size))
            yield [f"{snr_db} dB", f"{size}", f"{published}", *found]


def _on_sparse_signals(
    snr_db: int, size: int, is_quick: bool, generator: torch.Generator
) -> list[str]:
    A = torch.nn.functional.normalize(torch.randn(_ROWS, size, generator=generator), dim=0)
    energy, counts = _NONZEROS / _ROWS, [40, 10] if is_quick else [_EXAMPLES, _TESTS]
    true = vt.BernoulliGaussian(_NONZEROS / size), vt.AWGN(energy * 10 ** (-snr_db / 10))
    wrong = vt.BernoulliGaussian(3 * _NONZEROS / size), vt.AWGN(energy / 10)
    signals = true[0].sample((sum(counts), size), generator)
    (x, test), (y, test_y) = (
        signals.split(counts),
        true[1].sample(signals @ A.T, generator).split(counts),
    )
    options: dict[str, Any] = {"prior": wrong[0], "iterations": _LAYERS, "out": None, "lr": 0.15}
    options |= {"learn": ("prior", "channel", "damping")}
    options |= {
        "effort": 0.01 if is_quick else 1.5,
        "validation_size": 50,
        "test_size": 10,
        "batch_size": 16,
    }
    nets = [vt.GLMVAMP(A, *model, _LAYERS, damping=0.9, init="prior") for model in (true, wrong)]
    nets += [timed_fit(A, known, y, wrong[1], **options)[0] for known in (x, None)]
    with torch.no_grad():
        errors = [(net(test_y) - test).square().sum() / test.square().sum() for net in nets]
    return [f"{vt.decibels(error):.1f}" for error in errors]
