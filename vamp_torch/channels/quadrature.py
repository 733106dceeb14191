"""Posterior moments by Gauss-Legendre panels, laid where the posterior has its detail."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..support.special import LOG_SQRT_2PI, gauss_legendre

# Maps z of shape (nodes, ..., M) to the log-likelihood there. Everything here is float64.
LogLikelihood = Callable[[Tensor], Tensor]

_NODES, _WEIGHTS = gauss_legendre(8)
_PANELS_AT_ONCE = 8


def along_nodes(values: list[float], like: Tensor) -> Tensor:
    """The values along a new leading axis, made on the device with no copy from the host."""
    column = torch.stack([like.new_full((), value) for value in values])
    return column.reshape(-1, *[1] * like.ndim)


def around(centre: Tensor, unit: Tensor, multiples: list[float]) -> Tensor:
    """Panel edges at the centre, and at these multiples of the unit on both sides of it."""
    return centre + unit * along_nodes([0.0, *multiples, *(-m for m in multiples)], centre)


def _log_density(
    log_likelihood: LogLikelihood, z: Tensor, p: Tensor, precision: Tensor, origin: Tensor
) -> Tensor:
    """The log-posterior, with the message's part taken relative to its value at `origin`."""
    fit = log_likelihood(z).nan_to_num(nan=-math.inf, posinf=700.0, neginf=-math.inf)
    return fit - 0.5 * precision * (z - origin) * (z + origin - 2 * p)


def integrate(
    log_likelihood: LogLikelihood, p: Tensor, precision: Tensor, edges: Tensor, mode: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mean and variance, and the log-partition.

    The nodes carry no gradient: the derivative of an integral is that of its integrand.
    """
    edges, mode = edges.detach().sort(0).values, mode.detach()
    nodes, weights = along_nodes(_NODES, p), along_nodes(_WEIGHTS, p)
    peak = _log_density(log_likelihood, mode[None], p, precision, mode)[0].detach()
    mass = first = second = torch.zeros_like(p)
    for begin in range(0, len(edges) - 1, _PANELS_AT_ONCE):
        group = edges[begin : begin + _PANELS_AT_ONCE + 1].unsqueeze(1)
        widths = group.diff(dim=0)
        z, sizes = (group[:-1] + widths * nodes).flatten(0, 1), (widths * weights).flatten(0, 1)
        if torch.is_grad_enabled():
            # Nodes outside the likelihood's support would put NaN in its parameters' gradients.
            with torch.no_grad():
                inside = log_likelihood(z).isfinite()
            z, sizes = torch.where(inside, z, mode), sizes * inside
        log_density = _log_density(log_likelihood, z, p, precision, mode) - peak
        density, offset = sizes * log_density.clamp(-600, 600).exp(), z - mode
        mass, moment = mass + density.sum(0), density * offset
        first, second = first + moment.sum(0), second + (moment * offset).sum(0)
    shift = first / mass
    message = 0.5 * (precision.log() - precision * (mode - p).square()) - LOG_SQRT_2PI
    return mode + shift, second / mass - shift * shift, mass.log() + peak + message


def _zoom(function: LogLikelihood, low: Tensor, best: Tensor, high: Tensor) -> Tensor:
    """Narrow brackets around maxima, by a factor of 4 a round."""
    fractions = along_nodes([0.25, 0.5, 0.75], best)
    for _ in range(20):
        left, right = torch.lerp(low, best, fractions), torch.lerp(best, high, fractions)
        grid = torch.cat([low[None], left, best[None], right, high[None]])
        values = function(grid[1:-1].flatten(0, 1)).unflatten(0, (7, -1))
        highest, index = values.max(0, keepdim=True)
        index = torch.where(values[3] >= highest, 3, index)
        low, best, high = (grid.gather(0, index + shift)[0] for shift in range(3))
    return best


@torch.no_grad()
def search_edges(
    log_likelihood: LogLikelihood, p: Tensor, precision: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    """Panel edges and the mode, for a likelihood of which nothing is known.

    Edges crowd geometrically around the posterior's two highest peaks, around the likelihood's own
    peak, and around the nearest cliff on either side of the mode.
    """

    def posterior(z: Tensor) -> Tensor:
        return _log_density(log_likelihood, z, p, precision, p)

    def likelihood(z: Tensor) -> Tensor:
        return _log_density(log_likelihood, z, p, 0 * precision, p)

    deviation = precision.rsqrt()
    multiples = [0.5 * k for k in range(1, 13)] + [8 * 4.0**k for k in range(14)]
    # A likelihood that is flat but for a spike has it, as a rule, at one of these.
    hints = torch.stack([y, -y, 0 * y]) + deviation * along_nodes([0.0, 1e-13, -1e-13], p)
    grid = torch.cat([around(p, deviation, multiples), hints]).sort(0).values

    def bracket(index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Some inner points between their neighbours. The copies of one hint are no neighbours."""
        best, points = grid.gather(0, index + 1), grid.unsqueeze(1)
        is_apart = (points - best).abs() > 1e-12 * deviation
        low = points.where(is_apart & (points < best), grid[0]).amax(0)
        return low, best, points.where(is_apart & (points > best), grid[-1]).amin(0)

    values = posterior(grid)
    is_peak = (values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:])
    index = torch.where(is_peak, values[1:-1], -math.inf).topk(2, dim=0).indices
    peaks = _zoom(posterior, *bracket(index))
    index = likelihood(grid)[1:-1].argmax(0, keepdim=True)
    likeliest = _zoom(likelihood, *bracket(index))
    peaks = torch.cat([peaks, likeliest])
    mode = peaks.gather(0, posterior(peaks).argmax(0, keepdim=True))[0]

    level = likelihood(mode[None])
    inner, outer = mode.expand(2, *mode.shape), around(mode, deviation, [9.0])[1:]
    for _ in range(36):
        middle = (inner + outer) / 2
        same = (likelihood(middle) - level).abs() < 0.3
        inner, outer = torch.where(same, middle, inner), torch.where(same, outer, middle)

    rungs = [2 * 4.0**-k for k in range(1, 16)]
    ladders = [around(centre, deviation, rungs) for centre in (*peaks, *inner)]
    coarse = [around(centre, deviation, [1.0, 2.0, 4.0, 6.5, 9.0]) for centre in (mode, p)]
    # A support often ends at 0.
    origin = torch.zeros_like(mode).clamp(mode - 9 * deviation, mode + 9 * deviation)
    return torch.cat([*ladders, *coarse, origin[None]]), mode
