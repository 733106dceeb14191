"""A small image denoiser for `PlugIn`."""

import torch
from torch import Tensor, nn

from ..checks import require_count
from ..parameters import Part
from .weights import reset_weights


class CNNDenoiser(Part):
    """A residual CNN at half resolution, for images in [0, 1] with noise of deviation `sigma`.

    It corrects the linear estimate for pixels of mean 0.5 and variance 0.1, and starts equal to
    it. That scaling keeps its input and output of order one at any noise level.
    """

    def __init__(
        self,
        channels: int = 1,
        hidden: int = 32,
        depth: int = 5,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.channels = require_count("channels", channels)
        self.hidden, self.depth = require_count("hidden", hidden), require_count("depth", depth, 2)
        self.head = nn.Conv2d(4 * channels + 1, hidden, 3, padding=1)
        self.body = nn.ModuleList(nn.Conv2d(hidden, hidden, 3, padding=1) for _ in range(depth - 2))
        self.tail = nn.Conv2d(hidden, 4 * channels, 3, padding=1)
        reset_weights(self, generator)
        nn.init.zeros_(self.tail.weight)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        rows, columns = x.shape[-2:]
        sigma = torch.as_tensor(sigma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1)
        spread = (0.1 + sigma * sigma).sqrt()
        scaled, noise_share = (x - 0.5) / spread, sigma / spread
        even = nn.functional.pad(scaled, (0, columns % 2, 0, rows % 2), mode="replicate")
        folded = nn.functional.pixel_unshuffle(even, 2)
        hidden = self.head(torch.cat([folded, noise_share.expand_as(folded[:, :1])], dim=1))
        for convolution in self.body:
            hidden = hidden + convolution(hidden.relu())
        correction = nn.functional.pixel_shuffle(self.tail(hidden.relu()), 2)[..., :rows, :columns]
        return 0.5 + 0.1 * scaled / spread + 0.1**0.5 * noise_share * correction
