"""The training runs of `fit`, and their budgets."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_products
from vamp_torch.support.sizes import signals_in_a_chunk

from ..data import MeasurementData
from ..data.batches import Item
from ..data.draws import repeatable
from ..data.drift import drifted
from ..module import VAMPModule
from ..progress import quiet_lightning
from .trainers import Trainers

# A batch has about so many entries, so that a step takes about the same time for any N up to 4096.
_ENTRIES_ALONE, _ENTRIES_THROUGH_LAYERS = 25_100, 12_550
_BATCH_RANGE = 3, 32
_STEPS_ALONE, _STEPS_THROUGH_LAYERS = 3400, 120
_VALIDATIONS = 4  # In each run.
_DRIFTED = 200  # Validation signals.
# Of the sequences that a denoiser meets. It costs an ECG 0.3 dB, and gains 2 to 5 dB under drift.
_DRIFTED_SHARE = 0.15
_LEAST_EFFORT_FOR_DRIFT = 0.1  # A briefer training has no steps to spare.
_RATE, _WEIGHT_RATE = 0.02, 3e-4


class Runs:
    """`of_module` and `of_trainer` are the user's keywords, which win over those set here."""

    def __init__(
        self,
        data: MeasurementData,
        channel: vt.Channel,
        effort: float,
        of_module: dict[str, Any],
        of_trainer: dict[str, Any],
        batch_size: int | None,
    ) -> None:
        self.data, self.effort, self.batch_size = data, effort, batch_size
        error = "mse" if channel.fixes_scale and not channel.loses_phase else "mse+dmse"
        self.of_module: dict[str, Any] = {"error": error, "average": "linear"} | of_module
        self.of_trainer, self.trainers = of_trainer, Trainers(of_trainer, _VALIDATIONS)
        self.operator = with_products(copy.deepcopy(data.operator), of_module.get("products"))
        self.scorer = VAMPModule(**self.of_module)
        self.scorer.validation_average = "linear"

    @torch.no_grad()
    def errors_of(self, net: vt.GLMVAMP, split: Any = "validation") -> tuple[float, torch.Tensor]:
        """The mean error in dB, and each signal's own.

        With no x, they are the nats of hidden measurements. They are infinite if the run fails.
        """
        try:
            judge = self.scorer.judge_of(net, self.data)
            scores = judge.scores(*self._where_it_trains(net, split)).cpu()
        except FloatingPointError:
            return math.inf, torch.full((1,), math.inf)
        return float(judge.overall(scores).nan_to_num(math.inf)), judge.evened(scores)

    def _where_it_trains(self, net: vt.GLMVAMP, split: Any) -> tuple[vt.GLMVAMP, list[Item]]:
        items, device = self.data.fixed_items(split), self.trainers.lone_gpu
        if device is None or items[0].keys() != {"x", "y"}:
            return net, items
        size = signals_in_a_chunk(self.operator.shape, device)
        xs, ys = (torch.cat([each[key] for each in items]).to(device).split(size) for key in "xy")
        return copy.deepcopy(net).to(device), [
            {"x": x, "y": y} for x, y in zip(xs, ys, strict=True)
        ]

    def decoder_of(self, net: vt.GLMVAMP) -> Callable[[torch.Tensor], torch.Tensor]:
        """The network for measurements on the CPU. It runs where it trains."""
        if (device := self.trainers.lone_gpu) is None:
            return net
        moved = copy.deepcopy(net).to(device)
        return lambda y: moved(y.to(device)).cpu()

    @torch.no_grad()
    def under_drift(self, nets: Sequence[vt.GLMVAMP], channel: vt.Channel) -> list[float]:
        """The networks' errors in dB on validation signals whose size and baseline have drifted."""
        x = torch.cat([item["x"] for item in self.data.fixed_items("validation")])[:_DRIFTED]
        with repeatable(x.device, self.data.seed, "drift"):
            x = drifted(x)
            try:
                items = [{"x": x, "y": copy.deepcopy(channel).cpu().sample(self.operator(x))}]
                judges = (self.scorer.judge_of(net, self.data) for net in nets)
                return [
                    float(j.overall(j.scores(n, items))) for j, n in zip(judges, nets, strict=True)
                ]
            except (ValueError, NotImplementedError, FloatingPointError):
                return [0.0] * len(nets)  # No such signal can be measured, as under negative rates.

    def pretrain(self, net: vt.GLMVAMP) -> vt.GLMVAMP:
        """The prior alone, as a denoiser. Errors average in logs, so all noise levels count."""
        rate = net.prior.pretraining_rate
        options: dict[str, Any] = {"weight_lr": rate} | self.of_module | {"average": "log"}
        steps = self._steps(_STEPS_ALONE)
        module = VAMPModule(net=net, pretrain_steps=self._length(steps), **options)
        return self._run(module, steps, _ENTRIES_ALONE, "as a denoiser")

    def train(self, net: vt.GLMVAMP) -> vt.GLMVAMP:
        rates: dict[str, Any] = {"lr": _RATE, "weight_lr": _WEIGHT_RATE}
        module = VAMPModule(net=net, **rates | self.of_module)
        # A prior far from the truth needs a high rate. At ten times the usual one, the corrections
        # overshoot, and derail a few signals in a hundred: too few for validation to show.
        module.most_correction_lr = _RATE
        module.keeps_denoising = net.prior.learns_variance and net.prior.provides("denoising_loss")
        # Twice the layers of a neural prior get half the steps, which keeps the time in hand.
        share = min(1, 10 / net.iterations) if net.prior.learns_variance else 1
        steps = self._steps(_STEPS_THROUGH_LAYERS * share)
        return self._run(module, steps, _ENTRIES_THROUGH_LAYERS, "through the layers")

    def _steps(self, usual: float) -> int:
        """Those of one epoch."""
        return math.ceil(usual * self.effort / _VALIDATIONS)

    def _length(self, steps: int) -> int:
        """Those of a whole run, which the user's keywords may have changed."""
        total, most = (
            steps * (self.of_trainer.get("max_epochs") or _VALIDATIONS),
            self.of_trainer.get("max_steps", -1),
        )
        return total if most < 0 else min(total, most)

    def _run(self, module: VAMPModule, steps: int, entries: int, how: str) -> vt.GLMVAMP:
        least, most = _BATCH_RANGE
        self.data.batch_size = self.batch_size or min(
            max(entries // self.operator.shape[-1], least), most
        )
        self.data.steps_per_epoch, module.validation_average = steps, module.average
        is_sequence = len(getattr(module.net.prior, "shape", ())) == 1
        module.drifted_share = _DRIFTED_SHARE * (
            is_sequence and self.effort >= _LEAST_EFFORT_FOR_DRIFT
        )
        module.checks_at_end = False
        title = f"Training {type(module.net.prior).__name__} {how}."
        with quiet_lightning(), warnings.catch_warnings():
            # A candidate may well diverge. Only the network that is kept is checked.
            warnings.simplefilter("ignore", vt.ConvergenceWarning)
            if not self.trainers.is_interrupted:
                self.trainers.run(module, self.data, self._length(steps), title)
        return module.net.to(self.data.operator.anchor).eval()
