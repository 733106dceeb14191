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


def is_hooked(module: nn.Module) -> bool:
    """Whether the module has hooks of its own. Global ones, as profilers use, do not count."""
    forward = module._forward_hooks or module._forward_pre_hooks  # noqa: SLF001
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)  # noqa: SLF001


def is_own(kind: type) -> bool:
    return kind.__module__.startswith("vamp_torch.")


def for_one_pass(module: Module) -> Module:
    """A view that holds each of its own and its children's `once_a_pass` values.

    A user's class or hook may change a parameter as it runs, so such a module stays as it is.
    """
    if not is_own(type(module)) or is_hooked(module):
        return module
    views = ((name, child, for_one_pass(child)) for name, child in module.named_children())
    changes = {name: view for name, child, view in views if view is not child}
    changes |= {name: getattr(module, name) for name in getattr(type(module), "found_once", ())}
    return viewed(module, **changes) if changes else module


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
