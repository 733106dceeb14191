"""A rival for the image experiments: deepinv's unfolded proximal gradient descent.

It starts from the trained network's denoiser, and has the same depth, data, loss and likelihood.
It trains end to end for as many calls of that denoiser: twice the steps, where ours has a probe.
"""

import copy
from typing import Any

import deepinv
import torch
from torch import Tensor, nn
from tqdm import tqdm

import vamp_torch as vt
from vamp_training.base import FINE_TUNING, warm_cosine
from vamp_training.data import MeasurementData
from vamp_training.losses import ERRORS, loss_in_db
from vamp_training.module import VAMPModule

from .plain_denoiser import as_plug_in


class _Likelihood(deepinv.optim.DataFidelity):
    """The channel's negative log-likelihood, smoothed by a learned variance."""

    def __init__(self, channel: vt.Channel, variance: float) -> None:
        super().__init__()
        self.channel = channel.float().requires_grad_(False)
        self.log_variance = nn.Parameter(torch.tensor(variance).log())

    def grad(self, x: Tensor, y: Tensor, physics: Any, *args: Any, **options: Any) -> Tensor:
        precision = (-self.log_variance).exp().expand(len(y), 1)
        return physics.A_adjoint(-self.channel.estimate(physics.A(x), precision, y, None).step)


class _PositiveSigma(nn.Module):
    def __init__(self, denoiser: nn.Module) -> None:
        super().__init__()
        self.denoiser = denoiser

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.denoiser(x, sigma.abs())


class UnfoldedPGD(nn.Module):
    def __init__(self, net: vt.GLMVAMP) -> None:
        super().__init__()
        prior, operator, depth = net.prior, net.operator, net.iterations
        prior = as_plug_in(prior) if isinstance(prior, vt.NeuralPrior) else prior
        if not isinstance(prior, vt.PlugIn):
            raise ValueError("The comparison with deepinv needs a NeuralPrior or a PlugIn.")
        self.physics = deepinv.physics.LinearPhysics(
            A=lambda x, **_: operator(x.flatten(1)),
            A_adjoint=lambda z, **_: operator.adjoint(z).unflatten(1, prior.shape),
        )
        lipschitz = float(operator.spectrum()[0].max())
        variance = 0.1 * prior.var * float(operator.row_energy())
        self.solver = deepinv.optim.PGD(
            data_fidelity=_Likelihood(copy.deepcopy(net.channel), variance),
            prior=deepinv.optim.PnP(_PositiveSigma(copy.deepcopy(prior.denoiser))),
            stepsize=[2 / lipschitz] * depth,
            sigma_denoiser=torch.linspace(0.2, 0.05, depth).tolist(),
            max_iter=depth,
            custom_init=lambda y, _: {"est": (y.new_full((len(y), *prior.shape), prior.mean),) * 2},
            unfold=True,
            trainable_params=["stepsize", "g_param"],
        )

    def forward(self, y: Tensor) -> Tensor:
        return self.solver(y, self.physics).flatten(1)


def train_pgd(model: VAMPModule, data: MeasurementData, net: vt.GLMVAMP, steps: int) -> UnfoldedPGD:
    rival, steps = UnfoldedPGD(net), steps * (2 if isinstance(net.prior, vt.PlugIn) else 1)
    named = [(name, p) for name, p in rival.named_parameters() if p.requires_grad]
    groups = [
        {"params": [p for name, p in named if ("denoiser." in name) == neural], "lr": lr}
        for neural, lr in ((True, model.weight_lr * FINE_TUNING), (False, model.lr))
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: warm_cosine(k, steps))
    for step in tqdm(range(steps), "training deepinv's PGD", leave=False, disable=None):
        batch = data.batch("train", step, data.batch_size)
        optimizer.zero_grad()
        loss_in_db(ERRORS[model.error](rival(batch.y), batch.x), model.average).backward()
        nn.utils.clip_grad_norm_(rival.parameters(), 1.0, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
    return rival.eval()
