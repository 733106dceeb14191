"""Grey crops of photographs at several scales, for training a denoiser."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .draws import generator_for
from .images import as_levels, read_folder
from .signals import Split, split_indices
from .stepped import SteppedData

_SCALES = 1.0, 0.7, 0.5, 0.35
_HELD_OUT_CROPS = 160
# The sides of a crop differ from step to step, so that the network meets every width of padding.
_LEAST_SIDE, _MOST_SIDE = 73, 80


class PhotoCrops(SteppedData):
    """Batches {"x": (count, height, width)}, from 0 to 1. A tenth of the pictures is held out."""

    def __init__(self, folder: str | Path, steps_per_epoch: int, batch_size: int) -> None:
        super().__init__(batch_size, steps_per_epoch, _HELD_OUT_CROPS, 1, 0, 0)
        if not Path(folder).is_dir():
            raise FileNotFoundError(f"{folder} is not a folder: name one that holds pictures.")
        pictures = [each for each in map(_at_scales, read_folder(Path(folder))) if each]
        what = f"pictures of at least {_MOST_SIDE} × {_MOST_SIDE} pixels in {folder}"
        self.held_out = split_indices(len(pictures), what)["validation"].tolist()
        self.pictures: dict[Split, list[Tensor]] = {"train": [], "validation": []}
        for index, scales in enumerate(pictures):
            self.pictures["validation" if index in self.held_out else "train"] += scales

    def _crops(self, split: Split, *key: int) -> dict[str, Any]:
        generator, pictures = generator_for(self.seed, split, *key), self.pictures[split]

        def below(bound: int) -> int:
            return int(torch.randint(bound, (), generator=generator))

        height, width = (_LEAST_SIDE + below(_MOST_SIDE - _LEAST_SIDE + 1) for _ in range(2))
        crops = []
        for _ in range(self.batch_size):
            picture = pictures[below(len(pictures))]
            picture = picture.T if below(2) else picture
            top, left = below(len(picture) - height + 1), below(picture.shape[1] - width + 1)
            crop = picture[top : top + height, left : left + width]
            crops.append(as_levels(crop.flip([axis for axis in (0, 1) if below(2)])))
        return {"x": torch.stack(crops)}

    def training_item(self, step: int, rank: int) -> dict[str, Any]:
        return self._crops("train", step, rank)

    def fixed_items(self, split: Split) -> list[dict[str, Any]]:
        count = max(1, _HELD_OUT_CROPS // self.batch_size)
        return [self._crops("validation", index) for index in range(count)]

    def problem(self) -> dict[str, str]:
        checksum = 0
        for picture in self.pictures["train"]:
            checksum = zlib.crc32(picture.numpy().tobytes(), checksum)
        return {"checksum of the pictures": f"{checksum:08x}"}


def _at_scales(colour: Tensor) -> list[Tensor]:
    """The picture in grey, at each scale that still holds a crop."""
    if colour.is_floating_point():
        from torchvision.transforms.v2.functional import rgb_to_grayscale

        grey = Image.fromarray(rgb_to_grayscale(colour)[0].numpy())
    else:
        grey = Image.fromarray(colour.movedim(0, -1).numpy()).convert("L")
    sizes = [(round(scale * grey.width), round(scale * grey.height)) for scale in _SCALES]
    resized = (grey.resize(size, Image.Resampling.LANCZOS) for size in sizes)
    return [torch.tensor(np.asarray(each)) for each in resized if min(each.size) >= _MOST_SIDE]
