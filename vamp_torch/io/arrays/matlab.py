"""Files named .mat: MATLAB's up to v7 through SciPy, v7.3, `save -ascii`, and Octave's text."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from .hdf5 import MATLAB_NUMERIC, read_hdf5
from .options import ReadOptions
from .text import read_text

_ASCII = re.compile(rb"\s*[#%]|(?:[-+.\deE\s]|NaN|Inf)+[NaIn]{0,2}$")
_HEADER, _COMPRESSED = 128, 15


class _Variable(NamedTuple):
    source: Any  # A file that holds it.
    kind: str
    entries: int


def read_mat(path: Path, name: str | None, options: ReadOptions) -> Any:
    if h5py.is_hdf5(path):
        return read_hdf5(path, name, options)
    with path.open("rb") as file:
        if _ASCII.match(file.read(400)):
            return read_text(path, name, options)
    try:
        variables = _variables(path)
    except MemoryError:
        raise
    except Exception:  # SciPy's parser raises many kinds.
        raise ValueError(f"{path} is truncated or not a MATLAB file: save it again.") from None

    def load(key: str) -> Any:
        options.require_room(path, variables[key].entries)
        try:
            with warnings.catch_warnings(action="ignore"):
                return scipy.io.loadmat(
                    variables[key].source, variable_names=[key], spmatrix=False
                )[key]
        except MemoryError:
            raise
        except Exception:
            raise ValueError(f"{path} is truncated or damaged: save it again.") from None

    arrays: dict[str, Any] = {k: None for k, v in variables.items() if v.kind in MATLAB_NUMERIC}
    if name not in arrays and (name is not None or len(arrays) != 1):
        structs = [key for key, variable in variables.items() if variable.kind == "struct"]
        for key in [key for key in structs if key == (name or "").split(".")[0]] or structs:
            arrays.update(_fields(key, load(key)))
    name = options.choose(path, arrays, name)
    return load(name) if arrays[name] is None else arrays[name]


def _variables(path: Path) -> dict[str, _Variable]:
    """Each is listed alone, since `whosmat` raises on a string, a table or a datetime."""
    if scipy.io.matlab.matfile_version(path)[0] == 0:
        listing = scipy.io.whosmat(path)
        return {key: _Variable(path, kind, path.stat().st_size // 8) for key, _, kind in listing}
    variables = {}
    with path.open("rb") as file:
        header = file.read(_HEADER)
        tag = struct.Struct("<II" if header[-2:] == b"IM" else ">II")
        while start := file.read(tag.size):
            element, size = tag.unpack(start)
            if size > path.stat().st_size - file.tell():
                raise EOFError
            body = file.read(size)
            if element == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(body[: 2**16], tag.size))[1]
            try:
                ((key, shape, kind),) = scipy.io.whosmat(
                    source := io.BytesIO(header + start + body)
                )
            except TypeError:  # An object has no shape.
                continue
            # A sparse logical matrix is listed as dense, so its size in bytes is a bound too.
            entries = min(math.prod(shape), size) if kind in MATLAB_NUMERIC else size // 8
            variables[key] = _Variable(source, kind, entries)
    return {key: variable for key, variable in variables.items() if not key.startswith("__")}


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a struct, under names such as prob.A or runs(2).y."""
    if scipy.sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
        yield name, value
    elif type(value) is np.ndarray and value.dtype.names:
        for number, record in enumerate(value.ravel("F"), 1):
            for key in value.dtype.names:
                place = name if value.size == 1 else f"{name}({number})"
                yield from _fields(f"{place}.{key}", record[key])
