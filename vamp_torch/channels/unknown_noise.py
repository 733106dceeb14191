"""A channel whose noise level is estimated for each signal, inside each layer."""

import math

import torch
from torch import Tensor, nn

from ..messages import Estimate, summarise
from ..support.checks import require_count
from .base import Channel
from .wrapped import WrappedChannel


class UnknownNoise(WrappedChannel):
    """`base` applied to z + N(0, v), where v is estimated for each signal in each layer.

    log v is the mean of `levels` values, weighted by their evidence p(y | v). How far the evidence
    is trusted, the weights it starts from and a factor on v can all be learned, so one network
    serves many noise levels. Unlike `infer(tune=True)`, this is part of the forward pass, and so
    trains and exports.

    Args:
        base: A channel that has `log_partition`.
        least: The least v.
        most: The greatest v.
        levels: How many values, evenly spaced in log v, are weighed.

    Examples:
        >>> channel = vt.UnknownNoise(vt.AWGN(0.0), least=1e-4, most=1.0)
        >>> y = 0.1 * torch.randn(1000)
        >>> channel.noise_var(torch.zeros(1000), torch.tensor([1e6]), y, None).detach()
        tensor([0.0100])
    """

    def __init__(self, base: Channel, least: float, most: float, levels: int = 5) -> None:
        super().__init__()
        if not isinstance(base, Channel) or not base.provides("log_partition"):
            raise TypeError("UnknownNoise needs a base channel that has log_partition().")
        if not 0 < least < most < math.inf:
            raise ValueError(f"UnknownNoise needs 0 < least < most, but got {least} and {most}.")
        self.base, self.least, self.most = base, float(least), float(most)
        self.levels = require_count("levels", levels, 2)
        self.level_logits = nn.Parameter(torch.zeros(levels))
        self.log_trust = nn.Parameter(torch.zeros(()))
        self.log_factor = nn.Parameter(torch.zeros(()))

    def noise_var(self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        """The estimate of v, of shape (..., 1)."""
        ends = math.log(self.least), math.log(self.most)
        logs = torch.linspace(*ends, self.levels, dtype=precision.dtype, device=p.device)
        evidence = []
        for variance in logs.exp():
            widened = precision / (1 + precision * variance)
            evidence.append(self.base.log_evidence(p, widened, y, mask).sum(-1))
        trust, factor = (raw.clamp(-10, 10).exp() for raw in (self.log_trust, self.log_factor))
        weights = (trust * torch.stack(evidence, -1) + self.level_logits).softmax(-1)
        return factor * (weights * logs).sum(-1, keepdim=True).exp()

    def forward(self, p: Tensor, precision: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        y = self.prepare(y.to(p.dtype), self.observed())
        noise_var = self.noise_var(p, precision, y, self.observed())
        share = 1 / (1 + precision * noise_var)
        mean, variance = self.base.posterior(p, precision * share, y, self.observed())
        return p + share * (mean - p), share * (noise_var + share * variance)

    def direct_estimate(
        self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor | None
    ) -> Estimate:
        if precision.shape[-1] > 1:
            mean, variance = self.with_mask(mask).forward(p, precision, y)
            return summarise(precision, mean, variance, mean - p)
        added = precision * self.noise_var(p, precision, y, mask)
        noisy = self.base.estimate(p, precision / (1 + added), y, mask)
        mean = (noisy.mean + added * p) / (1 + added)
        odds, inner = noisy.odds / (1 + added * (1 + noisy.odds)), noisy.information
        information = None if inner is None else lambda: inner() / (1 + added)
        return Estimate(mean, noisy.step / (1 + added), odds, None, information)

    def log_prediction(self, p: Tensor, precision: Tensor, y: Tensor, mask: Tensor) -> Tensor:
        return self.base.log_prediction(p, precision, y, mask)  # The precision stands for v too.
