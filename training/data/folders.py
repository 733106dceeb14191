"""The files of a folder of examples, and what is told of reading them."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from natsort import natsorted, ns

from vamp_torch.io.arrays.options import listed
from vamp_torch.io.arrays.reading import READABLE
from vamp_torch.io.pictures import PICTURE_SUFFIXES
from vamp_torch.support.options import printable


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


@contextlib.contextmanager
def noting_once() -> Iterator[Callable[[str, str], None]]:
    """It takes a file and a note on it. One that holds for many files is printed once."""
    files: dict[tuple[str, ...], list[str]] = {}

    def tell(spec: str, text: str) -> None:
        name = printable(spec)
        files.setdefault(tuple(printable(text).split(name)), []).append(name)

    try:
        yield tell
    finally:
        for pieces, (first, *others) in files.items():
            note(first.join(pieces) + f" So too for {len(others)} more files." * bool(others))


def files_of(spec: str) -> list[str]:
    """The file; or those below the folder, in the natural order of their names: 2 before 10."""
    folder = Path(spec)
    if not folder.is_dir():
        return [spec]
    files = [
        path
        for path in natsorted(sorted(folder.rglob("*")), alg=ns.PATH | ns.IGNORECASE)
        if path.is_file() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    ]
    kinds = [_kind_of(path) for path in files]
    if not (known := list(filter(None, kinds))):
        raise ValueError(f"The folder {spec} holds no pictures, and no files of signals.")
    # Notes and lists of labels often lie among the examples.
    usual = max(sorted(set(known)), key=known.count)
    if others := [path.name for path, kind in zip(files, kinds, strict=True) if kind != usual]:
        note(f"{spec}: left out {listed(others, 5)}, since its examples are {usual} files.")
    if usual == "picture":
        note(f"{spec}: read {known.count(usual)} pictures, with levels from 0 to 1.")
    return [str(path) for path, kind in zip(files, kinds, strict=True) if kind == usual]


def _kind_of(path: Path) -> str | None:
    suffix = path.suffix.lower()
    return "picture" if suffix in PICTURE_SUFFIXES else suffix if suffix in READABLE else None
