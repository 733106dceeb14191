"""The prior for photographs, whose weights are inside the package."""

import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from .stationary import StationaryPrior
from .unit_free import checked_shape

_OURS = Path(__file__).with_name("photo.npz")


def photo_prior(
    shape: Sequence[int], *, weights: str | os.PathLike[str] | None = None
) -> StationaryPrior:
    """A `StationaryPrior` that was trained to denoise photographs, for any matrix, size and units.

    Args:
        shape: (height, width), or (3, height, width). Each colour is taken as a grey picture.
        weights: A file that `vamp train-photo-prior` wrote, to use in the place of our weights.

    Examples:
        >>> places = torch.cartesian_prod(*[torch.linspace(-1, 1, 48)] * 2)
        >>> disc = (places.norm(dim=1) < 0.7).float()
        >>> noisy = disc + 0.2 * torch.randn_like(disc)
        >>> mean, variance = vt.photo_prior((48, 48))(noisy, torch.tensor([1 / 0.2**2]))
        >>> bool((mean - disc).std() < 0.07)
        True
    """
    if len(shape := checked_shape(shape)) == 1:
        raise ValueError(f"shape must be (height, width) or (3, height, width), but is {shape}.")
    if len(shape) == 3 and shape[2] <= 4 < shape[0]:
        raise ValueError(
            f"shape {shape} has its colours last, but they must come first. Move that axis of the "
            "image to the front, as image.movedim(-1, 0) does, and give the shape that results."
        )
    path = _OURS if weights is None else weights
    try:
        with np.load(path, allow_pickle=False) as arrays:
            state = {name: torch.tensor(arrays[name]) for name in arrays}
        hidden = state["body.descent.0.0.first.weight"].shape[1] // 9  # A kernel of 3 × 3.
        # The first weights are overwritten, so they must not move torch's own generator.
        unused = torch.Generator(torch.get_default_device())
        prior = StationaryPrior(shape, hidden=hidden, symmetric=True, generator=unused)
        prior.load_state_dict(state)
    except (KeyError, ValueError, TypeError, RuntimeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or not a file of vamp train-photo-prior.") from error
    return prior.eval()
