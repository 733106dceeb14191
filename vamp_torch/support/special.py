"""Special functions whose values and gradients both hold in the far tails, in float32 too.

torch's own `ndtr`, `log_ndtr`, `erfcx` and `i1e / i0e` have wrong or NaN gradients there, and
`erfcx` neither vectorises nor exports to ONNX.
"""

import math
from collections.abc import Sequence

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from .cpu import constant

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LOG2_E = math.log2(math.e)
_LOG_SQRT_2_OVER_PI = 0.5 * math.log(2 / math.pi)
_EXCESS_AT_REACH = 0.098  # φ(t) / Φ(-t) - t at t = 10, rounded down.


class _Polynomial:
    """Horner's rule, highest power first."""

    def __init__(self, coefficients: Sequence[float]) -> None:
        self.coefficients = tuple(coefficients)

    def __call__(self, x: Tensor) -> Tensor:
        total = constant(self.coefficients[0], x)
        for coefficient in self.coefficients[1:]:
            total = torch.addcmul(constant(coefficient, x), total, x)
        return total


# From scripts/fit_normal_tail.py; the relative errors are 7e-7 and 2e-14.
# fmt: off
_REMAINDER_SINGLE = _Polynomial((
    0.006016816613296332, -0.006041309129004433, -0.02960455725175247, 0.03494964469467889,
    0.0789723910518962, -0.12724178336574715, -0.1580976544212551, 0.4452727587039559,
    0.1494731660279859, -1.8535691085367891, 3.459869934984946,
))
_REMAINDER_DOUBLE = _Polynomial((
    -1.3520532247269193e-06, -3.370498545806792e-06, 1.195865846705303e-05,
    3.068949432880963e-05, -5.29893134358705e-05, -0.00014210940058380486, 0.0001635283932208365,
    0.0004661869320482156, -0.0004157265612505017, -0.0012724400914746255, 0.0009744287473284118,
    0.0031652195209747117, -0.0022756427331393036, -0.007503531043123571, 0.005568947485594625,
    0.017241534386274283, -0.014672816536026641, -0.03849620549031536, 0.04192779312996015,
    0.08245713458234898, -0.13000728110169513, -0.15868676372194826, 0.4457430557372073,
    0.1495019949760058, -1.8535921784840184, 3.459869934984984,
))
# And φ(t) / Φ(-t) - t as a ratio of two polynomials, with a relative error of 3e-7.
_EXCESS_ABOVE = _Polynomial((1.0, 9.87398706, 47.98384714, 129.56027191, 172.84356074))
_EXCESS_BELOW = _Polynomial((1.0, 9.87402627, 49.98034587, 149.41894577, 261.03970735, 216.6272213))
# fmt: on


def abs2(x: Tensor) -> Tensor:
    """|x|², with a gradient at zero."""
    return x.real.square() + x.imag.square() if x.is_complex() else x * x


def nan_unless_finite(values: Tensor) -> Tensor:
    """For each signal 0, as (..., 1); or NaN, if any of its entries is not finite."""
    # Only finite values cancel, and this is many times quicker than `isfinite`.
    values = values.detach()
    total = (values - values).sum(-1, True)
    return total.real + total.imag if total.is_complex() else total


def real_dot(left: Tensor, right: Tensor, keepdim: bool = True) -> Tensor:
    """Re ⟨left, right⟩ along the last axis."""
    is_complex = left.is_complex() or right.is_complex()
    return ((left.conj() * right).real if is_complex else left * right).sum(-1, keepdim)


def parts_of(values: Tensor) -> Tensor:
    """Each complex entry as its real and its imaginary part, side by side."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def real_form(matrix: Tensor) -> Tensor:
    """The matrix that acts on `parts_of(x)` as this one acts on x."""
    real, imaginary = torch.view_as_real(matrix.resolve_conj()).unbind(-1)
    rows = [torch.stack(pair, -1).flatten(-2) for pair in ((real, -imaginary), (imaginary, real))]
    return torch.stack(rows, -2).flatten(-3, -2)


def bits_of(indices: Tensor, count: int) -> Tensor:
    """The last `count` binary digits of each index, along a new axis, the highest first."""
    return indices.unsqueeze(-1) // 2 ** torch.arange(count - 1, -1, -1, device=indices.device) % 2


def log_normal(x: Tensor, var: Tensor) -> Tensor:
    """The log-density of N(0, var) at x; circular if x is complex."""
    half = 1.0 if x.is_complex() else 0.5
    return -half * (abs2(x) / var + torch.log(var * (math.pi / half)))


def log_normal_slopes(name: str, x: Tensor, var: Tensor, added: Tensor) -> tuple[Tensor, Tensor]:
    """Two derivatives of `log_normal(x, var + added)`: in its "mean", or else in log(var)."""
    half, inverse = 1.0 if x.is_complex() else 0.5, (var + added).reciprocal()
    if name == "mean":
        return x.real * (2 * half * inverse), (-2 * half * inverse).expand(x.shape)
    share, misfit = var * inverse, abs2(x) * inverse
    first = (misfit - 1) * (half * share)
    return first, torch.addcmul(first * (1 - share), misfit, share * share, value=-half)


def slopes_in_a_mixture(share: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """A mixture's derivatives, from those of the component that has this posterior share."""
    return share * first, share * torch.addcmul(second, 1 - share, first * first)


