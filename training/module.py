"""The LightningModule."""

import copy
from collections.abc import Sequence
from typing import Any, Literal, Self, cast

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import with_products
from vamp_torch.support.checks import require_count

from .base import NetworkModule
from .data import MeasurementData
from .data.draws import seed_for
from .losses import ERRORS, Average, ErrorName, errors_on, loss_in_db, score, score_name

_OF_NETWORK = "iterations", "damping", "learn", "tied", "init", "checkpoint"
_OF_LAYERS = "precisions", "update", "rescale"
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
    """Trains an unrolled network on the matrix of its `MeasurementData`, to lower 10 log₁₀(error).

    If the data has no x, it lowers a `HeldOutLoss` instead, and validates by that.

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
        error: "dnmse" for data with no amplitude, "nmse", or "mse".
        average: "log" weighs all signals alike; "linear" attends to the worst.
        lr: Adam's peak rate.
        weight_lr: The rate for the weights of neural denoisers; `lr`, unless given.
        all_layers: Add the mean loss of the layers before the last.
        grow_every: Start with two layers, and add one after each so many steps; 0 is off.
        pretrain_steps: Spend the first steps on a tied `PlugIn`'s denoiser alone, with Gaussian
            noise. Such a step costs a tenth of one through the network.
        precisions: "shared" or "entry", as for `GLMVAMP`.
        update: "paper" or "admm", likewise.
        calibrate: Wrap the channel in `Calibrated`, whose offsets and gains train at `weight_lr`.
        hidden_share: With no x, the share of each y that is hidden and predicted.
        products: "bfloat16" runs the products with a dense matrix in that precision, as in `Dense`.
        rescale: Each layer also takes a step in the amplitude of x, as for `GLMVAMP`.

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
    _has_x = False  # Whether the last batch that was scored came with x.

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
        if pretrain_steps and not (tied and isinstance(prior, vt.PlugIn)):
            raise ValueError("pretrain_steps needs a PlugIn prior, and tied: true.")
        self._errors: list[Tensor] = []

    def untrained(self, data: MeasurementData) -> vt.GLMVAMP:
        """A new network, as it is before the first step."""
        prior, channel = self._start
        if prior is None or channel is None:
            usual_prior, usual_channel = data.starting_model(channel)
            prior, channel = prior or usual_prior, channel or usual_channel
        if self.unknown_noise is not None:
            channel = vt.UnknownNoise(channel, *self.unknown_noise)
        if self.calibrate:
            rows, is_complex = data.operator.shape[-2], data.operator.is_complex
            channel = vt.Calibrated(channel, rows, complex_offsets=is_complex)
        # A copy, so that moving the network leaves the data's operator on the CPU.
        operator = with_products(copy.deepcopy(data.operator), self.products)
        return vt.GLMVAMP(operator, prior, channel, **self.options)

    def build(self, data: Any) -> None:
        super().build(data)
        if isinstance(data, MeasurementData) and self.trainer.state.fn != "predict":
            if not data.ground_truth:
                self._go_without_x(data)
            elif self.error != "mse":
                data.signals.require_nonzero()
        if hasattr(self, "net"):
            # DDP would otherwise send the matrix, which never changes, to each process every step.
            names = [name for name, _ in self.net.operator.named_buffers("net.operator")]
            self._ddp_params_and_buffers_to_ignore = names

    def _go_without_x(self, data: MeasurementData) -> None:
        if self.pretrain_steps or self.all_layers:
            raise ValueError("pretrain_steps and all_layers need x: set them to 0 and false.")
        if not hasattr(self, "held_out"):
            self.held_out, batch = vt.HeldOutLoss(self.hidden_share), data.batch("train", 0, 32)
            self.held_out.eval().fit_temperature(self.net, batch.y, self._matrix(batch.operator))
            self.held_out.train()

    @property
    def monitor(self) -> str:  # type: ignore[override]
        return (
            "validation_nats" if hasattr(self, "held_out") and not self._has_x else "validation_db"
        )

    def _matrix(self, operator: vt.Operator | None) -> vt.Operator | None:
        if operator is None:
            return None
        return with_products(operator.to(self.net.operator.anchor.dtype), self.products)

    def forward(self, y: Tensor, operator: vt.Operator | None = None) -> Tensor:
        return self.net(y, self._matrix(operator))

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The estimates for a batch of `MeasurementData`, for y, or for a list with y first."""
        if isinstance(batch, dict):
            return self(batch["y"], batch.get("operator"))
        return self(batch[0] if isinstance(batch, list | tuple) else batch)

    def _loss(self, estimate: Tensor, x: Tensor) -> Tensor:
        return loss_in_db(ERRORS[self.error](estimate, x), self.average)

    def training_step(self, batch: dict[str, Any], batch_index: int) -> Tensor:
        depth, step = self.net.iterations, self.global_step - self.pretrain_steps
        if step < 0:
            depth = 0
        elif self.grow_every:
            depth = min(depth, 2 + step // self.grow_every)
        devices = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices):
            # A denoiser's random probes then repeat in a resumed run.
            torch.manual_seed(seed_for(self.global_step, batch_index, self.global_rank))
            loss = self._training_loss(batch, depth)
        name = "train_db" if "x" in batch else "train_nats"
        self.log(name, loss, prog_bar=True, batch_size=len(batch["y"]))
        if depth < self.net.iterations:  # DDP wants a gradient for the layers still to come.
            loss = loss + 0 * sum(p.sum() for p in self.net.parameters() if p.requires_grad)
        return loss

    def _training_loss(self, batch: dict[str, Any], depth: int) -> Tensor:
        y, operator = batch["y"], self._matrix(batch.get("operator"))
        if "x" not in batch:
            count = None if depth == self.net.iterations else depth
            return self.held_out.per_signal(self.net, y, operator, iterations=count).mean()
        x = batch["x"]
        if depth == 0:
            prior = cast(vt.PlugIn, self.net.prior)
            least, most = prior.noise_range or (0.1 * prior.var**0.5, 2 * prior.var**0.5)
            sigma = most * (least / most) ** torch.rand_like(x[..., :1])
            return self._loss(prior.denoise(x + sigma * torch.randn_like(x), sigma), x)
        if depth == self.net.iterations and not self.all_layers:
            return self._loss(self(y, operator), x)
        result = self.net.infer(y, operator, iterations=depth, trace=self.all_layers)
        earlier = [self._loss(iterate.mean, x) for iterate in (result.trace or ())[2:-1]]
        return self._loss(result.mean, x) + (torch.stack(earlier).mean() if earlier else 0)

    def validation_step(self, batch: dict[str, Any], batch_index: int) -> None:
        y, operator = batch["y"], self._matrix(batch.get("operator"))
        self._has_x = "x" in batch
        if self._has_x:
            self._errors.append(ERRORS[self.error](self(y, operator), batch["x"]))
        else:
            self._errors.append(self.held_out.per_signal(self.net, y, operator))

    def test_step(self, batch: dict[str, Any], batch_index: int) -> None:
        self.validation_step(batch, batch_index)

    def _log_errors(self, prefix: str) -> None:
        errors, self._errors = torch.cat(self._errors), []
        if not self._has_x:
            self.log(f"{prefix}_nats", errors.mean(), prog_bar=True, sync_dist=True)
            return
        average: Average = "log" if self.error == "mse" else "linear"
        self.log(f"{prefix}_db", loss_in_db(errors, average), prog_bar=True, sync_dist=True)
        self.log(f"{prefix}_median_db", vt.decibels(errors.median()), sync_dist=True)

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
        if hasattr(self, "held_out"):
            state.setdefault(_TEMPERATURE, self.held_out.raw_temperature.detach())
        elif _TEMPERATURE in state:
            self.held_out = vt.HeldOutLoss(self.hidden_share)

    @classmethod
    def around(cls, net: Any, state: dict[str, Any], **settings: Any) -> Self:
        if not isinstance(net, vt.GLMVAMP):
            raise TypeError("The checkpoint holds a detector: load it with DetectorModule.")
        of_network = {name: getattr(net, name) for name in (*_OF_NETWORK, *_OF_LAYERS)}
        module = cls(net.prior, net.channel, **of_network | settings)
        module.net = net
        net.operator = with_products(net.operator, module.products)
        if _TEMPERATURE in state:
            module.held_out = vt.HeldOutLoss(module.hidden_share)
            module.held_out.load_state_dict({"raw_temperature": state[_TEMPERATURE]})
        return module
