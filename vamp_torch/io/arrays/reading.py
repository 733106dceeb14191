"""Reading a matrix or signals from any supported file."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...support.options import Message, pieces_of, printable, printable_errors
from ...support.sizes import MOST_ENTRIES_MADE_DENSE
from ..pictures import PICTURE_SUFFIXES
from .binary import read_bytes, read_npy, read_npz, read_pixels, read_pt, read_wav, unpacked
from .columns import joined, without_axis
from .hdf5 import read_hdf5
from .labels import as_signs
from .marked import read_libsvm, read_matrix_market
from .matlab import read_mat
from .options import ReadOptions, question
from .sheets import read_xlsx
from .text import read_text

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".mat", *TEXT_SUFFIXES)  # These are written too.
_READERS = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".pt": read_pt,
    ".pth": read_pt,
    ".mat": read_mat,
    **dict.fromkeys((*TEXT_SUFFIXES, ".data", ""), read_text),
    **dict.fromkeys((".h5", ".hdf5"), read_hdf5),
    **dict.fromkeys((".svm", ".libsvm"), read_libsvm),
    ".mtx": read_matrix_market,
    ".xlsx": read_xlsx,
    ".bin": read_bytes,
    ".wav": read_wav,
    **dict.fromkeys(PICTURE_SUFFIXES, read_pixels),
}
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
READABLE = (*filter(None, _READERS), *_OPENERS)
_DAMAGE = (
    OSError,
    EOFError,
    KeyError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


def split_name(spec: str) -> tuple[Path, str | None]:
    """ "file.mat:name" as the file and what to take from it."""
    if not Path(spec).exists():
        for colon in re.finditer(":", spec):
            if Path(spec[: colon.start()]).is_file():
                return Path(spec[: colon.start()]), spec[colon.end() :] or None
    return Path(spec), None


def _read(path: Path, name: str | None, options: ReadOptions) -> Any:
    suffix = path.suffix.lower()
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty: save it again.")
    if suffix in _OPENERS:
        return _read_compressed(path, name, options)
    if suffix not in _READERS:
        raise ValueError(f"{path} has an unknown extension: use one of {', '.join(READABLE)}.")
    if name is not None and suffix in (".npy", ".mtx", ".bin", ".wav", *PICTURE_SUFFIXES):
        raise ValueError(f"{path} holds one array with no name: drop :{name}.")
    return _READERS[suffix](path, name, options)


def _read_compressed(path: Path, name: str | None, options: ReadOptions) -> Any:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        inner = Path(folder, path.stem)
        if inner.suffix.lower() in _OPENERS:
            raise ValueError(f"{path} is compressed twice: unpack it once.")
        with _OPENERS[path.suffix.lower()](path) as source, inner.open("wb") as target:
            while chunk := source.read(2**20):
                options.require_room(path, (target.tell() + len(chunk)) // 8)
                target.write(chunk)

        def renamed(piece: Any) -> Any:
            return piece.replace(str(inner), str(path)) if isinstance(piece, str) else piece

        try:
            array = _read(
                inner, name, replace(options, note=lambda text: options.note(renamed(text)))
            )
        except ValueError as error:
            raise ValueError(Message(*map(renamed, pieces_of(error)))) from None
        return np.array(array) if isinstance(array, np.memmap) else array


@printable_errors()
def read_array(spec: str, options: ReadOptions) -> Any:
    """A finite, numeric array of one or two axes. A large sparse matrix stays sparse."""
    path, name = split_name(spec)
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}: check the path.")
    tell = options.note
    options = replace(options, note=lambda text: tell(printable(text)))
    try:
        return _checked(spec, path, _read(path, name, options), options)
    except PermissionError:
        raise
    except MemoryError:
        raise MemoryError(
            f"There is not enough memory to read {path}. Save it as .npy, which is mapped and not "
            "loaded, or as a sparse matrix; or split it."
        ) from None
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a {path.suffix} file ({error}): save it again."
        ) from None


def _checked(spec: str, path: Path, array: Any, options: ReadOptions) -> Any:
    if scipy.sparse.issparse(array):
        options.require_room(path, max(array.shape))
        if hasattr(array, "check_format"):
            array.check_format(full_check=True)
        is_small = int(array.shape[0]) * int(array.shape[-1]) <= MOST_ENTRIES_MADE_DENSE
        if is_small and not options.keeps_sparse:
            array = array.toarray()
    is_of_pages = options.takes_pages and path.suffix.lower() in PICTURE_SUFFIXES
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{spec} holds values of type {array.dtype}, not numbers.")
    if not 1 <= array.ndim <= (4 if options.of_examples or is_of_pages else 2) or 0 in array.shape:
        raise ValueError(f"{spec} has shape {array.shape}, but a vector or a matrix is needed.")
    _require_finite(spec, array, options)
    if scipy.sparse.issparse(array):
        return array
    array = without_axis(spec, array, options)
    if options.packed_bits is not None:
        array = unpacked(spec, array, options)
    if options.complex_columns and array.dtype.kind != "c":
        array = joined(spec, array, options)
    return as_signs(spec, array, options.note) if options.labels else array


def _require_finite(spec: str, array: Any, options: ReadOptions) -> None:
    if scipy.sparse.issparse(array):
        if not np.isfinite(array.tocoo().data).all():
            raise ValueError(f"{spec} holds NaN or infinity: replace those entries.")
        return
    step = max(1, 2**20 // (array.size // len(array)))
    for start in range(0, len(array), step):
        block = array[start : start + step]
        bad = np.isinf(block) if options.allow_nan else ~np.isfinite(block)
        if bad.any():
            row, *column = np.argwhere(bad)[0]
            place = f"row {start + row + 1}" + "".join(f", column {c + 1}" for c in column)
            kind = "infinity" if np.isinf(block[bad][0]) else "NaN"
            text = f"{spec} holds {kind} at {place}: replace or remove it"
            raise options.missing_value(text) if kind == "NaN" else ValueError(f"{text}.")


def read_rows(
    spec: str, length: int, layout: str | None, options: ReadOptions, option: str
) -> tuple[np.ndarray, str]:
    """The signals as rows, and how they lay in the file: "vector", "rows" or "columns"."""
    array = read_array(spec, replace(options, length=length, layout=layout))
    return as_rows(spec, array, length, layout, options, option)


@printable_errors()
def as_rows(
    spec: str, array: Any, length: int, layout: str | None, options: ReadOptions, option: str
) -> tuple[np.ndarray, str]:
    """`read_rows`, for a vector or a table that has been read."""
    if scipy.sparse.issparse(array):
        options.require_room(Path(spec), int(array.shape[0]) * int(array.shape[1]))
        array = array.toarray()
    if array.shape == (length,):
        return array[None], "vector"
    sides = zip(("columns", "rows"), array.shape, strict=False)
    fitting = [side for side, size in sides if size == length and layout in (None, side)]
    if not fitting:
        hint = f" if signals lie in {layout}" if layout else ""
        found = (
            f"{spec} has shape {array.shape}, but the matrix needs signals of length {length}{hint}"
        )
        if array.dtype == np.uint8 and -(-length // 8) in array.shape:
            raise question(
                f"{found}. It may hold eight bits a byte", "packed_bits", ("big", "little")
            )
        raise ValueError(
            f"{found}. Check that the files belong together, and that the matrix has one row for "
            "each measurement."
        )
    if len(fitting) == 2 and length > 1:
        raise question(
            f"{spec} is square, so signals may lie either way", option, ("rows", "columns")
        )
    return (array.T if fitting[0] == "columns" else array), fitting[0]
