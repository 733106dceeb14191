"""The configs that ship with the package, by name."""

import itertools
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path


def config_path(name: str) -> str:
    """The file itself, or the shipped config of that name."""
    if Path(name).is_file():
        return name
    entries = resources.files("vamp_training.configs").iterdir()
    shipped = {e.name.removesuffix(".yaml"): str(e) for e in entries if e.name.endswith(".yaml")}
    key = name.removeprefix("configs/").removesuffix(".yaml")
    if key not in shipped:
        raise FileNotFoundError(f"{name} is no file, and none of: {', '.join(sorted(shipped))}.")
    return shipped[key]


def flags_and_values(arguments: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each word with the next, so that `--key value` and `--key=value` read alike."""
    return itertools.pairwise(word for each in arguments for word in each.split("=", 1))
