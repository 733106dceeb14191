"""Whether an exported network gives its source's answers, on measurements of its own model."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import vamp_torch as vt

from .writing import Run, as_outputs

CHECKED_SIGNALS = 9
_LEAST_TOLERANCE = 2e-3  # Relative. A compiled layer has other formulas, which round differently.
_ROUNDING_MARGIN = 10  # Over what another precision changes. An unstable run amplifies rounding.


@torch.no_grad()
def simulated(net: vt.GLMVAMP, count: int) -> Tensor:
    """y for signals from the network's prior, or else from a Gaussian with its moments."""
    prior, operator, device = net.prior, net.operator, net.operator.device
    *batch, _, columns = operator.shape
    generator, shape = torch.Generator(device).manual_seed(0), (count, *batch, columns)
    x = torch.randn(shape, generator=generator, dtype=operator.signal_dtype, device=device)
    if prior.provides("sample"):
        x = prior.sample(shape, generator, x.dtype)
    elif prior.has_moments(x):
        mean, variance = prior.moments(x)
        x = mean + variance.sqrt() * x
    channel: Any = net.channel
    while not channel.provides("sample") and hasattr(channel, "base"):
        channel = channel.base
    try:
        return channel.sample(operator(x), generator).to(operator.dtype)
    except ValueError:  # A rate of counts must not be negative, whatever the prior allows.
        return channel.sample(operator(x).abs(), generator).to(operator.dtype)


def simulated_link(net: vt.MIMODetector, antennas: int, streams: int) -> tuple[Tensor, ...]:
    """y, h and s for random symbols through Rayleigh fading."""
    points, generator = net.constellation, torch.Generator().manual_seed(0)
    h, noise = (
        torch.randn(CHECKED_SIGNALS, antennas, size, generator=generator, dtype=points.dtype)
        for size in (streams, 1)
    )
    x = points.cpu()[torch.randint(len(points), (CHECKED_SIGNALS, streams, 1), generator=generator)]
    s = torch.eye(antennas, dtype=points.dtype).repeat(CHECKED_SIGNALS, 1, 1)
    return tuple(each.to(points.device) for each in ((h @ x + noise).squeeze(-1), h, s))


@torch.no_grad()
def checked_difference(
    run: Run, source: nn.Module, inputs: Sequence[Tensor], names: Sequence[str]
) -> float:
    """The outputs' largest relative difference. It raises if rounding cannot explain one."""
    wanted = as_outputs(source(*inputs))
    # Each signal goes alone too, since an exported program may take another path for one.
    alone = [run(*(each[k : k + 1] for each in inputs)) for k in range(len(inputs[0]))]
    versions = run(*inputs), [torch.cat(parts) for parts in zip(*alone, strict=True)]
    differences = [
        max(_difference(found[k], wanted[k]) for found in versions) for k in range(len(names))
    ]
    if max(differences) > _LEAST_TOLERANCE:
        roundings = _effects_of_rounding(source, inputs, wanted)
        for name, difference, rounding in zip(names, differences, roundings, strict=True):
            if difference > max(_LEAST_TOLERANCE, _ROUNDING_MARGIN * rounding):
                raise ValueError(
                    f"The exported {name} differs from the network's by {difference:.1e}, where "
                    f"rounding gives {rounding:.1e}, so nothing was written. Try another format, "
                    "or deploy the network with vamp_torch.load; and please report it."
                )
    return max(differences)


def _difference(found: Tensor, wanted: Tensor) -> float:
    """That of the median signal, since a few may be far from converged. NaN counts as infinite."""
    if found.shape != wanted.shape or not found.isfinite().all():
        return torch.inf
    found, wanted = (
        each.reshape(len(each), -1).to("cpu", torch.complex128) for each in (found, wanted)
    )
    gaps, sizes = (found - wanted).norm(dim=-1), wanted.norm(dim=-1)
    return float((gaps / sizes.clamp_min(sizes.mean() / 10 + 1e-300)).median())


def _effects_of_rounding(
    source: nn.Module, inputs: Sequence[Tensor], wanted: Sequence[Tensor]
) -> list[float]:
    """How far each output moves in the other precision, and with no product in bfloat16."""
    dtype = torch.float32 if inputs[0].real.dtype == torch.float64 else torch.float64
    other = without_rounded_products(copy.deepcopy(source).to(dtype))
    found = other(*(each.to(dtype.to_complex() if each.is_complex() else dtype) for each in inputs))
    return [_difference(*pair) for pair in zip(as_outputs(found), wanted, strict=True)]


def without_rounded_products(net: nn.Module) -> nn.Module:
    for part in net.modules():
        if isinstance(part, vt.Dense):
            part.products = None
    return net


def require_exportable(net: vt.GLMVAMP) -> None:
    if net.operator.is_iterative:
        raise ValueError(
            "A network that solves by conjugate gradients, as Sparse does, cannot be exported. "
            "Build it on the dense matrix, or deploy it with vamp_torch.load."
        )
