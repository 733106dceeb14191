"""The loss that makes a network's variance an error bar."""

from torch import Tensor

from .special import abs2


def variance_loss(
    mean: Tensor, variance: Tensor, x: Tensor, counts: Tensor | bool = True, weight: float = 0.4
) -> Tensor:
    """The Gaussian log-loss of the errors, which is kept from moving the mean.

    It is added to errors in dB. The weight keeps the variance from taking over the network.
    """
    losses = abs2(mean.detach() - x) / variance + variance.log()
    return weight * (losses * counts).mean()
