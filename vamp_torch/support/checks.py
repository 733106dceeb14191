"""Conversion and validation of what users pass in."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .options import Message, Option
from .readback import is_refused


def require(condition: Tensor, message: str) -> None:
    """Raise if the condition is false anywhere. Where values cannot be read, nothing is checked."""
    if is_refused(condition):
        raise ValueError(message)


def require_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        wanted = f" must be an integer of at least {least}, but is {value!r}."
        raise ValueError(Message(Option(name), wanted))
    return int(value)


def require_damping(damping: float) -> None:
    if not 0 < damping <= 1:
        wanted = f" is the weight of the new message and must be in (0, 1], but is {damping}."
        raise ValueError(Message(Option("damping"), wanted))


def require_tolerance(tol: float | None) -> None:
    if tol is not None and not tol >= 0:
        raise ValueError(Message(Option("tol"), f" must be at least 0, but is {tol}."))


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}: choose from {', '.join(map(repr, choices))}.")
    return value


def require_real(name: str, r: Tensor) -> None:
    if r.is_complex():
        remedy = Option("real operator", text="use a real operator with it")
        raise TypeError(Message(f"{name} is defined for real values only: ", remedy, "."))


def as_shape(name: str, shape: Any) -> tuple[int, ...]:
    sizes = [shape] if isinstance(shape, numbers.Integral) else list(shape)
    return tuple(require_count(f"Each size in {name}", size) for size in sizes)


def as_noise_range(ends: Any) -> tuple[float, float] | None:
    if ends is None:
        return None
    if len(ends) != 2 or not 0 < ends[0] <= ends[1] < math.inf:
        raise ValueError(f"noise_range must be (least, greatest) > 0, not {ends}.")
    return float(ends[0]), float(ends[1])


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor of the value. Python numbers keep their double precision."""
    if isinstance(value, Tensor):
        return value
    try:
        if hasattr(value, "__array__"):
            array = _numeric(value)
            # The copy mends negative strides, a foreign byte order and read-only memory.
            return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
        tensor = torch.tensor(value)
        if tensor.is_complex():
            return torch.tensor(value, dtype=torch.complex128)
        return torch.tensor(value, dtype=torch.float64) if tensor.is_floating_point() else tensor
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or numbers, but is a {type(value).__name__} "
            f"({error})."
        ) from None


def _numeric(value: Any) -> Any:
    """A NumPy array of numbers. What a masked array or a data frame marks as missing is NaN."""
    if hasattr(value, "filled") and value.mask.any():
        return (value if value.dtype.kind in "fc" else value.astype(float)).filled(math.nan)
    array = value.__array__()
    if array.dtype != object:
        return array
    if hasattr(value, "isna"):  # A data frame whose columns differ in type.
        array = value.astype(object).where(~value.isna(), math.nan).to_numpy()
    if any(isinstance(cell, str | bytes) for cell in array.flat):
        raise TypeError("it holds text: encode that as numbers, as pandas.get_dummies does")
    return array.astype(complex if any(isinstance(cell, complex) for cell in array.flat) else float)


def observed_in(value: Any) -> Tensor | None:
    """For a masked array, true where it is not masked."""
    if hasattr(value, "filled") and value.mask.any():
        return ~as_tensor("mask", value.mask)
    return None


def takes_arrays(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Let a method's first argument be an array or numbers, as well as a tensor."""

    @functools.wraps(method)
    def converting(self: Any, *arguments: Any, **options: Any) -> Tensor:
        if arguments and not isinstance(arguments[0], Tensor):
            arguments = (self.as_input(arguments[0]), *arguments[1:])
        return method(self, *arguments, **options)

    return converting


def as_finite(name: str, value: Any) -> Tensor:
    """A finite floating or complex tensor of the value."""
    tensor = as_tensor(name, value)
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.get_default_dtype())
    require(
        tensor.isfinite(),
        f"{name} holds NaN or infinity, or masked entries: remove or replace them.",
    )
    return tensor


def fixed(name: str, value: Tensor, remedy: str) -> Tensor:
    """The value of a tensor that a constructor copies, with a warning if it wanted a gradient."""
    if value.requires_grad and torch.is_grad_enabled():
        warnings.warn(
            f"{name} requires grad, but it is copied, so no gradient will reach it. For one, "
            f"{remedy}. If none is wanted, give it as .detach().",
            stacklevel=3,
        )
    return value.detach()


def as_mask(value: Any) -> Tensor:
    mask = as_tensor("mask", value)
    if mask.dtype != torch.bool:
        require((mask == 0) | (mask == 1), "mask must hold booleans or 0/1, true where observed.")
    return mask.bool()


def require_precision(dtype: torch.dtype) -> torch.dtype:
    if dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise TypeError(
            f"VAMP needs single or double precision, but got {dtype}: convert with .float(). "
            "Under autocast the network keeps its own precision."
        )
    return dtype


def dtype_for(name: str, values: Tensor, wanted: torch.dtype | None) -> torch.dtype:
    """The dtype to run in: the values' own, unless another that can hold them is wanted."""
    if wanted is not None and values.is_complex() and not wanted.is_complex:
        raise TypeError(f"{name} is complex, so dtype must be complex too, not {wanted}.")
    return wanted or values.dtype


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, in a form that `torch.compile` can trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if real_dtype(dtype) == torch.float64 else torch.complex64


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size == 1 or size == wanted for size, wanted in sizes)


class ImpossibleMeasurement(ValueError):
    """y holds a value that its channel cannot give. The command words its own remedy."""

    def __init__(self, wanted: str, remedy: str, y: Tensor, valid: Tensor) -> None:
        self.wanted, self.place = wanted, tuple((~valid).nonzero()[0].tolist())
        self.value = y[self.place].item()
        where = self.place[0] if len(self.place) == 1 else self.place
        super().__init__(f"{wanted}, but y holds {self.value:g} at index {where}. {remedy}")

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


class Requirement(NamedTuple):
    """One thing that a channel asks of y."""

    is_met: Tensor  # For each entry.
    wanted: str
    remedy: str

    def enforce(self, y: Tensor) -> None:
        if is_refused(self.is_met):
            valid, y = (torch.func.debug_unwrap(each) for each in (self.is_met, y))
            raise ImpossibleMeasurement(self.wanted, self.remedy, y.expand(valid.shape), valid)
