"""Seeds, and settings that may be ranges."""

import contextlib
import hashlib
from collections.abc import Iterator

import torch

# A number, or [low, high] for a fresh draw in each batch.
Setting = float | tuple[float, float]


def seed_for(*key: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:8]) >> 1


def generator_for(*key: object) -> torch.Generator:
    """Random numbers that depend on the key alone, whichever process asks, and whenever."""
    return torch.Generator().manual_seed(seed_for(*key))


def pick(setting: Setting, generator: torch.Generator | None, *, geometric: bool = False) -> float:
    """A value of the setting; with no generator, its middle."""
    if isinstance(setting, int | float):
        return setting
    low, high = setting
    if not low <= high or (geometric and low <= 0):
        raise ValueError(f"{list(setting)} is not a valid range [low, high].")
    share = 0.5 if generator is None else float(torch.rand((), generator=generator))
    return low * (high / low) ** share if geometric else low + (high - low) * share


@contextlib.contextmanager
def repeatable(device: torch.device, *key: object) -> Iterator[None]:
    """Within the block, torch's own random numbers depend on the key alone."""
    devices, seed = [device] if device.type == "cuda" else [], seed_for(*key)
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        for each in devices:
            torch.cuda.default_generators[each.index or 0].manual_seed(seed)
        yield
