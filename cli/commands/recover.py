"""`vamp recover`: from files to an estimate."""

import contextlib
import math
import os
import shutil
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import vamp_torch as vt
from vamp_torch.io.arrays.reading import SUFFIXES, TEXT_SUFFIXES, split_name
from vamp_torch.io.arrays.tensors import to_tensor
from vamp_torch.io.arrays.writing import require_fits, write_array
from vamp_torch.support.checks import ImpossibleMeasurement, require_count
from vamp_torch.support.options import printable
from vamp_torch.support.sizes import signals_in_a_chunk

from ..output import PICTURE_SUFFIXES, load_model, require_device, require_output
from . import recover_pictures as pictures
from .recover_files import read_matrix, read_measurements, read_options, refusal
from .recover_model import by_network, by_solver, given_parameters, in_flags, takes_bits
from .recover_report import Report, draw, plot


def run(options: Namespace) -> None:
    try:
        _recover(options)
    except (ValueError, TypeError, FloatingPointError) as error:
        raise ValueError(in_flags(error, options)).with_traceback(error.__traceback__) from None


def _recover(options: Namespace) -> None:
    _check_outputs(options)
    device, given = require_device(options.device), given_parameters(options)
    for name in ("iterations", "chunk_size", "sample_count"):
        if getattr(options, name) is not None:
            require_count(name, getattr(options, name))
    net, matrix, grid, rows, layout = _read_problem(options)
    is_complex = "c" in (rows.dtype.kind, getattr(matrix.dtype, "kind", None))
    if net is None:
        recovery = by_solver(options, given, matrix, grid, rows.dtype.kind == "c")
    else:
        recovery = by_network(options, net, matrix, grid, is_complex)
    sizes = grid.shape if grid else getattr(net.prior, "shape", None) if net else options.shape
    shape, dtype = (len(rows), math.prod(grid.shape) if grid else matrix.shape[-1]), recovery.dtype
    if pictures.is_picture(options.out):
        pictures.require_picture(options.out, sizes, len(rows), dtype.is_complex)
    for path in filter(None, (options.out, options.variances)):
        require_fits(path, shape[0] * shape[1] * dtype.itemsize)
    drawn_shape = options.sample_count, *shape
    if options.samples:
        require_fits(options.samples, math.prod(drawn_shape) * dtype.itemsize)
        if layout != "vector" and options.samples.lower().endswith(TEXT_SUFFIXES):
            raise ValueError(f"{options.samples} cannot hold three axes: write a .npy file.")
    size = options.chunk_size or signals_in_a_chunk((rows.shape[1], shape[1]), device)
    for number, chunk in enumerate(_chunks(rows, size, options)):  # All of y, before the long work.
        try:
            recovery.check(*chunk)
        except ImpossibleMeasurement as error:
            raise refusal(options.measurements, rows, number * size, error) from None

    with contextlib.ExitStack() as stack, torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", vt.ConvergenceWarning)  # One report covers all chunks.
        means = stack.enter_context(_scratch(options.out, shape, dtype))
        variances = stack.enter_context(_scratch(options.out, shape, dtype.to_real()))
        if options.samples:
            samples = stack.enter_context(_scratch(options.samples, drawn_shape, dtype))
        report, done = Report(), 0
        with tqdm(total=len(rows), unit="signal", leave=False, disable=None) as progress:
            for y, mask in _chunks(rows, size, options):
                result = recovery.infer(y.to(device), mask)
                crop, place = grid.cropped if grid else torch.detach, slice(done, done + len(y))
                means[place] = crop(result.mean).numpy(force=True)
                variances[place] = crop(result.variance).numpy(force=True)
                if recovery.sample is not None:
                    samples[:, place] = recovery.sample(y.to(device), mask).numpy(force=True)
                report.add(result)
                done += len(y)
                progress.update(len(y))
        report.show(is_network=net is not None, fixed_depth=options.tol is None)
        for path, array, name in (
            (options.variances, variances, "variance"),
            (options.out, means, "x"),
        ):
            if pictures.is_picture(path):
                how = pictures.write_estimate(path, array.reshape(sizes), variances.reshape(sizes))
                print(f"Wrote {printable(path)}: {how}.")
            elif path is not None:
                laid_out = {"vector": array[0], "rows": array, "columns": array.T}[layout]
                write_array(path, laid_out, name)
                print(f"Wrote {printable(path)}: {name}, of shape {laid_out.shape}.")
        if options.samples:
            laid_out = {"vector": samples[:, 0], "rows": samples, "columns": samples.mT}[layout]
            write_array(options.samples, laid_out, "samples")
            print(f"Wrote {printable(options.samples)}: samples, of shape {laid_out.shape}.")
        if options.plot is not None:
            if sizes is not None and len(sizes) > 1 and math.prod(sizes) == means.shape[1]:
                draw(options.plot, means[:3].reshape(-1, *sizes))
            else:
                plot(options.plot, means[:3], variances[:3])
            print(f"Wrote {printable(options.plot)}.")


