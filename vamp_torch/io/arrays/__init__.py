"""The command's reader, for Python. SciPy and h5py are imported when it is first called."""

import os
import sys
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...operators.sparse import as_coordinates, is_sparse
from ...support.checks import require_choice
from ...support.sizes import MOST_BYTES
from .options import ReadOptions


def read_array(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    labels: bool = False,
    nan_is_missing: bool = False,
    heading: bool | None = None,
    index_column: bool | None = None,
    complex_columns: bool | None = None,
    bit_strings: bool | None = None,
    packed_bits: str | None = None,
    decimal: str | None = None,
    totals: bool | None = None,
    max_gib: float = MOST_BYTES / 2**30,
    note: Callable[[str], None] | None = None,
) -> Tensor:
    """A matrix or a vector from any file that `vamp recover` reads, in double precision.

    No code from the file is run. Where a file can be read in two ways, the error names the argument
    that settles it. A single row or column comes back as a vector, and a sparse matrix of over 2²⁴
    entries as a sparse tensor. A picture gives its stored levels, with any pages first and any
    colours last.

    Args:
        path: The file, or "file:name".
        name: A variable, such as "prob.A"; or columns, such as "target", "a,b" or "-target".
        labels: Turn two values, numbers or words, into -1 and +1.
        nan_is_missing: Give NaN for missing entries, which are otherwise refused.
        heading: Whether a first row of numbers is a heading.
        index_column: Whether the first column is to be left out.
        complex_columns: Whether columns pair up as real and imaginary parts.
        bit_strings: Whether a cell such as 0110 is four bits.
        packed_bits: "big" or "little": unpack bytes along the last axis, with that end first.
        decimal: "point" or "comma".
        totals: Whether rows that seem to sum up the others are to be left out.
        max_gib: Refuse a file that declares more.
        note: It is told what was chosen and left out. By default that goes to standard error.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("data.csv").write_text("dose,age,cured\\n0.5,31,no\\n2.0,47,yes\\n")
        >>> vt.read_array("data.csv:-cured").shape
        torch.Size([2, 2])
        >>> vt.read_array("data.csv", "cured", labels=True).tolist()
        [-1.0, 1.0]
    """
    import numpy as np

    from . import reading

    for key, value, choices in (
        ("decimal", decimal, ("point", "comma")),
        ("packed_bits", packed_bits, ("big", "little")),
    ):
        if value is not None:
            require_choice(key, value, choices)
    tell = note or partial(print, file=sys.stderr)
    limit = int(max_gib * 2**30)
    options = ReadOptions(
        limit, decimal, index_column, nan_is_missing, None, tell,
        heading, complex_columns, bit_strings, packed_bits, labels, totals=totals, takes_pages=True,
    )  # fmt: skip
    array = reading.read_array(os.fspath(path) + (f":{name}" if name else ""), options)
    if is_sparse(array):
        return as_coordinates(array.astype(complex if array.dtype.kind == "c" else float))
    exact = np.require(array, complex if array.dtype.kind == "c" else float, ["C", "W", "E"])
    tensor = torch.from_numpy(exact.ravel() if exact.ndim == 2 and 1 in exact.shape else exact)
    if (
        labels
        and not tensor.is_complex()
        and ((tensor == 0) | (tensor == 1) | tensor.isnan()).all()
    ):
        return 2 * tensor - 1
    return tensor