def slopes_in_a_weight(share: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """And in the logit of that component's prior weight."""
    return share - weight, share * (1 - share) - weight * (1 - weight)


class NormalTail:
    """A standard normal u, given that u > -c.

    With t = |c| everything follows from one smooth function k, through
    φ(t) / Φ(-t) = t + g and g = 1 / (t + k). The two signs of c are blended by multiplying with
    0 or 1, and both sides are finite everywhere, so neither leaks NaN into a gradient.
    """

    def __init__(self, c: Tensor) -> None:
        double = c.dtype == torch.float64
        self.c = c
        self._right = c.detach().sign().relu()
        self._left = 1 - self._right
        self._sign = self._right - self._left
        self._t = t = c * self._sign
        shifted = t + 4
        remainder = _REMAINDER_DOUBLE if double else _REMAINDER_SINGLE
        self._k = remainder((t - 4) / shifted) / shifted
        self._g = (t + self._k).reciprocal()
        self._hazard = t + self._g
        # The cap keeps φ positive and clear of subnormal numbers, which are slow.
        capped = t.clamp_max(26.0 if double else 11.0)
        self._density = torch.exp(capped * capped * -0.5 - LOG_SQRT_2PI)
        self._beyond = self._density / self._hazard  # Φ(-t)

    def mass(self) -> Tensor:
        """Φ(c). Below 1e-27 (1e-148 in float64) it levels off; `log_mass` does not."""
        return torch.addcmul(self._right, self._sign, self._beyond, value=-1)

    def log_mass(self) -> Tensor:
        """log Φ(c)."""
        left = self._t * self._t * -0.5 - LOG_SQRT_2PI - self._hazard.log()
        return self._left * left + self._right * torch.log1p(-self._beyond)

    def log_mills(self) -> Tensor:
        """log(Φ(c) / φ(c))."""
        right = self._t * self._t * 0.5 + LOG_SQRT_2PI + torch.log1p(-self._beyond)
        return self._right * right - self._left * self._hazard.log()

    def score(self, padding: Tensor | None) -> tuple[Tensor, Tensor]:
        """The slope and the negative curvature of log(Φ(c) + padding), for a padding > 1e-20."""
        if padding is None:
            slope = self.mean()
            return slope, slope * self.excess(slope)
        slope = self._density / (self.mass() + padding)
        return slope, slope * (slope + self.c)

    def mean(self) -> Tensor:
        """E[u] = φ(c) / Φ(c)."""
        right = self._density / (1 - self._beyond)
        return torch.addcmul(self._left * self._hazard, self._right, right)

    def excess(self, mean: Tensor) -> Tensor:
        """E[u] + c, the mean distance from the boundary."""
        return torch.addcmul(self._left * self._g, self._right, mean + self.c)

    def variance(self, mean: Tensor) -> Tensor:
        """Var[u] = 1 - E[u] (E[u] + c)."""
        left = self._g * (self._k - self._g)
        return self._left * left + self._right * (1 - mean * self.excess(mean))


def takes_erfc(like: Tensor, padding: Tensor | None = None) -> bool:
    """Whether the forms through `erfc` serve, which take a third of the passes in eager mode.

    With a padding they are exact. Without one they approximate the far tail, so float64 avoids
    them. A compiler fuses the exact forms, and ONNX has no `erfc`.
    """
    is_exact = padding is not None or like.dtype != torch.float64
    return is_exact and not torch.compiler.is_compiling()


def _erfc_reach(like: Tensor) -> float:
    """Beyond this many deviations, squares of the tail's mass would underflow."""
    return 26.0 if like.dtype == torch.float64 else 10.0


def padded_log_mass(c: Tensor, padding: Tensor) -> Tensor:
    """log(Φ(c) + padding), for a padding > 1e-20."""
    if not takes_erfc(c, padding):
        return (NormalTail(c).mass() + padding).log()
    return (normal_mass(c)[1] + padding).log()


def normal_mass(c: Tensor) -> tuple[Tensor, Tensor]:
    """c within the reach of `erfc`, and Φ there."""
    c = c.clamp(-_erfc_reach(c), _erfc_reach(c))
    return c, (c * constant(-(0.5**0.5), c)).erfc() * constant(0.5, c)


def probit_score(margin: Tensor, scale: Tensor, padding: Tensor | None) -> tuple[Tensor, Tensor]:
    """`NormalTail(c).score` at c = margin · scale, in fewer operations.

    In eager float32, below c = -10, which a sound model never reaches, it continues in a straight
    line: the slope is then within 0.3% and the curvature within 1%.
    """
    if not takes_erfc(margin, padding):
        c, is_single = margin * scale, padding is None and margin.dtype == torch.float32
        return fused_probit_score(c) if is_single else NormalTail(c).score(padding)
    u, reach = margin * (scale * constant(-(0.5**0.5), scale)), _erfc_reach(margin) * 0.5**0.5
    inside = u.clamp(-reach, reach)
    twice_mass = inside.erfc() if padding is None else torch.add(inside.erfc(), padding, alpha=2)
    # Powers of 2, since on some CPUs `exp2` is three times as fast as `exp`.
    log_scale = constant(_LOG_SQRT_2_OVER_PI * _LOG2_E, u)
    slope = torch.addcmul(log_scale, inside, inside, value=-_LOG2_E).exp2_() / twice_mass
    del twice_mass  # Its memory is then reused, which saves page faults.
    curvature = slope * torch.sub(slope, inside, alpha=2**0.5)
    if padding is not None:
        return slope, curvature
    # slope + c falls with c, so the line lies above the slope only beyond the reach.
    return torch.maximum(
        slope, torch.add(constant(_EXCESS_AT_REACH, u), u, alpha=2**0.5)
    ), curvature


def fused_probit_score(c: Tensor) -> tuple[Tensor, Tensor]:
    """`NormalTail(c).score(None)` in float32 for a compiler: it has one division, and one exp."""
    is_right = c > 0
    size = c.where(is_right, -c)
    t, capped = size.clamp_max(1e4), size.clamp_max(11.0)  # Against overflow, and subnormals.
    above, below = _EXCESS_ABOVE(t), _EXCESS_BELOW(t)
    density = torch.exp(capped * capped * -0.5 - LOG_SQRT_2PI)
    hazard = torch.addcmul(above, t, below)  # φ(t) / Φ(-t), times `below`.
    # The curvature is slope · (slope + c). The smaller of the two factors is found first.
    smaller = (density * hazard).where(is_right, above)
    smaller = smaller / (hazard - density * below).where(is_right, below)
    return smaller.where(is_right, smaller + size), smaller * (smaller + t)


def interval_score(low: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first three of `normal_interval` through `erfc`, with the second averaged.

    The width must be finite. Beyond low = 10 it continues as `probit_score` does.
    """
    one, near = constant(1, low), low.clamp(-10.0, 10.0)
    beyond = low - near
    width = torch.minimum(width + beyond.clamp_max(0), constant(12.5, low) - near)
    centre = torch.add(near, width, alpha=0.5)
    # Across a narrow interval the two tails nearly cancel, and a short series is exact.
    narrow = (
        torch.addcmul(constant(0.4, low) - width, width, centre, value=-1).detach().sign().relu()
    )
    wide, far = one - narrow, near + width + narrow
    ends = [end * constant(0.5**0.5, low) for end in (near, far)]
    twice_mass = ends[0].erfc() - ends[1].erfc()
    log_scale = constant(_LOG_SQRT_2_OVER_PI, low)
    first, second = (torch.addcmul(log_scale, u, u, value=-1).exp_() / twice_mass for u in ends)
    mean = first - second
    shrink = torch.addcmul(first * (mean - near), second, far - mean)

    square = width * width * narrow
    tilt = centre * centre * square
    series = torch.add(constant(1 / 12, low), torch.add(tilt, square, alpha=2), alpha=-1 / 720)
    small = square * torch.add(series, tilt, alpha=-1 / 360)
    inside = torch.addcmul(narrow, square, series, value=-1)
    mean = torch.addcmul(torch.addcmul(beyond.relu(), mean, wide), centre, inside)
    spread = torch.addcmul(small, wide, one - shrink).mean(-1, True)
    return mean, spread, torch.addcmul(narrow, shrink, wide) - small


def gauss_legendre(order: int) -> tuple[list[float], list[float]]:
    """Nodes on [0, 1], and their weights."""
    nodes, weights = leggauss(order)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


_NODES = {torch.float32: gauss_legendre(6), torch.float64: gauss_legendre(10)}


def normal_interval(low: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A standard normal on [low, low + width], where low + width / 2 ≥ 0; width may be inf.

    Returns the mean, the variance, one minus the variance, and the log of the mass.
    """
    bounded = width.isfinite()
    width = torch.where(bounded, width, 1.0)
    # Across a narrow interval the two tails nearly cancel, and a few nodes are exact.
    narrow = bounded & (width * (low + width) < 2)

    start, span = torch.where(narrow, low, 0.0), torch.where(narrow, width, 1.0)
    mass = first = second = torch.zeros_like(start)
    for node, weight in zip(*_NODES[low.dtype], strict=True):
        density = weight * torch.exp(-node * span * (start + 0.5 * node * span))
        mass, first = mass + density, first + density * (node - 0.5)
        second = second + density * (node - 0.5) ** 2
    narrow_mean = start + span * (0.5 + first / mass)
    narrow_variance = span * span * (second / mass - (first / mass).square())
    narrow_log_mass = torch.log(mass * span) - 0.5 * start * start - LOG_SQRT_2PI

    # Otherwise: the tail beyond the lower end, less the share of it beyond the upper end.
    start, span = torch.where(narrow, 0.0, low), torch.where(narrow, 2.0, width)
    near, far = NormalTail(-start), NormalTail(-start - span)
    near_mean, far_mean = near.mean(), far.mean()
    near_excess, far_excess = near.excess(near_mean), far.excess(far_mean)
    log_share = torch.where(
        start > 0,
        far.log_mills() - near.log_mills() - span * (start + 0.5 * span),
        far.log_mass() - near.log_mass(),
    )
    share = torch.where(bounded, log_share, -math.inf).exp()
    relative_share = share / (1 - share)
    gap = span + far_excess - near_excess
    spread = relative_share * gap * gap / (1 - share)
    variance = (near.variance(near_mean) - share * far.variance(far_mean)) / (1 - share) - spread
    shrink = (near_mean * near_excess - share * far_mean * far_excess) / (1 - share) + spread
    return (
        torch.where(narrow, narrow_mean, near_mean - relative_share * gap),
        torch.where(narrow, narrow_variance, variance),
        torch.where(narrow, 1 - narrow_variance, shrink),
        torch.where(narrow, narrow_log_mass, near.log_mass() + torch.log1p(-share)),
    )


def interval_log_mass(low: Tensor, width: Tensor) -> Tensor:
    """The last result of `normal_interval`, in a tenth of its passes, and with no gradient.

    It is for float32 input. It works in float64, which has digits to spare for the two tails.
    """
    start, span = low.double(), width.double()
    near, far = (torch.erfc(each * 0.5**0.5) for each in (start, start + span))
    # Far out the density falls exponentially from the lower end, and across a sliver it is flat.
    is_sliver = span < 1e-8
    length = torch.where(is_sliver, span, torch.expm1(-span * (start + 0.5 * span)) / -start)
    by_density = length.log() - 0.5 * start * start - LOG_SQRT_2PI
    return torch.where(is_sliver | (start > 35), by_density, ((near - far) / 2).log()).to(low)


def _bessel_series(terms: int) -> _Polynomial:
    """x (1 - I₁/I₀) in powers of 1/x, from the ratio's equation R' = 1 - R/x - R²."""
    series = [0.5]
    for n in range(1, terms):
        products = sum(series[j] * series[n - 1 - j] for j in range(n))
        series.append(((n - 1) * series[n - 1] + products) / 2)
    return _Polynomial(series[::-1])


_BESSEL_SERIES = _bessel_series(16)


def bessel_ratio(x_squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R(x) / x, 1 - R(x)² and log I₀(x) - x, where R = I₁ / I₀.

    The argument is x², in which the first two are smooth at zero.
    """
    switch = 25.0 if x_squared.dtype == torch.float64 else 10.0
    small, large = x_squared < 1e-3, x_squared > switch**2
    x = torch.where(small | large, 1.0, x_squared).sqrt()
    middle = torch.special.i1e(x) / (torch.special.i0e(x) * x)
    s = torch.where(small, x_squared, 0.0)
    near_zero = 0.5 + s * (-1 / 16 + s * (1 / 96 - s * 11 / 6144))
    inverse = torch.where(large, x_squared, switch**2).rsqrt()
    deficit = inverse * _BESSEL_SERIES(inverse)
    inner = torch.where(small, near_zero, middle)
    return (
        torch.where(large, (1 - deficit) * inverse, inner),
        torch.where(large, deficit * (2 - deficit), 1 - inner * inner * x_squared),
        torch.special.i0e(x_squared.clamp_min(1e-30).sqrt()).log(),
    )