def _check_outputs(options: Namespace) -> None:
    if options.matrix is None and options.model is None:
        raise ValueError("Give --matrix, or a --model that holds its own.")
    if options.samples is not None and options.model is None:
        raise ValueError("--samples needs a saved network: give --model, as from vamp fit.")
    inputs = [spec for spec in (options.matrix, options.measurements, options.model) if spec]
    taken = {os.path.realpath(split_name(spec)[0]) for spec in inputs}
    outputs = (
        (options.out, (*SUFFIXES, *pictures.SUFFIXES)),
        (options.variances, SUFFIXES),
        (options.samples, SUFFIXES),
        (options.plot, PICTURE_SUFFIXES),
    )
    for path, suffixes in outputs:
        if path is not None:
            if os.path.realpath(path) in taken:
                raise ValueError(f"{path} is an input or another output: choose another name.")
            taken.add(os.path.realpath(path))
            require_output(path, suffixes, options.overwrite)


def _read_problem(
    options: Namespace,
) -> tuple[vt.GLMVAMP | None, Any, pictures.Grid | None, np.ndarray, str]:
    limit = read_options(options).most_bytes
    net = None if options.model is None else load_model(options.model, vt.GLMVAMP, most_bytes=limit)
    grid = pictures.grid_of(options, net)
    matrix: Any = net.operator if net and not options.matrix else read_matrix(options)
    matrix = matrix.A if isinstance(matrix, vt.Blocks) else matrix
    if len(matrix.shape) != 2:
        raise ValueError(
            f"A has shape {matrix.shape}, but one matrix of rows and columns is needed."
        )
    rows, layout = read_measurements(options, matrix, grid, takes_bits(options, net))
    size = " x ".join(map(str, matrix.shape))
    print(f"Read A from {printable(options.matrix or options.model)}: {size}, {matrix.dtype}.")
    lying = "" if len(rows) == 1 else f" in {layout}"
    source = printable(options.measurements)
    print(f"Read y from {source}: {len(rows)} signal(s){lying}, {rows.dtype}.")
    return net, matrix, grid, rows, layout


def _chunks(
    rows: np.ndarray, size: int, options: Namespace
) -> Iterator[tuple[Tensor, Tensor | None]]:
    for start in range(0, len(rows), size):
        y = to_tensor(rows[start : start + size], torch.float64)
        yield y, ~y.isnan() if options.nan_is_missing else None


@contextlib.contextmanager
def _scratch(beside: str, shape: tuple[int, ...], dtype: torch.dtype) -> Iterator[np.ndarray]:
    """An array that lives in a nameless file, so that memory stays bounded."""
    folder, size = Path(beside).parent, math.prod(shape) * dtype.itemsize
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            if shutil.disk_usage(folder).free < 2 * size:
                raise OSError
            if hasattr(os, "posix_fallocate"):  # Or a full disk would kill the process later.
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError:
            raise OSError(f"Cannot write {beside}: there is no space for it on the disk.") from None
        yield np.asarray(np.memmap(file, torch.empty(0, dtype=dtype).numpy().dtype, "w+", 0, shape))
