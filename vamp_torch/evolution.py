"""State evolution: the error of each iteration, predicted without running one."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .channels.base import Channel
from .engine.starts import VAGUE
from .layer import require_model
from .messages import Estimate, bounded
from .operators.base import Operator
from .operators.convert import as_operator
from .priors.base import Prior
from .support.checks import as_finite, as_shape, require_choice, require_count
from .support.floats import on_the_cpu
from .support.random import seed_from
from .support.special import abs2


@torch.no_grad()
@on_the_cpu()
def state_evolution(
    operator: Any,
    prior: Prior,
    channel: Channel,
    iterations: int = 20,
    *,
    shape: Sequence[int] | None = None,
    init: str = "paper",
    samples: int = 2**19,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The NMSE of each iteration, for a large, rotationally invariant A and the true model.

    It follows the precisions alone: γ ← 1 / E[variance] - γ through each half of an iteration. Each
    expectation is a mean over one fixed set of draws from the prior and the channel.

    Args:
        operator: A matrix or an `Operator`; or singular values, with `shape`.
        prior: One that has `sample`.
        channel: Likewise.
        iterations: K.
        shape: (M, N), if `operator` is a list of singular values.
        init: "paper" or "prior", as for the network.
        samples: About how many draws to take.
        generator: A CPU generator. By default a fixed seed is used.

    Returns:
        The NMSE at k = 0 … K, of shape (K + 1,).

    Examples:
        >>> vt.state_evolution(torch.eye(8), vt.Gaussian(), vt.AWGN(1.0), iterations=1)
        tensor([1.0000, 0.5000], dtype=torch.float64)
    """
    require_model(prior, channel)
    require_count("iterations", iterations)
    require_choice("init", init, ("paper", "prior"))
    for part in (channel, prior):
        if not part.provides("sample"):
            raise part.missing("sample", "state evolution")
        if part.is_map:
            raise ValueError('State evolution describes posterior means: use mode="mmse".')
    spectrum = _Spectrum(operator, shape)
    rows, columns = spectrum.shape
    prior = copy.deepcopy(prior).to("cpu", torch.float64)
    channel = copy.deepcopy(channel).to("cpu", torch.float64)
    generator = generator or torch.Generator().manual_seed(0)
    if generator.device.type != "cpu":  # The draws are made on the CPU, in float64.
        generator = torch.Generator().manual_seed(seed_from(generator))

    def noise(size: int) -> Tensor:
        draws = -(-require_count("samples", samples) // size)
        return torch.randn(draws, size, generator=generator, dtype=spectrum.dtype, device="cpu")

    x_noise, z_known, z_unknown = noise(columns), noise(rows), noise(rows)
    x = prior.sample(x_noise.shape, generator, spectrum.dtype)
    mean, variance = prior.moments(x[:1])
    energy = (abs2(mean) + variance).mean()
    z_energy, mask = energy * spectrum.row_energy(), channel.observed()
    seed = seed_from(generator)

    def outgoing(estimate: Estimate, precision: Tensor) -> Tensor:
        odds = bounded(estimate.odds)
        return bounded(precision * (odds / (1 + odds)).mean() / (1 / (1 + odds)).mean())

    gamma, tau = 1e-12 / energy.reshape(1), 1 / (variance.mean() * spectrum.row_energy())
    errors = [variance.mean()]
    for index in range(iterations):
        gamma2 = outgoing(prior.estimate(x + x_noise * gamma.rsqrt(), gamma), gamma)
        p = z_known * (z_energy - 1 / tau).clamp_min(0).sqrt()
        y = channel.sample(p + z_unknown * tau.rsqrt(), torch.Generator().manual_seed(seed))
        if index == 0 and init == "paper":
            p, tau = torch.zeros_like(p), torch.full_like(tau, VAGUE)
        tau2 = outgoing(channel.estimate(p, tau, channel.prepare(y.to(p.dtype), mask), mask), tau)
        x_odds, z_odds = spectrum.odds(*spectrum.spectrum(), gamma2 / tau2)
        gamma, tau = bounded(gamma2 * x_odds), bounded(tau2 * z_odds)
        errors.append(prior.posterior(x + x_noise * gamma.rsqrt(), gamma)[1].mean())
    return torch.stack(errors) / energy


class _Spectrum(Operator):
    """An operator's singular values alone, in float64 on the CPU."""

    def __init__(self, given: Any, shape: Sequence[int] | None) -> None:
        counts = None
        if shape is None:
            operator = as_operator(given).current()
            if operator.has_entry_precisions:
                raise ValueError(
                    "State evolution needs a rotationally invariant A, not Normalised."
                )
            (squares, counts), sizes = operator.spectrum(), operator.shape
            dtype = torch.complex128 if operator.is_complex else torch.float64
        else:
            squares, sizes = abs2(as_finite("The spectrum", given)), as_shape("shape", shape)
            dtype = torch.float64
        if squares.ndim != 1 or len(sizes) != 2 or (counts is None and len(squares) > min(sizes)):
            raise ValueError("Give one matrix, or its min(M, N) singular values and shape=(M, N).")
        super().__init__(sizes, dtype, "cpu")
        self.squares = squares.detach().to("cpu", torch.float64)
        self.counts = None if counts is None else counts.to("cpu", torch.float64)

    def forward(self, x: Tensor) -> Tensor:
        raise TypeError("A spectrum has no singular vectors, so it has no products.")

    adjoint = forward  # type: ignore[assignment]

    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        return self.squares, self.counts
