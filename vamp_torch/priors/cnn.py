"""A small image denoiser for `PlugIn`."""

import torch
from torch import Tensor, nn

from ..support.checks import require_count
from ..support.parameters import Part
from .weights import reset_weights


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.second = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.5 * self.second(self.first(x).relu())


def _extended(x: Tensor, axis: int, count: int) -> Tensor:
    """With its last slice repeated. With `pad` here, Inductor fails to write CUDA code."""
    return torch.cat([x, *[x.narrow(axis, x.shape[axis] - 1, 1)] * count], axis) if count else x


class CNNDenoiser(Part):
    """A small residual U-Net, for images in [0, 1] with noise of deviation `sigma`.

    It is called as `denoiser(x, sigma)`, with x of shape (batch, channels, height, width) and sigma
    a number or of shape (batch,). It corrects 0.5 + 0.1 (x - 0.5) / (0.1 + σ²), the linear estimate
    for pixels of mean 0.5 and variance 0.1, and starts equal to it. That keeps its input and output
    of order one at any noise level.

    Args:
        channels: Those of the image.
        hidden: The number of channels at each scale.
        scales: How many times the image is halved.
        generator: The source of random numbers; torch's own by default.

    Examples:
        >>> vt.CNNDenoiser(channels=3)(torch.rand(2, 3, 20, 30), sigma=0.1).shape
        torch.Size([2, 3, 20, 30])
    """

    def __init__(
        self,
        channels: int = 1,
        hidden: int = 32,
        scales: int = 3,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.channels = require_count("channels", channels)
        self.hidden, self.scales = require_count("hidden", hidden), require_count("scales", scales)
        self.head = nn.Conv2d(4 * channels + 1, hidden, 3, padding=1)
        self.descent = nn.ModuleList(
            nn.Sequential(nn.Conv2d(hidden, hidden, 2, stride=2), _Residual(hidden))
            for _ in range(scales - 1)
        )
        self.ascent = nn.ModuleList(
            nn.Sequential(_Residual(hidden), nn.ConvTranspose2d(hidden, hidden, 2, stride=2))
            for _ in range(scales - 1)
        )
        self.finish = _Residual(hidden)
        self.tail = nn.Conv2d(hidden, 4 * channels, 3, padding=1)
        reset_weights(self, generator)
        nn.init.zeros_(self.tail.weight)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        (rows, columns), cell = x.shape[-2:], 2**self.scales
        sigma = sigma.to(x) if isinstance(sigma, Tensor) else x.new_full((), sigma)
        spread = (0.1 + sigma * sigma).sqrt().reshape(-1, 1, 1, 1)
        scaled, noise_share = (x - 0.5) / spread, sigma.reshape(-1, 1, 1, 1) / spread
        padded = _extended(_extended(scaled, -1, -columns % cell), -2, -rows % cell)
        folded = nn.functional.pixel_unshuffle(padded, 2)
        inputs = torch.cat([folded, noise_share.expand_as(folded[:, :1])], dim=1)
        # With the channels last, these convolutions are much quicker on a CPU.
        levels = [self.head(inputs.movedim(1, -1).contiguous().movedim(-1, 1))]
        for down in self.descent:
            levels.append(down(levels[-1]))
        hidden = levels.pop()
        for up in self.ascent:
            hidden = levels.pop() + up(hidden)
        unfolded = nn.functional.pixel_shuffle(self.tail(self.finish(hidden)), 2)
        return 0.5 + 0.1 * scaled / spread + 0.1**0.5 * noise_share * unfolded[..., :rows, :columns]
