"""Print the polynomials that `vamp_torch.support.special` uses for the normal tail.

With φ(t) / Φ(-t) = t + 1 / (t + k(t)), the function (t + 4) k(t) is smooth and nearly constant in
s = (t - 4) / (t + 4), which maps [0, ∞) to [-1, 1). This interpolates it at Chebyshev nodes.

A compiled layer takes φ(t) / Φ(-t) - t from a ratio of two polynomials, which is printed last.
"""

import mpmath as mp
import numpy as np

mp.mp.dps = 80


def scaled_remainder(s: mp.mpf) -> mp.mpf:
    if s > 1 - 1e-12:
        return mp.mpf(2)
    t = 4 * (1 + s) / (1 - s)
    return (t + 4) * (1 / (mp.npdf(t) / mp.ncdf(-t) - t) - t)


def print_ratio(degree: int = 4) -> None:
    """Least squares on g Q = P, reweighted until that is the relative error of P / Q."""
    t = 4 * np.tan(np.linspace(0, 1.569, 600))
    g = np.array([float(mp.npdf(each) / mp.ncdf(-each) - each) for each in t])
    powers = t[:, None] ** np.arange(degree, -1, -1)
    terms, target = np.c_[powers[:, 1:], -g[:, None] * powers], (g * t - 1) * t**degree
    below = np.poly([-1.0] * (degree + 1))
    for _ in range(30):
        weights = 1 / (g * np.polyval(below, t))
        found = np.linalg.lstsq(terms * weights[:, None], target * weights)[0]
        above, below = np.r_[1, found[:degree]], np.r_[1, found[degree:]]
    error = np.abs(np.polyval(above, t) / np.polyval(below, t) / g - 1).max()
    print(f"A ratio, relative error {error:.1e}", above, below, sep="\n")


if __name__ == "__main__":
    for terms in (11, 26):
        coefficients = mp.chebyfit(scaled_remainder, [-1, 1], terms)
        grid = mp.linspace(-1, 0.9999, 400)
        error = max(abs(mp.polyval(coefficients, s) / scaled_remainder(s) - 1) for s in grid)
        print(f"{terms} terms, relative error {mp.nstr(error, 2)}")
        print(tuple(float(coefficient) for coefficient in coefficients))
    print_ratio()
