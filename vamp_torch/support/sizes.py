"""Limits on size that more than one part of the library keeps to."""

import math
import os

import torch

from .options import Message, Option

MOST_BYTES = 2**33  # Of what a file may declare, unless the user raises it.
MOST_ENTRIES_MADE_DENSE = 2**24  # A sparse matrix up to this size is solved as a dense one.
MOST_ENTRIES_FORMED = 2**20  # Likewise an operator, whose matrix costs a product for each row.
_ENTRIES_IN_A_CHUNK = 2**18  # Larger batches are no quicker, since they leave the CPU's cache.
ENTRIES_IN_A_GPU_CHUNK = 2**22  # Below this, a GPU spends its time on starting kernels.


def signals_in_a_chunk(shape: tuple[int, ...], device: torch.device) -> int:
    entries = ENTRIES_IN_A_GPU_CHUNK if device.type == "cuda" else _ENTRIES_IN_A_CHUNK
    return max(1, entries // max(shape[-2:]))


def require_size(path: str | os.PathLike[str], size: int, most_bytes: int, limit: Option) -> None:
    if size > most_bytes:
        excess = f"{size / 2**30:.3g} GiB of data, past the limit of {most_bytes / 2**30:.3g} GiB"
        raise ValueError(Message(f"{path} declares {excess}: if that is right, raise ", limit, "."))


def require_memory(what: str, size: int, device: torch.device, remedy: str) -> None:
    """Refuse a result that is larger than all the device's memory, before any work is done."""
    if device.type == "cuda":
        most = torch.cuda.get_device_properties(device).total_memory
    elif device.type == "cpu" and hasattr(os, "sysconf"):  # Windows refuses such a size by itself.
        most = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        return
    if size > most:
        sizes = f"{size / 2**30:,.0f} GiB of memory, but {device} has {most / 2**30:,.0f}"
        raise ValueError(f"{what} would take {sizes}: {remedy}.")


def require_signal(shape: tuple[int, ...]) -> None:
    remedy = "check the shape, or recover the signal in parts"
    require_memory(f"A signal of shape {shape}", 4 * math.prod(shape), torch.device("cpu"), remedy)
