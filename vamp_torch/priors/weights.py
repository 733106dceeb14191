"""Starting weights for the neural priors."""

import torch
from torch import nn


def reset_weights(module: nn.Module, generator: torch.Generator | None) -> None:
    """Draw every convolution's and linear map's weights from the generator."""
    for child in module.modules():
        if isinstance(child, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
            nn.init.kaiming_uniform_(child.weight, nonlinearity="linear", generator=generator)
            if child.bias is not None:
                nn.init.zeros_(child.bias)
