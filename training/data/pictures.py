"""Reading one picture file."""

from pathlib import Path

import numpy as np
from torch import Tensor

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".gif", ".bmp", ".tif", ".tiff")


def read_picture(path: Path) -> Tensor:
    """Its bytes, as (3, height, width), the right way up."""
    from PIL import Image, ImageOps
    from torchvision.transforms.v2.functional import pil_to_tensor

    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
    except (OSError, Image.DecompressionBombError):
        raise ValueError(f"{path} is not a readable image: remove or convert it.") from None
    if image.mode in ("I", "F"):
        raise ValueError(f"{path} has no fixed range of levels: save it with 8 or 16 bits.")
    if image.mode.startswith("I;16"):  # Converting it directly would clip it.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    return pil_to_tensor(image.convert("RGB"))
