"""`fit`: from a matrix and example signals to a trained network, in one call."""

import copy
import inspect
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer

import vamp_torch as vt
from vamp_torch.io.files import require_folder
from vamp_torch.support.checks import as_shape

from ..building import OF_NETWORK
from ..data import MeasurementData, Sensor
from ..data.arrays import SignalArrays
from ..module import VAMPModule
from ..showing import new_folder
from . import report, starts
from .runs import Runs
from .search import Search, least

OF_DATA = "sensor", "normalise_columns", "validation_size", "test_size", "num_workers", "seed"
_OF_CHANNEL = "unknown_noise", "calibrate"
_MATRIX_IS_FIXED = (
    "A requires a gradient, but fit does not train it. Pass A.detach(); or, to learn the matrix, "
    "train a network on LearnedMatrix(A) in a loop of your own."
)
# A network is scored on signals of about so many entries in all.
_SCORED_ENTRIES, _LEAST_SCORED, _MOST_SCORED = 300_000, 32, 1000


def fit(
    A: Any,
    x: Any = None,
    y: Any = None,
    channel: vt.Channel | None = None,
    *,
    shape: Sequence[int] | None = None,
    prior: vt.Prior | None = None,
    net: vt.GLMVAMP | None = None,
    effort: float = 1.0,
    out: str | Path | None = "runs/fit",
    **options: Any,
) -> vt.GLMVAMP:
    """Train a network to recover signals like x from y ~ p(y | A x). It is returned in eval mode.

    With x, it tries a sparse prior, a `LowRankMixture` and, given a shape, a `NeuralPrior`, or
    on `Blocks` a `StationaryPrior`. It keeps the best on the last tenth of the signals, which it
    does not train on, and prints that choice beside a linear decoder's error. With y alone, it
    trains a sparse prior by `HeldOutLoss`.

    Args:
        A: (M, N): a tensor, an array, a sparse matrix or an `Operator`. The network takes its dtype
            and device.
        x: Example signals, (count, N); or images, such as (count, height, width).
        y: Their measurements, (count, M). Without them, the channel simulates fresh ones.
        channel: p(y | z). By default it is signs at 40 dB; or, if y is given, signs or Gaussian
            noise as y shows.
        shape: That of one signal: (length,), (height, width) or (channels, height, width). By
            default it is that of `Blocks`; or that of x, if x holds images.
        prior: A prior to train, in place of the search.
        net: A trained network to go on from, in place of the search. It is copied, and keeps its
            layers, and its channel unless another is given.
        effort: It multiplies the number of steps, and widens the neural prior by its fourth root.
        out: A new folder below this gets the network, and a picture of some test signals. With
            None, nothing is written.
        **options: Those of `VAMPModule`, such as `iterations` and `lr`; `batch_size` and `seed`;
            and those of Lightning's `Trainer`, such as `accelerator="cuda"` and `devices=2`.

    Examples:
        >>> import vamp_training
        >>> A, x = torch.randn(24, 32), torch.randn(300, 2) @ torch.randn(2, 32)
        >>> quick = {"effort": 0.02, "iterations": 3, "enable_progress_bar": False, "out": None}
        >>> net = vamp_training.fit(A, x, channel=vt.AWGN(1.0), **quick)
        | NMSE, dB...
        Kept: LowRankMixture...
    """
    if x is None and y is None:
        raise ValueError("Give example signals x, measurements y, or both.")
    if not 0 < effort < math.inf:
        raise ValueError(f"effort must be positive, but is {effort}.")
    batch_size = options.pop("batch_size", None)
    of_data, of_channel, of_network, of_module, of_trainer = _sorted(options)
    _require_start(channel, prior, net, of_channel | of_network)
    if isinstance(A, torch.Tensor) and A.requires_grad:
        warnings.warn(_MATRIX_IS_FIXED, stacklevel=2)
    is_new_channel, channel = (
        channel is not None,
        channel if net is None else channel or _own_channel(net),
    )
    if out is not None:
        out = require_folder(of_trainer.get("default_root_dir") or out)
    data = MeasurementData(A, (x, y), channel=channel, **of_data)
    count = min(_SCORED_ENTRIES // data.operator.shape[-1], _MOST_SCORED) * min(effort, 1)
    count = max(round(count), _LEAST_SCORED)
    data.sizes = {split: of_data.get(f"{split}_size", count) for split in data.sizes}
    if shape is None and isinstance(A, vt.Blocks) and len(A.signal_shape) <= 3:
        shape = A.signal_shape
    shape = _shape_of(x, shape, data.operator.shape[-1])
    channel = VAMPModule(**of_channel).wrapped(_channel_for(data, channel), data)

    runs = Runs(data, channel, effort, of_module, of_trainer, batch_size)
    search = Search(runs, channel, of_network, shape)
    if net is not None:
        net = starts.carried_over(net, runs.operator, channel if is_new_channel else None)
    candidates = search.candidates(net or prior)
    best = least(candidates)
    if best.error == math.inf:
        raise FloatingPointError(
            "No network gave a finite estimate: check the units of the channel."
        )
    if runs.trainers.is_interrupted:
        warnings.warn("fit was interrupted, so this is only the best network so far.", stacklevel=2)
    net, mean = best.net.eval(), None if search.x is None else search.x.mean(0)
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        # A sparse prior's errors are far from Gaussian, so no one factor would mend its variances.
        is_scaled = data.ground_truth and (
            net.prior.learns_variance or net.prior.provides("fitted_to")
        )
        items, keys = data.fixed_items("validation"), "yx" if is_scaled else "y"
        net.fit_error_bars(*(torch.cat([item[key] for item in items]) for key in keys))
        if runs.trainers.is_first_process:
            print(report.summary(runs, candidates, best, search.examples), flush=True)
        folder = new_folder(out) if runs.trainers.is_first_process and out is not None else None
        if folder is not None:
            report.draw(folder / "examples.png", net, data, shape)
    judge = runs.scorer.judge_of(net, data)
    judge.check(net, data.fixed_items("validation"), "The best network", mean)
    net = search.refitted(best)
    if runs.trainers.is_first_process and net is not best.net:
        print("Its prior was then fitted to the held-out signals too.")
    if folder is not None:
        vt.save(net, folder / "best.pt")
        print(f"Wrote best.pt and examples.png in {folder}.", flush=True)
    return net.to(A.device) if isinstance(A, torch.Tensor | vt.Operator) else net


def _require_start(channel: Any, prior: Any, net: Any, of_network: dict[str, Any]) -> None:
    kinds = {"channel": (channel, vt.Channel), "prior": (prior, vt.Prior), "net": (net, vt.GLMVAMP)}
    for name, (given, kind) in kinds.items():
        if not isinstance(given, kind | None):
            hint = " Give a Sensor as sensor=." * isinstance(given, Sensor)
            raise TypeError(
                f"{name} must be an instance of vt.{kind.__name__}, not {given!r}.{hint}"
            )
    if net is not None and (ignored := [*of_network, *["prior"] * (prior is not None)]):
        raise ValueError(f"net is already built, so it would ignore {', '.join(ignored)}.")


def _own_channel(net: vt.GLMVAMP) -> vt.Channel:
    return copy.deepcopy(net.channel).cpu().requires_grad_(False)


def _sorted(options: dict[str, Any]) -> list[dict[str, Any]]:
    """The keywords for the data, the channel, the network, the module and the Trainer."""
    of_module = inspect.signature(VAMPModule).parameters.keys() - {"net", "pretrain_steps"}
    owners = OF_DATA, _OF_CHANNEL, OF_NETWORK, of_module, inspect.signature(Trainer).parameters
    found = [{k: options.pop(k) for k in list(options) if k in names} for names in owners]
    if options:
        raise TypeError(f"fit has no option {min(options)!r}, nor have VAMPModule and Trainer.")
    return found


def _shape_of(x: Any, shape: Sequence[int] | None, size: int) -> tuple[int, ...] | None:
    if shape is None:
        own = tuple(getattr(x, "shape", ()))[1:]
        return own if len(own) in (2, 3) else None
    shape = as_shape("shape", shape)
    if math.prod(shape) != size or len(shape) > 3:
        raise ValueError(
            f"shape {shape} needs up to 3 sizes that hold the N = {size} entries of x."
        )
    return shape


def _channel_for(data: MeasurementData, given: vt.Channel | None) -> vt.Channel:
    assert isinstance(data.signals, SignalArrays)
    x, y = data.signals.of("train")
    if given is not None:
        if y is None and not given.provides("sample"):
            raise given.missing("sample", "simulating y, or pass y")
        return given
    if y is None:
        return data.true_channel()
    if x is not None:
        return starts.channel_of_pairs(data.operator(x[:256]), y[:256])
    try:
        return data.starting_model(None)[1]
    except ValueError:  # It holds no bits.
        return vt.AWGN(0.01 * float(y.abs().square().mean()))
