"""Parameters that are given and read in natural units, and stay valid under any optimiser.

A parameter `rate` is stored unconstrained as `raw_rate`. One that is exactly 0, where 0 is allowed,
has no such form: it is stored as the buffer `zero_rate`, and training leaves it off.
"""

import copy
import inspect
from abc import ABC
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .checks import as_tensor, fixed, require_choice
from .declaring import MissingMethod, bypassed_methods, is_outdated
from .floats import doubled
from .migrations import Migrated
from .modules import substitute, viewed
from .options import Message, Option
from .readback import fails, holds

BY_PARAMETERS = 'pass it to the network\'s call, as in net(y, parameters={"channel.noise_var": v})'


class Constraint(NamedTuple):
    domain: str
    description: str
    admits: Callable[[Tensor], Tensor]
    to_raw: Callable[[Tensor], Tensor]
    from_raw: Callable[[Tensor], Tensor]
    may_be_zero: bool = False
    power: int = 0  # The power of the signal's unit that the parameter is in.


def _exp(raw: Tensor) -> Tensor:
    reach = 200.0 if raw.dtype is torch.float64 else 60.0
    return raw.clamp(-reach, reach).exp()


def bounded_logit(raw: Tensor) -> Tensor:
    return raw.clamp(-40.0, 15.0)  # In float32, sigmoid(17) is 1.


def _sigmoid(raw: Tensor) -> Tensor:
    return bounded_logit(raw).sigmoid()


_REAL = Constraint("real", "finite", torch.isfinite, torch.clone, lambda raw: raw)
_POSITIVE = Constraint("positive", "positive and finite", lambda v: v > 0, torch.log, _exp)
# Among other values a 0 cannot be switched off. Its logarithm is kept finite, and has no gradient.
_NON_NEGATIVE = Constraint(
    "non-negative",
    "finite and not negative",
    lambda v: v >= 0,
    lambda v: v.log().clamp_min(-1e3),
    _exp,
    True,
)
_PROBABILITY = Constraint(
    "probability", "in (0, 1)", lambda v: (v > 0) & (v < 1), torch.logit, _sigmoid
)
_BELOW_HALF = Constraint(
    "below half",
    "in [0, 0.5)",
    lambda v: (v >= 0) & (v < 0.5),
    lambda v: torch.logit(2 * v).clamp_min(-1e3),
    lambda raw: _sigmoid(raw) * 0.5,
    may_be_zero=True,
)
_SIMPLEX = Constraint(
    "simplex",
    "positive and sum to 1",
    lambda v: (v > 0) & ((v.sum(-1, keepdim=True) - 1).abs() < 1e-4),
    torch.log,
    lambda raw: raw.clamp(-30.0, 30.0).softmax(-1),
)


class _Natural(property):
    constraint: Constraint


_CONSTRAINTS = {
    each.domain: each
    for each in (_REAL, _POSITIVE, _NON_NEGATIVE, _PROBABILITY, _BELOW_HALF, _SIMPLEX)
}


def natural(name: str, domain: str, power: int = 0) -> Any:
    """Declare, in a class body, a parameter that is set and read in natural units.

    It is stored unconstrained as `raw_<name>`, so it stays valid under any optimiser: a positive
    value is exp(raw), and a probability sigmoid(raw). Self-tuning estimates the parameters that are
    declared so. The value may be a number, or a tensor that broadcasts against the signal.

    Args:
        name: The name of the attribute.
        domain: "real", "positive", "non-negative", "probability", "below half", or "simplex" (along
            the last axis). A value of exactly 0, where that is allowed, is not trained.
        power: The power of the signal's unit that it is in: 1 for a mean, 2 for a variance. Tuning
            uses that to rescale the whole prior in one step.

    Examples:
        >>> class Normal(vt.Prior):
        ...     var = vt.natural("var", "positive")
        ...     def __init__(self, var):
        ...         super().__init__()
        ...         self.var = var
        ...     def forward(self, r, precision):
        ...         variance = self.var / (1 + precision * self.var)
        ...         return variance * precision * r, variance
        >>> Normal(2.0)
        Normal(var=2)
    """
    constraint = _CONSTRAINTS[require_choice("domain", domain, tuple(_CONSTRAINTS))]._replace(
        power=power
    )
    zero_name, from_raw = f"zero_{name}", constraint.from_raw

    def read(part: "Part") -> Tensor:
        raw = part.raw(name)
        return cast(Tensor, getattr(part, zero_name)) if raw is None else from_raw(raw)

    def write(part: "Part", given: Any) -> None:
        label = Option(name, owner=type(part))
        value = fixed(str(label), as_tensor(str(label), given), BY_PARAMETERS)
        if value.is_complex():
            raise ValueError(Message(label, f" must be real, but is {given}."))
        value = doubled(value)
        is_one = constraint.may_be_zero and value.numel() == 1
        zero = is_one and (given == 0 if isinstance(given, int | float) else holds(value == 0))
        if not zero and fails(value.isfinite() & constraint.admits(value)):
            found = f"is {value.tolist()}" if value.numel() <= 8 else "some of its entries are not"
            raise ValueError(Message(label, f" must be {constraint.description}, but {found}."))
        part.store(name, value.clone() if zero else constraint.to_raw(value), zero)

    declared = _Natural(read, write, doc=f"{name}, {constraint.description}.")
    declared.constraint = constraint
    return declared


