"""The LightningModule."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_products
from vamp_torch.support.checks import require_count
from vamp_torch.support.variance_loss import variance_loss

from . import verdict
from .base import NetworkModule
from .checkpoints import KeepBest, require_same_matrix
from .data import MeasurementData
from .data.batches import as_item
from .data.draws import seed_for
from .losses import ERRORS, RELATIVE, Average, ErrorName, errors_on, loss_in_db, score, score_name

Item = dict[str, Any]
_EXAMPLES = 2000  # Signals that a prior takes its units from.
_LAST_BATCHES = 8  # Of training. The network is checked on them when the run ends.
OF_NETWORK = (
    "iterations",
    "damping",
    "learn",
    "tied",
    "init",
    "checkpoint",
    "precisions",
    "update",
    "rescale",
)
_TEMPERATURE = "held_out.raw_temperature"
_SETTINGS = (
    "error",
    "average",
    "lr",
    "weight_lr",
    "all_layers",
    "grow_every",
    "pretrain_steps",
    "hidden_share",
    "products",
)


class VAMPModule(NetworkModule):
    """Trains an unrolled network to lower 10 log₁₀(error), or with no x a `HeldOutLoss`.

    It trains your own `net` on any `DataLoader`, or builds one for its `MeasurementData`. A batch
    is y, a pair (x, y), or a dict of "y" and any of "x", "mask", "operator" and "parameters". A run
    warns if it ends on a network that is no better than the mean signal.

    Args:
        prior: The prior to start from; a sparse one at the scale of the data, unless given.
        channel: The channel to start from; the simulated one, unless given.
        unknown_noise: Wrap the channel in `UnknownNoise`, with this range of variances.
        iterations: The number of layers.
        damping: The damping to start from.
        learn: Which of "prior", "channel", "damping" and "corrections" train.
        tied: Whether the layers share their parameters.
        init: "paper", "prior" or "spectral".
        checkpoint: Recompute each layer in the backward pass, to save memory.
        error: "dnmse" for data with no amplitude, "nmse", "mse", or "mse+dmse", which is the
            mean in dB of the MSE and of the MSE at the estimate's best scale.
        average: "log" weighs all signals alike; "linear" attends to the worst.
        lr: Adam's peak rate.
        weight_lr: The rate for the weights of neural denoisers; `lr`, unless given.
        all_layers: Add the mean loss of the layers before the last.
        grow_every: Start with two layers, and add one after each so many steps; 0 is off.
        pretrain_steps: Spend the first steps on a tied prior alone, by its `denoising_loss`. Such a
            step costs a tenth of one through the network.
        precisions: "shared" or "entry", as for `GLMVAMP`.
        update: "paper" or "admm", likewise.
        calibrate: Wrap the channel in `Calibrated`, whose offsets and gains train at `weight_lr`.
        hidden_share: With no x, the share of each y that is hidden and predicted.
        products: "bfloat16" runs the products with a dense matrix in that precision, as in `Dense`.
        rescale: Each layer also takes a step in the amplitude of x, as for `GLMVAMP`.
        net: A network of your own, which is trained in place. Leave unset what would build one.

    Examples:
        >>> import lightning
        >>> model = VAMPModule(vt.BernoulliGaussian(0.5), iterations=3)
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        >>> trainer = lightning.Trainer(accelerator="cpu", fast_dev_run=True, **quiet)
        >>> trainer.fit(model, data.MeasurementData(data.RandomMatrix(64, 32)))
        >>> model.net(torch.ones(64)).shape
        torch.Size([32])
    """

    net: vt.GLMVAMP
    held_out: vt.HeldOutLoss
    calibrate = False
    hidden_share = 0.15
    products: str | None = None
    settings = _SETTINGS
    validation_average: Average | None = None
    _has_x = False  # Whether the last batch that was scored came with x.
    _has_temperature = True  # Whether that of `held_out` has been fitted or loaded.
    _y_place_in_predict = 0  # A module that was given its network takes (x, y) there too.
    _errors: dict[tuple[int, bool], list[Tensor]]  # By loader, and by whether it has x.
    _last_items: tuple[Item, ...] = ()

    def __init__(
        self,
        prior: vt.Prior | None = None,
        channel: vt.Channel | None = None,
        unknown_noise: tuple[float, float] | None = None,
        iterations: int = 10,
        damping: float = 1.0,
        learn: Sequence[str] = ("prior", "channel", "damping"),
        tied: bool = False,
        init: str = "paper",
        checkpoint: bool = False,
        error: ErrorName = "dnmse",
        average: Average = "log",
        lr: float = 0.03,
        weight_lr: float | None = None,
        all_layers: bool = False,
        grow_every: int = 0,
        pretrain_steps: int = 0,
        precisions: str = "shared",
        update: str = "paper",
        calibrate: bool = False,
        hidden_share: float = 0.15,
        products: Literal["bfloat16"] | None = None,
        rescale: bool = False,
        net: vt.GLMVAMP | None = None,
    ) -> None:
        super().__init__()
        self._start = prior, channel  # In a tuple, they are not submodules.
        self.unknown_noise = unknown_noise
        self.options: dict[str, Any] = {
            "iterations": iterations,
            "damping": damping,
            "learn": tuple(learn),
            "tied": tied,
            "init": init,
            "checkpoint": checkpoint,
            "precisions": precisions,
            "update": update,
            "rescale": rescale,
        }
        self.calibrate, self.hidden_share, self.products = calibrate, hidden_share, products
        self.error, self.average, self.all_layers = error, average, all_layers
        self.lr, self.weight_lr = lr, lr if weight_lr is None else weight_lr
        self.grow_every = require_count("grow_every", grow_every, 0)
        self.pretrain_steps = require_count("pretrain_steps", pretrain_steps, 0)
        if net is not None:
            self._take(net)
            prior, tied = net.prior, net.tied
        if pretrain_steps and not (tied and prior is not None and prior.provides("denoising_loss")):
            raise ValueError(
                "pretrain_steps needs tied: true, and a prior that defines denoising_loss(), as "
                "PlugIn and NeuralPrior do."
            )

    def _take(self, net: vt.GLMVAMP) -> None:
        if not isinstance(net, vt.GLMVAMP):
            raise TypeError(f"net must be a GLMVAMP or a VAMP, but is a {type(net).__name__}.")
        usual = VAMPModule().options
        changed = [name for name, value in self.options.items() if value != usual[name]]
        changed += [name for name in ("unknown_noise", "calibrate") if getattr(self, name)]
        changed += [
            name for name, part in zip(("prior", "channel"), self._start, strict=True) if part
        ]
        if changed:
            raise ValueError(f"net is already built, so it would ignore {', '.join(changed)}.")
        self.options = {name: getattr(net, name) for name in OF_NETWORK}
        self._start, self._y_place_in_predict = (net.prior, net.channel), 1
        self.net, net.operator = net.train(), with_products(net.operator, self.products)

    @property
    def given_parts(self) -> tuple[vt.Prior | None, vt.Channel | None]:
        return self._start

    def untrained(self, data: MeasurementData) -> vt.GLMVAMP:
        """A new network, as it is before the first step."""
        prior, channel = self._start
        if prior is None or channel is None:
            usual_prior, usual_channel = data.starting_model(channel)
            prior, channel = prior or usual_prior, channel or usual_channel
        if prior.needs_units and data.ground_truth:
            prior.check_size(data.operator.shape[-1])
            prior = copy.deepcopy(prior)
            prior.set_units(data.batch("train", 0, _EXAMPLES).x)
        # A copy, so that moving the network leaves the data's operator on the CPU.
        operator = with_products(copy.deepcopy(data.operator), self.products)
        return vt.GLMVAMP(operator, prior, self.wrapped(channel, data), **self.options)

    def wrapped(self, channel: vt.Channel, data: MeasurementData) -> vt.Channel:
        """The channel, with what `unknown_noise` and `calibrate` put around it."""
        if self.unknown_noise is not None:
            channel = vt.UnknownNoise(channel, *self.unknown_noise)
        if self.calibrate:
            rows, is_complex = data.operator.shape[-2], data.operator.is_complex
            channel = vt.Calibrated(channel, rows, complex_offsets=is_complex)
        return channel

    def build(self, data: Any) -> None:
        super().build(data)
        if isinstance(data, MeasurementData) and self.trainer.state.fn != "predict":
            if not data.ground_truth:
                self._go_without_x(data)
            elif self.error in RELATIVE:
                data.signals.require_nonzero()
        if not hasattr(self, "net"):
            return
        if not (isinstance(data, MeasurementData) or hasattr(self, "held_out")):
            # Whether a user's batches have x is not known until after the optimiser is built.
            self.held_out, self._has_temperature = vt.HeldOutLoss(self.hidden_share), False
        # DDP would otherwise send the matrix, which never changes, to each process every step.
        names = [name for name, _ in self.net.operator.named_buffers("net.operator")]
        self._ddp_params_and_buffers_to_ignore = names

    def _go_without_x(self, data: MeasurementData) -> None:
        self._require_no_need_of_x()
        if not hasattr(self, "held_out"):
            self.held_out, batch = vt.HeldOutLoss(self.hidden_share), data.batch("train", 0, 32)
            self._fit_temperature(
                {"y": batch.y.to(self.net.operator.device), "operator": batch.operator}
            )

    def _require_no_need_of_x(self) -> None:
        if self.pretrain_steps or self.all_layers:
            raise ValueError("pretrain_steps and all_layers need x: set them to 0 and false.")

    def _fit_temperature(self, item: Item) -> None:
        was_training, self._has_temperature = self.held_out.training, True
        self.held_out.eval().fit_temperature(self.net, item["y"], **self._keywords(item))
        self.held_out.train(was_training)

    def check_start(self) -> None:
        super().check_start()
        data, self._errors = self.trainer.datamodule, defaultdict(list)  # type: ignore[attr-defined]
        if isinstance(data, MeasurementData) and not data.fresh_matrix:
            require_same_matrix(self.net, data)

    def on_train_start(self) -> None:
        self.check_start()
        self._last_items = ()
        parts: list[Any] = list(self.net.modules())
        if priors := [each for each in parts if getattr(each, "needs_units", False)]:
            x = self.trainer.strategy.broadcast(self._examples())
            for prior in priors if x is not None else ():
                prior.set_units(x)

    def _examples(self) -> Tensor | None:
        """The first signals of the training data, if it has x."""
        found: list[Tensor] = []
        for batch in self.trainer.train_dataloader or ():
            if "x" not in (item := as_item(batch, self.net, 1)):
                return None
            found.append(item["x"].flatten(0, -2).cpu())
            if sum(map(len, found)) >= _EXAMPLES:
                break
        return torch.cat(found)

    @property
    def monitor(self) -> str:  # type: ignore[override]
        return (
            "validation_nats" if hasattr(self, "held_out") and not self._has_x else "validation_db"
        )

    def _matrix(self, operator: Any) -> Any:
        if not isinstance(operator, vt.Operator):
            return operator
        own = self.net.operator.anchor
        if (operator.anchor.dtype, operator.device) != (own.dtype, own.device):
            operator = copy.deepcopy(operator).to(own)  # The data may have cached it.
        return with_products(operator, self.products)

    def _keywords(self, item: Item) -> Item:
        """What the network's call takes from a batch, beside y."""
        given: Item = {key: item[key] for key in ("mask", "parameters") if key in item}
        return {"operator": self._matrix(item.get("operator")), **given}

    def forward(self, y: Tensor, operator: vt.Operator | None = None, **options: Any) -> Tensor:
        return self.net(y, self._matrix(operator), **options)

    def _estimate(self, item: Item) -> Tensor:
        return self(item["y"], **self._keywords(item))

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The estimates for any batch that training takes, or for a list with y first."""
        if isinstance(batch, list | tuple) and len(batch) > 2:
            batch = batch[0]
        return self._estimate(as_item(batch, self.net, self._y_place_in_predict))

    def _loss(self, estimate: Tensor, x: Tensor) -> Tensor:
        return loss_in_db(self._errors_of(estimate, x), self.average)

    def _errors_of(self, estimate: Tensor, x: Tensor) -> Tensor:
        if x.shape != estimate.shape:
            raise ValueError(
                f"The batch's x has shape {tuple(x.shape)}, but its y gives estimates of shape "
                f"{tuple(estimate.shape)}. A pair must be (x, y)."
            )
        return ERRORS[self.error](estimate, x.to(torch.promote_types(x.dtype, estimate.dtype)))

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        item = as_item(batch, self.net, 1)
        depth, step = self.net.iterations, self.global_step - self.pretrain_steps
        if step < 0:
            depth = 0
        elif self.grow_every:
            depth = min(depth, 2 + step // self.grow_every)
        if "x" not in item and not self._has_temperature:
            self._fit_temperature(item)
            temperature = self.held_out.raw_temperature.data
            temperature.copy_(self.trainer.strategy.broadcast(temperature.cpu()))
        devices = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices):
            # A denoiser's random probes then repeat in a resumed run.
            seed = seed_for(self.global_step, batch_index, self.global_rank)
            torch.default_generator.manual_seed(seed)
            for device in devices:
                torch.cuda.default_generators[device.index or 0].manual_seed(seed)
            loss = self._training_loss(item, depth)
        name = "train_db" if "x" in item else "train_nats"
        self.log(name, loss, prog_bar=True, batch_size=len(item["y"]))
        self._last_items = (*self._last_items, item)[-_LAST_BATCHES:]
        if depth < self.net.iterations or self.trainer.world_size > 1:
            # DDP wants a gradient for what this step did not use.
            loss = loss + 0 * sum(p.real.sum() for p in self.parameters() if p.requires_grad)
        # The learning-rate finder takes a negative loss for divergence. So the value is that of the
        # error itself, while the gradient stays that of its logarithm.
        logarithm = loss.detach() * (math.log(10) / 10 if "x" in item else 1)
        return logarithm.clamp_max(80).exp() + (loss - loss.detach())

    def _training_loss(self, item: Item, depth: int) -> Tensor:
        if "x" not in item:
            self._require_no_need_of_x()
            return self._nats(
                self.net, item, None if depth == self.net.iterations else depth
            ).mean()
        x = item["x"]
        if depth == 0:
            return self.net.prior.denoising_loss(x.to(self.net.operator.dtype), self._loss)
        has_own_variance = self.net.prior.learns_variance
        if depth == self.net.iterations and not (self.all_layers or has_own_variance):
            return self._loss(self._estimate(item), x)
        options = self._keywords(item)
        result = self.net.infer(item["y"], iterations=depth, trace=self.all_layers, **options)
        earlier = [self._loss(iterate.mean, x) for iterate in (result.trace or ())[2:-1]]
        loss = self._loss(result.mean, x) + (torch.stack(earlier).mean() if earlier else 0)
        if has_own_variance:  # It would otherwise serve the iteration alone, and be no error bar.
            loss = loss + variance_loss(result.mean, result.variance, x)
        return loss

    def _nats(self, net: vt.GLMVAMP, item: Item, iterations: int | None = None) -> Tensor:
        return self.held_out.per_signal(
            net, item["y"], **self._keywords(item), iterations=iterations
        )

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        item = as_item(batch, self.net, 1)
        if "x" in item:
            errors = self._errors_of(self._estimate(item), item["x"])
        else:
            errors = self._nats(self.net, item)
        self._errors[dataloader_idx, "x" in item].append(errors.flatten())

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_index, dataloader_idx)

    def in_db(self, errors: Tensor) -> Tensor:
        """The figure that validation gives for these errors. For "mse" it is minus the PSNR."""
        usual: Average = "log" if self.error == "mse" else "linear"
        return loss_in_db(errors, self.validation_average or usual)

    def _log_errors(self, prefix: str) -> None:
        """The first loader's figures have plain names, and the others' end in their numbers."""
        log = partial(self.log, sync_dist=True, add_dataloader_idx=False)
        for (loader, has_x), batches in self._errors.items():
            errors, ending = torch.cat(batches), f"/dataloader_idx_{loader}" if loader else ""
            self._has_x = has_x if loader == 0 else self._has_x
            name, value = ("db", self.in_db(errors)) if has_x else ("nats", errors.mean())
            log(f"{prefix}_{name}{ending}", value, prog_bar=True)
            if has_x:
                log(f"{prefix}_median_db{ending}", vt.decibels(errors.median()))
        self._errors.clear()

    def on_train_end(self) -> None:
        super().on_train_end()
        items, self._last_items = self._last_items, ()
        kept = [c for c in self.trainer.callbacks if isinstance(c, KeepBest)]  # type: ignore[attr-defined]
        if items and self.trainer.is_global_zero and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            if kept:
                self.check(kept[0].best(self.net), items, "The best network")
            else:
                self.check(self.net, items, "The trained network")

    def check(self, net: vt.GLMVAMP, items: Sequence[Item], subject: str) -> None:
        """Warn if the network makes nothing of these batches' measurements."""
        if "x" not in items[0]:
            nats = verdict.over_items(lambda item: self._nats(net, item), items).mean()
            y, like = items[-1]["y"], net.operator.anchor.to(net.operator.dtype)
            by_chance = verdict.nats_by_chance(net.channel, y, items[-1].get("mask"), like)
            verdict.warn_if_worse_than_chance(float(nats), by_chance, subject)
            return

        def errors(item: Item) -> Tensor:
            return self._errors_of(net(item["y"], **self._keywords(item)), item["x"])

        x = torch.cat([item["x"].flatten(0, -2) for item in items]) + 0.0
        others = (x.sum(0) - x) / max(len(x) - 1, 1)  # No signal helps to predict itself.
        own, of_mean = (
            self.in_db(verdict.over_items(errors, items)),
            self.in_db(self._errors_of(others, x)),
        )
        verdict.warn_if_worse_than_the_mean(float(own), float(of_mean), subject)

    def on_validation_epoch_end(self) -> None:
        self._log_errors("validation")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")

    @torch.no_grad()
    def scores(self, net: vt.GLMVAMP, data: MeasurementData) -> dict[str, str]:
        batches = data.fixed_batches("test")
        if data.ground_truth:
            return {score_name(self.error): score(errors_on(net, batches, self.error), self.error)}
        # Each network gets the temperature that suits it on the validation signals.
        loss, first = vt.HeldOutLoss(self.hidden_share).eval(), data.fixed_batches("validation")[0]
        loss.fit_temperature(net.eval(), first.y, first.operator)
        losses = torch.cat([loss.per_signal(net, batch.y, batch.operator) for batch in batches])
        title = "log-loss of hidden measurements, nats: mean (median)"
        return {title: f"{losses.mean():.4f} ({losses.median():.4f})"}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # The first release kept no state of the data.
        checkpoint.setdefault("MeasurementData", {"step": checkpoint["global_step"]})
        # A network that was trained with no x may be tested with x, and the other way round.
        state = checkpoint["state_dict"]
        self._has_temperature = self._has_temperature or _TEMPERATURE in state
        if hasattr(self, "held_out"):
            state.setdefault(_TEMPERATURE, self.held_out.raw_temperature.detach())
        elif _TEMPERATURE in state:
            self.held_out = vt.HeldOutLoss(self.hidden_share)

    @classmethod
    def around(cls, net: Any, state: dict[str, Any], **settings: Any) -> Self:
        if not isinstance(net, vt.GLMVAMP):
            raise TypeError("The checkpoint holds a detector: load it with DetectorModule.")
        of_network = {name: getattr(net, name) for name in OF_NETWORK}
        module = cls(net.prior, net.channel, **of_network | settings)
        module.net = net
        net.operator = with_products(net.operator, module.products)
        if _TEMPERATURE in state:
            module.held_out = vt.HeldOutLoss(module.hidden_share)
            module.held_out.load_state_dict({"raw_temperature": state[_TEMPERATURE]})
        return module
