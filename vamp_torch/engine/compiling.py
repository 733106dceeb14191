"""What `net.compile()` makes: the stages of a pass, each compiled once for all layers."""

from collections.abc import Callable
from typing import Any

import torch

from ..support.modules import has_global_hooks, holds_hooks

Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]
# torch's own CUDA graphs would be one for each layer, and overwrite results that are in use.
_WITHOUT_GRAPHS = {
    "reduce-overhead": None,
    "max-autotune": "max-autotune-no-cudagraphs",
    "cudagraphs": "aot_eager",
}
_USUAL_OPTIONS = {
    "cpp.min_chunk_size": 32768,  # Below this many entries, one thread is quicker than two.
    "online_softmax": False,  # It is for long rows, and warns of a mixture's few components.
    "size_asserts": False,  # The guards have just checked the same.
}


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def is_used_on(net: torch.nn.Module) -> bool:
    """Not within another compiler; nor with hooks, which compiled code may fail to notice."""
    return not (torch.compiler.is_compiling() or has_global_hooks() or holds_hooks(net))


class Compiled:
    """A `Compiler` with the arguments of `torch.compile`. `whole` is that of `net.compile`."""

    def __init__(self, whole: bool, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        for key in "mode", "backend":
            if isinstance(name := options.get(key), str):
                options[key] = _WITHOUT_GRAPHS.get(name, name)
        if options.get("options"):
            options["options"] = {**options["options"]}
            options["options"].pop("triton.cudagraphs", None)
        if not any(options.get(key) for key in ("mode", "options", "backend")):
            options["options"] = _USUAL_OPTIONS
        torch.compile(uncompiled, *arguments, **options)  # It refuses bad options now, not later.
        self.whole, self._arguments, self._options = whole, arguments, options
        self.fuses = options.get("backend", "inductor") == "inductor"
        self._functions: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if function not in self._functions:
            self._functions[function] = torch.compile(function, *self._arguments, **self._options)
        return self._functions[function]
