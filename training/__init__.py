"""Training with Lightning: `fit`, the modules and their data. Lightning is loaded on first use."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .automatic.fit import fit

__all__ = ["fit"]


def __getattr__(name: str) -> Any:
    if name != "fit":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .automatic.fit import fit

    return fit
