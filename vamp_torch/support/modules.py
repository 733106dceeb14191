"""Views of modules. Whatever must know where `nn.Module` keeps its members is here."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)
_STORES = "_parameters", "_buffers", "_modules"


def viewed(module: Module, kind: type | None = None, /, **changes: Any) -> Module:
    """A module that shares all with this one, but for these members and any that are set later.

    A plain tensor of any shape may stand for a parameter. `kind` gives the view another class.
    """
    view: Any = object.__new__(kind or type(module))
    own = view.__dict__
    own.update(module.__dict__, _compiled_call_impl=None)
    for store in _STORES:
        own[store] = dict(own[store])
    for name, value in changes.items():
        substitute(view, name, value)
    return view


def substitute(view: nn.Module, name: str, value: Any) -> None:
    """Set a member of a view where it is registered, or else as a plain attribute."""
    own = view.__dict__
    for store in _STORES:
        if name in own[store]:
            own[store][name] = value
            return
    own[name] = value


def registered(module: nn.Module, name: str) -> Any:
    """The module's own parameter, buffer or child of this name; or None."""
    for store in _STORES:
        if name in module.__dict__[store]:
            return module.__dict__[store][name]
    return None


class Repeated(nn.ModuleList):
    """A list that repeats one layer, but registers it once.

    `functional_call` does not restore the parameters of a module that is registered twice.
    """

    def __init__(self, layer: nn.Module, count: int) -> None:
        super().__init__()
        self.add_module("0", layer)
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(self[:])

    def __getitem__(self, index: Any) -> Any:
        return ([registered(self, "0")] * self.count)[index]


def is_hooked(module: nn.Module) -> bool:
    """Whether the module has hooks of its own. Global ones, as profilers use, do not count."""
    forward = module._forward_hooks or module._forward_pre_hooks  # noqa: SLF001
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)  # noqa: SLF001


def holds_hooks(module: nn.Module) -> bool:
    """Whether any module below this one is hooked."""
    children = module._modules.values()  # noqa: SLF001
    return any(each is not None and (is_hooked(each) or holds_hooks(each)) for each in children)


def has_global_hooks() -> bool:
    hooks = vars(nn.modules.module)
    return bool(hooks["_global_forward_hooks"] or hooks["_global_forward_pre_hooks"])


def is_own(kind: type) -> bool:
    return kind.__module__.startswith("vamp_torch.")


def found_once(module: nn.Module) -> dict[str, Any]:
    """Each `once_a_pass` value of the module, and under each child's name that child's.

    A user's class or hook may change a parameter as it runs, so such a module has none.
    """
    if not is_own(type(module)) or is_hooked(module):
        return {}
    inner = {name: found_once(child) for name, child in module.named_children()}
    own = {name: getattr(module, name) for name in getattr(type(module), "found_once", ())}
    return {name: found for name, found in inner.items() if found} | own


def holding(module: Module, found: dict[str, Any]) -> Module:
    """A view that holds these values, and so need not find them again in each layer."""
    changes = {
        name: holding(registered(module, name), value) if isinstance(value, dict) else value
        for name, value in found.items()
    }
    return viewed(module, **changes) if changes else module


def for_one_pass(module: Module) -> Module:
    return holding(module, found_once(module))


@contextlib.contextmanager
def restored(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Undo whatever the block stores in these modules' attributes and buffers."""
    stores = [store for module in modules for store in (vars(module), vars(module)["_buffers"])]
    kept = [dict(store) for store in stores]
    for store in stores:  # Copies, in case the block changes them in place.
        store.update({key: value.clone() for key, value in store.items() if type(value) is Tensor})
    try:
        yield
    finally:
        for store, old in zip(stores, kept, strict=True):
            store.clear()
            store.update(old)
