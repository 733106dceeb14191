"""`vamp train-photo-prior`: train weights for `photo_prior` on a folder of pictures."""

from argparse import Namespace
from pathlib import Path

from vamp_training.photos import train_photo_prior

from ..output import require_device


def run(options: Namespace) -> None:
    sizes, device = (options.steps, options.batch_size, options.hidden), options.device
    path = train_photo_prior(
        Path(options.folder), Path(options.out), *sizes, require_device(device)
    )
    print(f"Use the weights with vamp_torch.photo_prior(shape, weights={str(path)!r}).")
