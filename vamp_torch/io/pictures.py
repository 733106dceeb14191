"""Picture files, through libvips, which keeps their depth and their pages."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..support.options import Option, printable_errors
from ..support.sizes import MOST_BYTES, require_size
from .files import atomic_path

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".gif", ".bmp", ".tif", ".tiff")
_LOADERS = "png", "jpeg", "webp", "gif", "tiff"  # Others, such as SVG's, could follow links.
_MOST_PIXELS = 2**28  # Of one page. No camera gives more, but a small file can declare it.
_WHITES = {"uchar": 255, "ushort": 65535}


def read_picture(path: Path, most_bytes: int = MOST_BYTES) -> list[np.ndarray]:
    """Its pages as stored, each (height, width, colours): upright, and on white if transparent."""
    with printable_errors(), _naming(path):
        stacks = [(_as_shown(each, count), count) for each, count in _stacks(path, most_bytes)]
        arrays = (each.numpy().reshape(count, -1, each.width, each.bands) for each, count in stacks)
        return [page for array in arrays for page in array]


def pixels_in(path: Path, most_bytes: int = MOST_BYTES) -> int:
    """How many all its pages have. Only the header is read, unless it is a BMP."""
    with printable_errors(), _naming(path):
        return sum(each.width * each.height for each, _ in _stacks(path, most_bytes))


def white_of(page: np.ndarray) -> int:
    """The level of white. Only 8 and 16 bits have a fixed one, so other values stay as they are."""
    return int(np.iinfo(page.dtype).max) if page.dtype in (np.uint8, np.uint16) else 1


def write_picture(path: str, levels: np.ndarray) -> None:
    """Write (height, width) or (height, width, 3), of 8 or 16 bits; or in a TIFF, of float32."""
    import pyvips

    kinds = ("grey16", "rgb16") if levels.dtype == np.uint16 else ("b-w", "srgb")
    image = pyvips.Image.new_from_array(levels, interpretation=kinds[levels.ndim == 3])
    with atomic_path(path) as temporary:
        temporary.write_bytes(image.write_to_buffer(Path(path).suffix.lower()))


def _stacks(path: Path, most_bytes: int) -> list[tuple[Any, int]]:
    """Images that are not yet decoded, each with the number of pages that lie one below another."""
    import pyvips

    def opened(**pages: int) -> Any:
        source = pyvips.Source.new_from_file(str(path))
        return pyvips.Image.new_from_source(source, "", fail_on="truncated", **pages)

    if path.suffix.lower() == ".bmp":  # libvips has no reader of its own for it.
        from PIL import Image

        with Image.open(path) as file:
            require_size(path, 24 * file.width * file.height, most_bytes, Option("max_gib"))
            return [(pyvips.Image.new_from_array(np.asarray(file.convert("RGB"))), 1)]
    first = opened()
    if not first.get("vips-loader").startswith(_LOADERS):
        raise OSError("it is of another format")
    stacks, count = [(first, 1)], first.get_n_pages()
    if count > 1:
        try:
            stacks = [(opened(n=-1), count)]
        except pyvips.Error:  # The pages differ in size.
            stacks = [(opened(page=page), 1) for page in range(count)]
    if any(each.width * each.height > _MOST_PIXELS * count for each, count in stacks):
        raise ValueError(f"{path} has over {_MOST_PIXELS:,} pixels: cut it into parts.")
    entries = sum(each.width * each.height * each.bands for each, _ in stacks)
    require_size(path, 8 * entries, most_bytes, Option("max_gib"))
    return stacks


def _as_shown(image: Any, pages: int) -> Any:
    image = image.autorot() if pages == 1 else image
    if image.interpretation == "cmyk":
        image = image.colourspace("srgb")
    white = _WHITES.get(image.format, 1)
    return image.flatten(background=white, max_alpha=white) if image.bands in (2, 4) else image


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    import pyvips
    from PIL import Image

    try:
        yield
    except (OSError, pyvips.Error, Image.DecompressionBombError) as error:
        cause = str(error).strip().splitlines()[-1].strip()
        raise ValueError(
            f"{path} is not a readable image ({cause}): remove it, or save it again "
            "with 8 or 16 bits, or as a TIFF of float32."
        ) from None
