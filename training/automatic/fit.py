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
from vamp_torch.support.floats import on_the_cpu

from ..building import OF_NETWORK
from ..data import MeasurementData, Sensor
from ..data.arrays import SignalArrays
from ..module import VAMPModule
from ..showing import new_folder
from . import report, starts
from .alone import SearchFromY
from .examples import examples_for
from .runs import Runs
from .search import Search
from .sensor import Finding, are_signs, learned
from .standings import Standings

OF_DATA = "sensor", "normalise_columns", "validation_size", "test_size", "num_workers", "seed"
_OF_CHANNEL = "unknown_noise", "calibrate"
_SCALED_PRIORS = "fitted_to", "at_size"  # Those with either method: mixtures, and wavelets.
_LEAST_HELD = 0.8  # Of the entries, by 90% intervals.
_MATRIX_IS_FIXED = (
    "A requires a gradient, but fit does not train it. Pass A.detach(); or, to learn the matrix, "
    "train a network on LearnedMatrix(A) in a loop of your own."
)


@on_the_cpu()  # The examples are kept there. Only the Trainer moves them.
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

    It tries a sparse prior and a `LowRankMixture`; and, given a shape, untrained wavelets and a
    `NeuralPrior`, or on `Blocks` a `StationaryPrior`. It keeps the best on a tenth of the signals
    that it does not train on, and warns if a linear decoder or the wavelets are clearly better.
    With y alone, it judges by `HeldOutLoss`, and fits the mixture to estimates of the signals.

    Args:
        A: (M, N): a tensor, an array, a sparse matrix or an `Operator`. The network takes its dtype
            and device.
        x: Example signals, (count, N); images, with any channels first or last; a long recording or
            a list of them, to be cut into windows; or the path of a file or a folder of those.
        y: Their measurements, (count, M), or a path. Without them, the channel simulates them.
        channel: p(y | z). By default it is signs at 40 dB; or, if y is given, the kind that y
            shows. Pairs of x and y correct its gain, its offset and its noise.
        shape: That of one signal: (length,), (height, width) or (channels, height, width). By
            default it is that of `Blocks`, or of x's images or windows.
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
        >>> A, x = torch.randn(24, 32), vt.sparse_signal((300, 32), nonzeros=3)
        >>> quick = {"effort": 0.02, "iterations": 5, "enable_progress_bar": False, "out": None}
        >>> net = vamp_training.fit(A, x, channel=vt.AWGN(0.01), **quick)
        | NMSE, dB...
        Kept: BernoulliGaussian...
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
    if out is not None:
        out = require_folder(of_trainer.get("default_root_dir") or out)
    own = channel or (None if net is None else _own_channel(net))
    start, precisions = net or prior, of_network.get("precisions", "shared")
    data, shape = examples_for(A, x, y, shape, effort, start, precisions, channel=own, **of_data)
    sensor = _sensor_for(data, own, of_data.get("sensor"))
    wrapped = VAMPModule(**of_channel).wrapped(sensor.channel, data)

    runs = Runs(data, wrapped, effort, of_module, of_trainer, batch_size)
    if sensor.text and runs.trainers.is_first_process:
        print(sensor.text, flush=True)
    if sensor.fault is not None:
        warnings.warn(f"In the pairs, {sensor.fault}. That is taken as noise.", stacklevel=2)
    search = (Search if data.ground_truth else SearchFromY)(runs, wrapped, of_network, shape)
    if net is not None:
        is_same = channel is None and sensor.channel is own
        start = starts.carried_over(net, runs.operator, None if is_same else wrapped)
    candidates = search.candidates(start)
    best = search.best_of(candidates)
    if best.error == math.inf:
        raise FloatingPointError(
            "No network gave a finite estimate: check the units of the channel."
        )
    if runs.trainers.is_interrupted:
        warnings.warn("fit was interrupted, so this is only the best network so far.", stacklevel=2)
    net, mean = best.net.eval(), None if search.x is None else search.x.mean(0)
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        _fit_error_bars(net, data)
        kept = search.refitted(best)
        folder = new_folder(out) if runs.trainers.is_first_process and out is not None else None
        if folder is not None:
            vt.save(kept, folder / "best.pt")
        standings = Standings(search, candidates, best)
        if runs.trainers.is_first_process:
            print(standings.summary(), flush=True)
        if runs.trainers.is_first_process and kept is not net:
            print("Its prior was then fitted to the held-out signals too.")
        if folder is not None:
            picture = report.drawn(folder / "examples.png", net, data, shape)
            print(f"Wrote best.pt{' and examples.png' * picture} in {folder}.", flush=True)
    if not (wrapped.loses_phase and standings.finds_directions()):  # Its sign is then a guess.
        judge = runs.scorer.judge_of(net, data)
        judge.check(net, data.fixed_items("validation"), "The best network", mean)
    if not runs.trainers.is_interrupted:
        standings.warn_if_behind(sensor.fault, is_given=start is not None)
    return kept.to(A.device) if isinstance(A, torch.Tensor | vt.Operator) else kept


def _fit_error_bars(net: vt.GLMVAMP, data: MeasurementData) -> None:
    items = data.fixed_items("validation")
    y, *x = (torch.cat([each[key] for each in items]) for key in "yx" if key in items[0])
    # A sparse prior's errors are far from Gaussian, so no one factor would mend its variances. It
    # gets one only if they are plainly too small.
    if x and not (net.prior.learns_variance or any(map(net.prior.provides, _SCALED_PRIORS))):
        with torch.no_grad():
            post = net.infer(y)
        is_held = (post.mean - x[0]).abs() <= 1.645 * post.variance.sqrt()
        x = x if is_held.float().mean() < _LEAST_HELD and post.variance.all() else []
    net.fit_error_bars(y, *x)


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


def _sensor_for(data: MeasurementData, given: vt.Channel | None, named: Sensor | None) -> Finding:
    assert isinstance(data.signals, SignalArrays)
    x, y = data.signals.of("train")
    if y is None:
        if given is not None and not given.provides("sample"):
            raise given.missing("sample", "simulating y, or pass y")
        return Finding(given or data.true_channel())
    if x is not None:
        if given is None and named is not None and named.bits in (None, 1):
            given = data.true_channel() if named.bits is None or are_signs(y) else None
        return learned(data.operator, x, y, given or (named.bits if named else None))
    try:
        return Finding(given or data.starting_model(None)[1])
    except ValueError:  # It holds no bits.
        return Finding(vt.AWGN(0.01 * float(y.abs().square().mean())))