class Part(Migrated, nn.Module, ABC):
    """A module whose constructor arguments can be read back as attributes of the same names."""

    _constraints: ClassVar[dict[str, Constraint]] = {}
    _bypassed: ClassVar[dict[str, tuple[str, ...]]] = {}
    _outdated: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        members = (item for base in reversed(cls.__mro__) for item in vars(base).items())
        cls._constraints = {k: item.constraint for k, item in members if isinstance(item, _Natural)}
        cls._bypassed = bypassed_methods(cls)
        cls._outdated = tuple(k for k, names in cls._bypassed.items() if is_outdated(cls, k, names))

    def arguments(self) -> dict[str, Any]:
        """What `rebuild` needs to make a module with the same `state_dict` layout."""
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return {name: getattr(self, name) for name in names if name not in ("generator", "device")}

    @classmethod
    def rebuild(cls, **arguments: Any) -> Self:
        return cls(**arguments)

    def constraints(self) -> dict[str, Constraint]:
        """The parameters declared with `natural`."""
        return self._constraints

    def raw(self, name: str) -> Tensor | None:
        """The unconstrained form of a declared parameter; None if it is exactly 0."""
        raw = self._parameters.get(f"raw_{name}")
        if raw is not None or self.is_switched_off(name):
            return raw
        return getattr(self, f"raw_{name}")  # `parametrize` and `prune` put it elsewhere.

    def is_switched_off(self, name: str) -> bool:
        """Whether the parameter is exactly 0, told without reading its value."""
        return f"zero_{name}" in self._buffers

    def store(self, name: str, value: Tensor, zero: bool) -> None:
        """Set a declared parameter from its unconstrained form, or switch it off."""
        raw_name, zero_name = f"raw_{name}", f"zero_{name}"
        if parametrize.is_parametrized(self, raw_name):
            if zero:
                raise ValueError(f"{name} is parametrized, so it cannot be set to exactly 0.")
            setattr(self, raw_name, value.to(getattr(self, raw_name)))
            return
        old = self._parameters.get(raw_name)
        if old is not None and not zero and old.shape == value.shape:
            with torch.no_grad():
                old.copy_(value)
            return
        like = self._buffers.pop(zero_name, self._parameters.pop(raw_name, None))
        value = value if like is None else value.to(like)
        if zero:
            self.register_buffer(zero_name, value)
        else:
            self.register_parameter(raw_name, nn.Parameter(value, old is None or old.requires_grad))

    def with_raw(self, name: str, raw: Tensor) -> Self:
        """A view in which a declared parameter has this unconstrained form, of any shape."""
        view = viewed(self)
        if self.is_switched_off(name):
            delattr(view, f"zero_{name}")
            view.register_parameter(f"raw_{name}", None)
        substitute(view, f"raw_{name}", raw)
        return view

    def provides(self, method: str) -> bool:
        """Whether this part has an optional method, and has not changed what that bypasses."""
        if method in self._outdated or getattr(getattr(self, method), "is_missing", False):
            return False
        return not any(name in self.__dict__ for name in self._bypassed.get(method, ()))

    def missing(self, method: str, purpose: str) -> MissingMethod:
        return MissingMethod(f"{type(self).__name__} has no {method}(). Define it for {purpose}.")

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        # A user's own module may hold complex tensors, which `.to(torch.float64)` would spoil.
        def keeping_complex(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            moved = fn(pack(tensor))
            return fn(tensor) if moved.is_complex() else unpack(moved)

        return super()._apply(keeping_complex, recurse)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name).detach() for name in self.constraints()}
        return ", ".join(
            f"{name}={value.item():.4g}"
            if value.numel() == 1 and not value.is_meta
            else f"{name}=<{'×'.join(map(str, value.shape))}>"
            for name, value in values.items()
        )


def pack(value: Tensor) -> Tensor:
    """A real tensor with a last axis of 1, or of 2 for a complex value.

    `Module.to(torch.float64)` drops the imaginary part of a complex buffer and `.double()` skips
    it, so no module here holds one.
    """
    return torch.view_as_real(value.resolve_conj()) if value.is_complex() else value.unsqueeze(-1)


def unpack(packed: Tensor) -> Tensor:
    return torch.view_as_complex(packed) if packed.shape[-1] == 2 else packed.squeeze(-1)


def copier(part: nn.Module, learned: bool) -> Callable[[], Any]:
    """What makes copies of the part, which share only the parameters that are declared so."""
    part = copy.deepcopy(part)
    # If the user has frozen only some of a learned part's parameters, those stay frozen.
    if not learned or not any(parameter.requires_grad for parameter in part.parameters()):
        part.requires_grad_(learned)
    part = part if learned else part.train(part.training)
    shared = [
        getattr(module, name)
        for module in part.modules()
        for name in getattr(module, "_shared_by_layers", ())
    ]
    return lambda: copy.deepcopy(part, {id(parameter): parameter for parameter in shared})
