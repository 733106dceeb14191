"""The configs that ship with the package, by name."""

import itertools
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

from .checkpoints import read_checkpoint

# What only a `PlugIn` has: as a key on the command line, in YAML, or in a network's weights.
_OF_PLUG_IN = re.compile(
    r"model\.prior\.(init_args\.)?(denoiser|probes|mean|var|takes_sigma)\b"
    r"|\b(denoiser|probes|mean|var|takes_sigma)\W?:|fixed_probes|PlugIn"
)


def config_path(name: str, arguments: Sequence[str] = ()) -> str:
    """The file itself, or the shipped config of that name.

    A config with a twin named `_plug_in` was that twin before 0.4. It still stands for the twin if
    the other `arguments` need a `PlugIn`, so that older commands and checkpoints keep working.
    """
    if Path(name).is_file():
        return name
    entries = resources.files("vamp_training.configs").iterdir()
    shipped = {e.name.removesuffix(".yaml"): str(e) for e in entries if e.name.endswith(".yaml")}
    key = name.removeprefix("configs/").removesuffix(".yaml")
    if key not in shipped:
        raise FileNotFoundError(f"{name} is no file, and none of: {', '.join(sorted(shipped))}.")
    twin = shipped.get(f"{key}_plug_in")
    return twin if twin and _need_a_plug_in(arguments) else shipped[key]


def flags_and_values(arguments: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each word with the next, so that `--key value` and `--key=value` read alike."""
    return itertools.pairwise(word for each in arguments for word in each.split("=", 1))


def _need_a_plug_in(arguments: Sequence[str]) -> bool:
    for flag, value in flags_and_values(arguments):
        if flag in ("--resume", "--ckpt_path") and Path(value).is_file():
            text = " ".join(read_checkpoint(value)["state_dict"])
        elif flag in ("--config", "-c") and Path(value).is_file():
            text = Path(value).read_text(errors="replace")
        else:
            text = f"{flag} {value}" if flag.startswith("--model") else ""
        if _OF_PLUG_IN.search(text):
            return True
    return False
