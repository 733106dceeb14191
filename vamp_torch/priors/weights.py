"""Starting weights for the neural priors."""

import torch
from torch import nn

from ..support.random import device_of


@torch.no_grad()
def draw_weight(weight: torch.Tensor, generator: torch.Generator | None) -> None:
    draw = torch.empty_like(weight, device=device_of(generator))
    weight.copy_(nn.init.kaiming_uniform_(draw, nonlinearity="linear", generator=generator))


def reset_weights(module: nn.Module, generator: torch.Generator | None) -> None:
    """Draw every convolution's and linear map's weights from the generator."""
    for child in module.modules():
        if isinstance(child, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
            draw_weight(child.weight, generator)
            if child.bias is not None:
                nn.init.zeros_(child.bias)
