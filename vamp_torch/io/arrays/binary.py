"""NumPy, torch, WAV and picture files, and packed bits."""

import io
import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
import torch
from numpy.lib import format as npy
from scipy.io import wavfile

from ...support.options import Message, Option
from ..files import load_torch
from ..pictures import read_picture
from .options import ReadOptions, advice, question

_UNKNOWN_SIZE = 0x7FFF0000  # Writers to a pipe declare at least so many bytes, or none.


def _check_header(path: Path, file: IO[bytes], size: int, options: ReadOptions) -> None:
    try:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    except Exception:  # The header is a Python literal, and its parser raises many kinds.
        raise ValueError(f"{path} is truncated or not a NumPy file: save it again.") from None
    if dtype.hasobject:
        raise ValueError(
            f"{path} holds pickled objects, which are not loaded because they could run code: "
            "save a plain numeric array."
        )
    options.require_room(path, math.prod(shape), dtype.itemsize)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(f"{path} is truncated: it is too short for its shape {shape}.")


def read_npy(path: Path, name: str | None, options: ReadOptions) -> Any:
    with path.open("rb") as file:
        _check_header(path, file, path.stat().st_size, options)
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path, name: str | None, options: ReadOptions) -> Any:
    with zipfile.ZipFile(path) as archive:
        entries = {e.filename[:-4]: e for e in archive.infolist() if e.filename.endswith(".npy")}
        sparse = name is None and {"format", "shape", "data"} <= entries.keys()
        chosen = list(entries) if sparse else [options.choose(path, entries, name)]
        for key in chosen:
            with archive.open(entries[key]) as file:
                _check_header(path, file, entries[key].file_size, options)
    if sparse:
        return scipy.sparse.load_npz(path)
    with np.load(path, allow_pickle=False) as arrays:
        return arrays[chosen[0]]


def read_pt(path: Path, name: str | None, options: ReadOptions) -> Any:
    value = load_torch(path, options.most_bytes)
    if isinstance(value, dict):
        if "state" in value and "network" in value:
            remedy = Option("saved network", text="open it with vamp_torch.load")
            raise ValueError(Message(f"{path} is a saved network, not an array: ", remedy, "."))
        tensors = {str(key): item for key, item in value.items() if torch.is_tensor(item)}
        value = tensors[options.choose(path, tensors, name)]
    elif name is not None or not torch.is_tensor(value):
        raise ValueError(f"{path} must hold a tensor, or a dict of them to pick from by name.")
    value = value.detach()
    if value.layout != torch.strided:
        entries = value.to_sparse_coo().coalesce()
        coordinates = tuple(entries.indices().numpy())
        return scipy.sparse.coo_array((entries.values().numpy(), coordinates), tuple(value.shape))
    options.require_room(path, value.numel(), value.element_size())
    narrow = value.is_floating_point() and value.element_size() < 4
    return (value.float() if narrow else value).numpy(force=True)


def read_wav(path: Path, name: str | None, options: ReadOptions) -> np.ndarray:
    """The samples as they are stored, with a column for each channel if there are several."""
    options.require_room(path, path.stat().st_size // 8)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chunk", wavfile.WavFileWarning)  # Titles and the like.
        warnings.filterwarnings("error", "Reached EOF", wavfile.WavFileWarning)
        try:
            return wavfile.read(_with_its_sizes(path))[1]
        except (ValueError, struct.error, UnboundLocalError, wavfile.WavFileWarning) as error:
            raise OSError(error) from None


def _with_its_sizes(path: Path) -> Path | IO[bytes]:
    """A writer that cannot seek leaves both sizes open, and its samples run to the end."""
    with path.open("rb") as file:
        head = file.read(8)
    if head[:4] != b"RIFF" or 0 < int.from_bytes(head[4:], "little") < _UNKNOWN_SIZE:
        return path
    content = bytearray(path.read_bytes())
    for place in 4, content.find(b"data") + 4:
        content[place : place + 4] = (len(content) - place - 4).to_bytes(4, "little")
    return io.BytesIO(content)


def read_pixels(path: Path, name: str | None, options: ReadOptions) -> np.ndarray:
    """The levels as they are stored. Pages come first and colours last, if there are several."""
    pages = read_picture(path, options.most_bytes)
    if len({page.shape for page in pages}) > 1:
        raise ValueError(f"The pages of {path} differ in size: save them as separate files.")
    stack = np.stack(pages)
    is_grey = bool((stack == stack[..., :1]).all())  # A GIF has colours, whatever it shows.
    stack = stack[..., 0] if is_grey else stack
    return stack[0] if len(stack) == 1 else stack


def read_bytes(path: Path, name: str | None, options: ReadOptions) -> np.ndarray:
    if options.packed_bits is None:
        doubt = f"{path} has no format of its own. It may hold eight bits a byte, either end first"
        raise question(doubt, "packed_bits", ("big", "little"))
    options.require_room(path, path.stat().st_size)
    return np.fromfile(path, np.uint8)


def unpacked(spec: str, array: np.ndarray, options: ReadOptions) -> np.ndarray:
    """The bits of each signal, which starts on a byte of its own."""
    if array.dtype.kind == "c" or not ((array >= 0) & (array < 256) & (array % 1 == 0)).all():
        raise advice(f"{spec} holds values that are no bytes: drop ", "packed_bits")
    options.require_room(Path(spec), 8 * array.size)
    width = array.shape[-1] if options.length is None else math.ceil(options.length / 8)
    if array.ndim == 1 and len(array) > width and len(array) % width == 0:
        array = array.reshape(-1, width)
    axes = [axis for axis, size in enumerate(array.shape) if size == width]
    if not axes:
        raise ValueError(
            f"{spec} has shape {array.shape}, but a signal of {options.length} bits takes {width} "
            "bytes. Each signal must start on a byte of its own."
        )
    if len(axes) == 2 and options.length is not None and width > 1 and options.layout is None:
        raise question(f"{spec} is square", "signals", ("rows", "columns"))
    axis = axes[0] if options.layout == "columns" else axes[-1]
    order: Any = options.packed_bits
    return np.unpackbits(array.astype(np.uint8), axis, options.length, order)
