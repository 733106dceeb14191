"""The configs that ship with the package, by name."""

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
