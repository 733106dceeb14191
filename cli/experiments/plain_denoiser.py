"""A `NeuralPrior` without its variance, so that rivals can run the very same network."""

from torch import Tensor, nn

import vamp_torch as vt


class _MeanOf(nn.Module):
    def __init__(self, prior: vt.NeuralPrior) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        precision = sigma.reshape(-1, 1).expand(len(x), 1) ** -2
        return self.prior(x.flatten(1), precision)[0].view(x.shape)


def as_plug_in(prior: vt.NeuralPrior) -> vt.PlugIn:
    mean, var = (float(each.mean()) for each in prior.moments(prior.var))
    return vt.PlugIn(_MeanOf(prior), prior.shape, mean=mean, var=var)
