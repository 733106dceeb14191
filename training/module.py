"""The LightningModule."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_products
from vamp_torch.support.checks import require_count
from vamp_torch.support.migrations import Migrated

from .building import OF_NETWORK, RecoveryModule
from .checkpoints import KeepBest
from .data import MeasurementData
from .data.batches import Item, as_item, keywords, operator_beside
from .data.draws import repeatable
from .losses import Average, ErrorName
from .objectives import OBJECTIVES, Objective
from .steps import Steps

_LAST_BATCHES = 8  # Of training. The network is checked on them when the run ends.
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


class _Unread(NamedTuple):
    """A step whose checks have been put off."""

    objective: Objective
    item: Item
    depth: int
    loss: Tensor
    flags: Tensor


class VAMPModule(Migrated, RecoveryModule):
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
        precisions: "shared", "entry" or "block", as for `GLMVAMP`.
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

    held_out: vt.HeldOutLoss
    keeps_denoising = False  # Through the layers, the prior's own loss as a denoiser counts too.
    drifted_share = 0.0  # Of the signals that the prior learns to denoise.
    checks_at_end = True
    settings = _SETTINGS
    validation_average: Average | None = None
    _scores: dict[tuple[int, type[Objective]], list[Tensor]]  # By loader and objective.
    _last_items: tuple[Item, ...] = ()
    _unread: tuple[_Unread, ...] = ()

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
        self._start, self.unknown_noise = (prior, channel), unknown_noise
        self.options = {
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
        # A module that was given its network takes (x, y) in `predict` too.
        self._y_place_in_predict = int(net is not None)
        if net is not None:
            self._take(net, VAMPModule().options)
            prior, tied = net.prior, net.tied
        if pretrain_steps and not (tied and prior is not None and prior.provides("denoising_loss")):
            raise ValueError(
                "pretrain_steps needs tied: true, and a prior that defines denoising_loss(), as "
                "PlugIn and NeuralPrior do."
            )

    def objective_for(self, item: Item, step: int | None = None) -> Objective:
        """That of a batch at this step of training; or, with no step, the one that scores it."""
        return next(each for kind in OBJECTIVES if (each := kind(self)).suits(item, step))

    def build(self, data: Any) -> None:
        super().build(data)
        if hasattr(self, "net") and self.trainer.state.fn != "predict":
            for kind in OBJECTIVES:
                kind(self).prepare(data)

    def check_start(self) -> None:
        super().check_start()
        self._scores = defaultdict(list)

    def forward(self, y: Tensor, operator: vt.Operator | None = None, **options: Any) -> Tensor:
        return self.net(y, operator_beside(self.net, operator, self.products), **options)

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The estimates for any batch that training takes, or for a list with y first."""
        if isinstance(batch, list | tuple) and len(batch) > 2:
            batch = batch[0]
        item = as_item(batch, self.net, self._y_place_in_predict)
        return self(item["y"], **keywords(item, self.net, self.products))

    def on_train_start(self) -> None:
        super().on_train_start()
        self._last_items, self._unread = (), ()
        self._steps = Steps(self, self.trainer.estimated_stepping_batches - self.pretrain_steps)

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        item = as_item(batch, self.net, 1)
        depth, step = self.net.iterations, self.global_step - self.pretrain_steps
        if step < 0:
            depth = 0
        elif self.grow_every:
            depth = min(depth, 2 + step // self.grow_every)
        objective = self.objective_for(item, self.global_step)
        objective.before_step(item)
        # A denoiser's random probes then repeat in a resumed run.
        with repeatable(self.device, self.global_step, batch_index, self.global_rank):
            loss, flags = self._steps.loss(self, objective, item, depth)
        # The progress bar would read it at each step, so `read_checks` hands it on.
        self.log(f"train_{objective.unit}", loss, batch_size=len(item["y"]))
        self._unread = *self._unread, _Unread(objective, item, depth, loss.detach(), flags)
        self._last_items = (*self._last_items, item)[-_LAST_BATCHES:]
        if depth < self.net.iterations or self.trainer.world_size > 1:
            # DDP wants a gradient for what this step did not use.
            loss = loss + 0 * sum(p.real.sum() for p in self.parameters() if p.requires_grad)
        # The learning-rate finder takes a negative loss for divergence. So the value is that of the
        # error itself, while the gradient stays that of its logarithm.
        return (loss.detach() * objective.nats_in_unit).clamp_max(80).exp() + (loss - loss.detach())

    def read_checks(self) -> None:
        steps, self._unread = self._unread, ()
        if steps:
            last = steps[-1]
            self.trainer.progress_bar_metrics[f"train_{last.objective.unit}"] = float(last.loss)
            flags = torch.stack([each.flags for each in steps]).tolist()
            (raises, warns), step = max(zip(flags, steps, strict=True), key=lambda pair: pair[0])
            if raises or warns:  # Run again with its checks, it names the cause.
                with torch.no_grad(), repeatable(self.device, self.global_step):
                    step.objective.loss(self.net, step.item, step.depth)
        super().read_checks()

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        objective = self.objective_for(item := as_item(batch, self.net, 1))
        scores = objective.per_signal(self.net, item).flatten()
        self._scores[dataloader_idx, type(objective)].append(scores)

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_index, dataloader_idx)

    def _log_scores(self, stage: str) -> None:
        """The first loader's figures have plain names, and the others' end in their numbers."""
        for (loader, kind), batches in self._scores.items():
            ending = f"/dataloader_idx_{loader}" if loader else ""
            for name, value in kind(self).logged(torch.cat(batches)).items():
                how: Any = {"sync_dist": True, "add_dataloader_idx": False}
                self.log(f"{stage}_{name}{ending}", value, prog_bar=name == kind.unit, **how)
            if loader == 0:
                self.monitor = f"validation_{kind.unit}"
        self._scores.clear()

    def on_validation_epoch_end(self) -> None:
        self._log_scores("validation")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_train_end(self) -> None:
        super().on_train_end()
        items, self._last_items = self._last_items if self.checks_at_end else (), ()
        kept = [c for c in self.trainer.callbacks if isinstance(c, KeepBest)]  # type: ignore[attr-defined]
        if items and self.trainer.is_global_zero and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            net, which = (kept[0].best(self.net), "best") if kept else (self.net, "trained")
            self.check(net, items, f"The {which} network")

    def check(self, net: vt.GLMVAMP, items: Sequence[Item], subject: str) -> None:
        """Warn if the network makes nothing of these batches' measurements."""
        self.objective_for(items[0]).check(net, items, subject)

    def judge_of(self, net: vt.GLMVAMP, data: MeasurementData) -> Objective:
        """The objective that scores any network on this data, fitted to it on validation."""
        first = data.fixed_items("validation")[0]
        return self.objective_for(first).fair_to(net.eval(), first)

    def scores(self, net: vt.GLMVAMP, data: MeasurementData) -> dict[str, str]:
        judge = self.judge_of(net, data)
        return judge.printed(judge.scores(net, data.fixed_items("test")))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # The first release kept no state of the data.
        checkpoint.setdefault("MeasurementData", {"step": checkpoint["global_step"]})
        self._restore_objectives(checkpoint["state_dict"])

    def _restore_objectives(self, state: dict[str, Any]) -> None:
        for kind in OBJECTIVES:
            kind(self).restore(state)

    @classmethod
    def around(cls, net: Any, state: dict[str, Any], **settings: Any) -> Self:
        if not isinstance(net, vt.GLMVAMP):
            raise TypeError("The checkpoint holds a detector: load it with DetectorModule.")
        of_network = {name: getattr(net, name) for name in OF_NETWORK}
        module = cls(net.prior, net.channel, **of_network | settings)
        module.net = net
        net.operator = with_products(net.operator, module.products)
        module._restore_objectives(state)
        return module
