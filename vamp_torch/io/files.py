"""Writing a file whole or not at all, and reading a torch file without running its code."""

import contextlib
import os
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch

from ..support.options import Option
from ..support.sizes import MOST_BYTES, require_size

# Files of torch 1.5 and earlier are no archives, and start with this number.
_BEFORE_ZIP = torch.serialization.MAGIC_NUMBER.to_bytes(10, "little")


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place only if the block succeeds."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def save_torch(contents: Any, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save(contents, file)
        except RuntimeError as error:  # torch reports a full disk so.
            raise OSError(f"Cannot write {path}; is the disk full? ({error})") from error


def _unpacked_size(file: IO[bytes], path: Any) -> int:
    if _BEFORE_ZIP in file.read(32):
        return file.seek(0, os.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            return sum(entry.file_size for entry in archive.infolist())
    except (zipfile.BadZipFile, OSError, NotImplementedError):
        raise ValueError(f"{path} is empty, truncated, or not a torch.save file.") from None


def load_torch(path: Any, most_bytes: int = MOST_BYTES, map_location: Any = "cpu") -> Any:
    """The contents of a `torch.save` file, named or open, if they are tensors and plain values."""
    with contextlib.nullcontext(path) if hasattr(path, "read") else open(path, "rb") as file:
        start = file.tell()
        size = _unpacked_size(file, path)
        require_size(path, size, most_bytes, Option("max_gib", text="the limit"))
        file.seek(start)
        try:
            with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants():
                warnings.simplefilter("ignore")
                return torch.load(file, map_location=map_location, weights_only=True)
        except Exception as error:  # A damaged pickle can raise anything.
            # Otherwise torch would check this file's sparse tensors when it next loads any file.
            torch._utils._sparse_tensors_to_validate.clear()  # noqa: SLF001
            if map_location != "cpu":  # If the file is sound, the fault is the caller's.
                file.seek(start)
                load_torch(file, most_bytes)
                raise
            raise ValueError(
                f"{path} is damaged, or holds Python objects, which are not loaded because they "
                "could run code. Save tensors with torch.save, and networks with vamp_torch.save."
            ) from error


def require_folder(path: str | Path) -> Path:
    """Make the folder if need be, and make sure that files can be written in it."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise OSError(f"Cannot write in {path} ({error.strerror}): choose another place.") from None
    return Path(path)
