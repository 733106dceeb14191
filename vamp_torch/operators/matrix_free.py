"""Operators known only by their two products: conjugate gradients and a stochastic trace."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..messages import Estimate
from ..support.checks import as_shape, require, require_count, takes_arrays
from ..support.modules import viewed
from ..support.random import seeded
from ..support.readback import fails, readable
from .base import Operator
from .krylov import lanczos_quadrature, learned_quadrature, solve
from .probing import are_alike, fingerprint, require_adjoint
from .transforms import Product, Products, Transform

_DEFAULT_PROBES = 32
_PROBED_ENTRIES = 2**13  # Probes of this total length estimate a trace to about 1.5%.
_STEPS_PER_CONDITION, _MOST_STEPS = 4, 96  # The error then falls by about e⁻⁸.
_SET_UP = "squares", "counts", "steps"


class Iterative(Operator):
    """The spectrum is estimated when it is first needed, since `solve` needs fewer probes."""

    squares: Tensor
    counts: Tensor
    steps: int
    is_iterative = True
    guesses: tuple[Tensor, Tensor | None] | None = None
    _unused_signs: Tensor | None
    _used_signs: Tensor | None = None
    _few_steps: int | None = None
    _is_learned = False

    def __init__(
        self,
        products: Transform,
        shape: tuple[int, ...],
        steps: int | None,
        probes: int,
        generator: torch.Generator | None,
        dtype: torch.dtype | None,
        device: torch.device | str | None,
    ) -> None:
        super().__init__(shape, dtype, device)
        if len(shape) != 2:
            raise ValueError(f"shape must be (M, N), but is {shape}.")
        self.products, self.probes = products, require_count("probes", probes)
        like = self.anchor.new_zeros(shape[1]).to(self.dtype)
        _, image = require_adjoint("the operator", self, shape[0], like)
        require(image.any(), "A is all zeros, so y says nothing about x.")
        self._unused_signs = self._signs(generator)
        if steps is not None:
            self.steps = require_count("steps", steps)

    def _signs(self, generator: torch.Generator | None) -> Tensor:
        where = self.device if generator is None else generator.device
        return torch.randint(
            2, (self.probes, min(self.shape)), generator=generator, device=where
        ).bool()

    def prepare(self) -> None:
        if self._unused_signs is None:
            return
        with torch.inference_mode(False):
            squares, counts = self._estimate_spectrum(self._unused_signs)
        self._used_signs, self._unused_signs = self._unused_signs, None
        self.register_buffer("squares", squares)
        self.register_buffer("counts", counts)
        if "steps" not in vars(self):
            most = squares.where(counts > 1e-3 / self.probes, 0).max()
            least = squares.where(counts > 1e-3 / self.probes, most).min().clamp_min(1e-6 * most)
            ratio = readable(most / least)
            wanted = _MOST_STEPS if ratio is None else _STEPS_PER_CONDITION * math.sqrt(ratio)
            self.steps = min(math.ceil(wanted), _MOST_STEPS)

    def borrow_spectrum(self, other: Operator) -> None:
        """Take a like operator's spectrum, in place of estimating this one's."""
        (squares, counts), self._unused_signs = other.spectrum(), None
        self.squares, self.counts = other.entry_precision(squares), counts  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        if name in _SET_UP and self._unused_signs is not None:
            self.prepare()
            return getattr(self, name)
        return super().__getattr__(name)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.prepare()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self.prepare()
        super()._load_from_state_dict(*arguments)

    def with_few_probes(self) -> Operator:
        if self._unused_signs is None or self.probes != _DEFAULT_PROBES:
            return self
        probes = min(self.probes, math.ceil(_PROBED_ENTRIES / min(self.shape)))
        view = viewed(self, probes=probes, _unused_signs=self._unused_signs[:probes])
        view.prepare()
        return view

    def in_few_steps(self, steps: int) -> Operator:
        return viewed(self, _few_steps=min(steps, self.steps))

    def _estimate_spectrum(self, signs: Tensor) -> tuple[Tensor, Tensor]:
        quadrature = learned_quadrature if self._is_learned else lanczos_quadrature
        squares, shares = quadrature(self._gram, (2.0 * signs - 1).to(self.device, self.dtype))
        require(squares.isfinite(), "The operator's products are not finite.")
        require(squares.max() > 0, "A is all zeros, so y says nothing about x.")
        return squares, shares * min(self.shape)

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        return self.products(x)

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return self.products.adjoint(z)

    def spectrum(self) -> tuple[Tensor, Tensor]:
        return self.squares, self.counts

    @property
    def _wide(self) -> bool:
        return self.shape[0] <= self.shape[1]

    def _gram(self, v: Tensor) -> Tensor:
        """The smaller of A Aᴴ and Aᴴ A."""
        return self(self.adjoint(v)) if self._wide else self.adjoint(self(v))

    def started_at(self, x: Tensor, z: Tensor | None) -> Operator:
        view = viewed(self)
        view.guesses = x.detach(), None if z is None else z.detach()
        return view

    def _dual(self, r: Tensor, p: Tensor, ratio: Tensor) -> Tensor:
        """(A Aᴴ + ratio)⁻¹ (p - A r), which is (p - ẑ) / ratio."""
        guess = None
        if self.guesses is not None:
            x, z = self.guesses
            guess = (p - (self(x) if z is None else z)) / ratio
        return solve(self._gram, p - self(r), ratio, self.steps, guess, self._is_learned)

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        if self._few_steps is not None and self.guesses is not None:
            # On the side of x, even if that is the larger: a guess at x says little of the dual.
            x, z = self.guesses  # Here z is A x, but has no gradient in A.
            z = self(x) if z is None or self._is_learned else z
            pull = self.adjoint(projected - z) + ratio * (r - x)
            how = self._few_steps, None, self._is_learned
            return x - r + solve(lambda v: self.adjoint(self(v)), pull, ratio, *how)
        if self._wide:
            return self.adjoint(self._dual(r, projected, ratio))
        guess = None if self.guesses is None else self.guesses[0] - r
        return solve(
            self._gram,
            self.adjoint(projected - self(r)),
            ratio,
            self.steps,
            guess,
            self._is_learned,
        )

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        if not self._wide or self._few_steps is not None:
            return super().lmmse(r, p, ratio)
        dual = self._dual(r, p, ratio)
        x_odds, z_odds = self.odds(*self.spectrum(), ratio)
        step = self.adjoint(dual)
        # Next to β₂ = 1, z - p would cancel; next to β₂ = 0, p + (z - p) would.
        z = torch.where(z_odds < 1, p - ratio * dual, self(r + step))
        return Estimate(r + step, step, x_odds), Estimate(z, -ratio * dual, z_odds)


class MatrixFree(Iterative):
    """An operator from two functions along the last axis: x ↦ A x, and z ↦ Aᴴ z.

    Each linear step is a fixed number of conjugate-gradient steps, so no layer waits on the device.
    They start from the denoisers' estimates, which are the answer at a fixed point.
    The trace comes from a spectrum estimated by Lanczos quadrature on random probes, and estimated
    again if the functions change. Gradients reach whatever tensors the functions read, through both
    the linear step and the spectrum, with memory that does not grow with the steps.

    Args:
        forward: Maps (..., N) to (..., M).
        adjoint: Maps (..., M) to (..., N).
        shape: (M, N).
        steps: Conjugate-gradient steps; by default 4 times the condition number, 96 at most.
        probes: The number of probes of the spectrum, each of 40 products. Unless this is changed,
            `solve` takes only as many as the size needs: one from 8192 entries on.
        generator: The source of random numbers; torch's own by default.
        dtype: The dtype to run in; torch's default unless given.
        device: Where the functions work.

    Examples:
        >>> products = lambda x: x.cumsum(-1), lambda z: z.flip(-1).cumsum(-1).flip(-1)
        >>> sums = vt.MatrixFree(*products, shape=(3, 3))
        >>> vt.VAMP(sums, vt.Gaussian(), 1e-7)(torch.tensor([1.0, 3.0, 6.0]))
        tensor([1., 2., 3.])
    """

    _fingerprint: Tensor | None

    def __init__(
        self,
        forward: Product,
        adjoint: Product,
        shape: Sequence[int],
        *,
        steps: int | None = None,
        probes: int = _DEFAULT_PROBES,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("MatrixFree takes two functions: the product and the adjoint product.")
        products, sizes = Products(forward, adjoint), as_shape("shape", shape)
        super().__init__(products, sizes, steps, probes, generator, dtype, device)
        self._fingerprint = fingerprint(self).detach()

    def current(self) -> Operator:
        """The functions may read tensors that change, so one product checks the spectrum's age."""
        self.prepare()
        old = None if readable(self.anchor) is None else self._fingerprint
        if old is None and not torch.is_grad_enabled():
            return self
        now = fingerprint(self)
        if now.requires_grad:
            view = viewed(self, _is_learned=True)
            view.squares, view.counts = view._estimate_spectrum(self._same_signs())  # noqa: SLF001
            return view
        if old is not None and fails(are_alike(now, old)):
            with torch.inference_mode(False):
                self.squares, self.counts = self._estimate_spectrum(self._same_signs())
            self._fingerprint = now
        return self

    def _same_signs(self) -> Tensor:
        """With the same probes, the spectrum is a smooth function of the operator."""
        return self._signs(seeded()) if self._used_signs is None else self._used_signs

    def arguments(self) -> dict[str, Any]:
        return {"forward": self.forward, "adjoint": self.adjoint, "shape": self.shape}


def with_rows(operator: Operator, kept: Tensor, rough_steps: int | None = None) -> Operator:
    """The operator with zeros in the place of its other rows.

    With `rough_steps`, it takes no more steps than that, and borrows the whole operator's spectrum.
    """
    products = lambda x: operator(x) * kept, lambda z: operator.adjoint(z * kept)
    where: dict[str, Any] = {"dtype": operator.dtype, "device": operator.device}
    rows = MatrixFree(*products, operator.shape, steps=rough_steps, generator=seeded(), **where)
    if rough_steps is not None:
        rows.borrow_spectrum(operator)
    return rows.with_few_probes()
