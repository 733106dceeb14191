"""How a part declares what it can do: facts that follow from its settings, and optional methods."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])
Value = TypeVar("Value")


class _Derived:
    def __init__(self, rule: Callable[[Any], Any]) -> None:
        self.rule = rule

    def __get__(self, part: Any, owner: type | None = None) -> Any:
        return self if part is None else self.rule(part)


def derived(rule: Callable[[Any], Any]) -> Any:
    """A fact that follows from a part's settings. Unlike a property, it can also be assigned."""
    return _Derived(rule)


class OnceAPass(_Derived):
    """A property of the parameters alone. A network whose layers are tied finds it once a pass."""

    def __set_name__(self, owner: Any, name: str) -> None:
        owner.found_once = *getattr(owner, "found_once", ()), name


def once_a_pass(method: Callable[[Any], Value]) -> Value:
    return cast(Value, OnceAPass(method))


class MissingMethod(NotImplementedError, ValueError):
    """A part lacks an optional method that a feature needs."""


def optional(method: Method) -> Method:
    """Mark a base class's placeholder, which `Part.provides` does not count."""
    method.is_missing = True  # type: ignore[attr-defined]
    return method


def shortcut_for(*bypassed: str) -> Callable[[Method], Method]:
    """Mark a method that repeats the mathematics of others, in a quicker or more exact form.

    If a subclass changes one of those and not the shortcut, `Part.provides` no longer counts it.
    """

    def mark(method: Method) -> Method:
        method.bypassed = bypassed  # type: ignore[attr-defined]
        return method

    return mark


def bypassed_methods(kind: type) -> dict[str, tuple[str, ...]]:
    """For each shortcut of the class, the methods that it stands in for."""
    found: dict[str, tuple[str, ...]] = {}
    for name, member in (item for base in kind.__mro__ for item in vars(base).items()):
        if bypassed := getattr(member, "bypassed", ()):
            found[name] = found.get(name, ()) + bypassed
    return found


def is_outdated(kind: type, shortcut: str, bypassed: tuple[str, ...]) -> bool:
    """Whether a subclass or a mixin changes a bypassed method after the shortcut was written."""
    latest = next(base for base in kind.__mro__ if vars(base).keys() & {shortcut, *bypassed})
    return shortcut not in vars(latest)
