"""`solve`: the best answer that the library can give, with nothing to set."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ..channels.base import Channel
from ..engine.inputs import over_the_batch, with_mask, without_unmeasured
from ..operators.base import Operator
from ..operators.basis import basis_of
from ..operators.blocks import Blocks
from ..operators.dense import Dense, require_products
from ..operators.probing import are_alike, fingerprint
from ..priors.base import Prior
from ..results import ConvergenceWarning, Posterior
from ..support import checks
from ..support.floats import doubled, has_doubles, moved, own_precision
from ..support.migrations import Migrated
from ..support.sizes import signals_in_a_chunk
from .answer import Answer
from .design import Design
from .matrices import as_matrix
from .methods import METHODS, Settings
from .models import Model
from .pipeline import answer_for
from .plan import can_afford_entry, plan_for
from .verdict import judged

_NO_SCALE = "Signs carry no amplitude, so the scale of the estimate is arbitrary."
_TOO_LARGE = (
    "A is structured, which can mislead VAMP, and the slower method 'entry' was not tried at this "
    "size. It may do better."
)


class Solver(Migrated):
    """`solve` for one matrix and many calls: A is prepared and factorised once.

    It is called as `solver(y, mask=None)`, and returns a `Posterior`.

    Args:
        A: As for `solve`.
        prior: As for `solve`.
        channel: As for `solve`.
        tune: As for `solve`.
        intercept: As for `solve`.
        prior_options: Arguments of a prior that is given by name, as in `{"rate": 0.05}`.
        channel_options: Likewise, as in `{"thresholds": [-1, 0, 1]}`.
        method: "auto"; or "vamp", "entry", "admm" or "block", to run that one alone.
        iterations: The most for each method: by default 200, 100 for "entry", 2000 for a convex
            MAP problem, 30 with a neural denoiser, 100 with wavelets or a `StationaryPrior`, and
            24 with that prior on `Blocks`.
        tol: The relative change to stop at: by default 1e-3, 3e-3 for "entry", and 1e-8 for a
            convex MAP problem.
        damping: A fixed weight of the new message. By default it adapts.
        chunk_size: How many signals to work on at once. It does not affect the answer.
        dtype: The precision to work in. By default it is float64, or that of a large `Operator`;
            and float32 on a device that has no other.
        device: Where to work. By default, where A is.
        products: `torch.bfloat16` for quicker products with a factorised A, as in `Dense`. By
            default it is that of A, if A is a `Dense`.
        progress: Show a bar that counts the iterations of each method. An image of over two
            million entries always has one.

    Examples:
        >>> A = vt.random_matrix(60, 100)
        >>> solver = vt.Solver(A, channel="awgn", prior_options={"rate": 0.05})
        >>> [solver(A @ vt.sparse_signal(100, 5)).method for _ in range(2)]
        ['vamp', 'vamp']
    """

    _operator: Operator | None
    _unmeasured: Tensor | None = None
    _basis: Operator | None
    _fingerprint: Tensor | None = None

    def __init__(
        self,
        A: Any,
        prior: Prior | str = "bernoulli-gaussian",
        channel: Channel | str = "probit",
        *,
        tune: bool | str | Iterable[str] = True,
        intercept: bool = False,
        prior_options: Mapping[str, Any] | None = None,
        channel_options: Mapping[str, Any] | None = None,
        method: str = "auto",
        iterations: int | None = None,
        tol: float | None = None,
        damping: float | None = None,
        chunk_size: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        products: torch.dtype | None = None,
        progress: bool = False,
    ) -> None:
        self.model = Model(prior, channel, prior_options, channel_options)
        for name, count in (("iterations", iterations), ("chunk_size", chunk_size)):
            if count is not None:
                checks.require_count(name, count)
        checks.require_tolerance(tol)
        checks.require_damping(1.0 if damping is None else damping)
        checks.require_choice("method", method, ("auto", *METHODS))
        self.intercept, self.chunk_size = bool(intercept), chunk_size
        self.products = require_products(products) or (A.products if isinstance(A, Dense) else None)
        given_device = A.device if isinstance(A, Tensor | Operator) else "cpu"
        self.device = torch.empty(0, device=device or given_device).device
        self._matrices, self.shape, self._given_dtype = as_matrix(
            A, self.device, intercept, self.model.weighs_entries
        )
        self.model.choose_tuned(tune, self.shape[-1])
        self.settings = Settings(method, iterations, tol, damping, bool(progress))
        first = self._matrices[0]
        if method == "block" and not isinstance(first, Blocks):
            raise ValueError("The method 'block' needs A as Blocks, and no intercept.")
        own = isinstance(first, Operator) or not self.model.weighs_entries
        if not has_doubles(self.device):
            dtype = dtype or torch.float32
        self.dtype = checks.require_precision(
            dtype or (self._given_dtype if own else torch.float64)
        )
        self._result_dtype = (dtype or self._given_dtype).to_real()
        if isinstance(first, Operator) and self.dtype.to_real() != first.anchor.dtype:
            raise ValueError(f"A is {first.dtype}, but dtype is {dtype}: convert A with .to().")
        self.model.to(self.device, self.dtype.to_real())
        self.model.prior.check_size(self.shape[-1])
        self.model.channel.check_size(self.shape[-2])
        self._designs: dict[tuple[int, bool], Design] = {}
        self._operator = self._basis = None
        if isinstance(A, Operator):
            self._operator, self._basis = A, basis_of(A)
            self._read_operator()

    @torch.no_grad()
    def _read_operator(self) -> None:
        """An operator may be given a new mask or filter at any time, which one product shows."""
        A, old = cast(Operator, self._operator), self._fingerprint
        now = self._fingerprint = fingerprint(A)
        if old is not None and are_alike(now, old):
            return
        if old is not None:
            takes_entry = self.model.weighs_entries
            self._matrices, self._designs = (
                as_matrix(A, self.device, self.intercept, takes_entry)[0],
                {},
            )
        unmeasured = A.unmeasured()
        self._unmeasured = None if unmeasured is None else unmeasured.to(self.device)

    def __call__(self, y: Any, mask: Any = None) -> Posterior:
        if self._operator is not None:
            self._read_operator()
        y, mask = with_mask(y, mask, self.shape, self.device)
        y, mask = without_unmeasured(
            moved(y, self.device), mask, self._unmeasured, self.model.channel
        )
        y = over_the_batch(y.detach(), (self.model.channel, self.model.prior))
        chunks = self._chunks(y.shape)
        with torch.no_grad(), own_precision(self.device):
            self.check(y, mask)
            first, *others = (self._solve_chunk(y, mask, index) for index in chunks)
        answer = first.map(lambda *parts: torch.cat(parts), *others).rows(
            torch.cat(chunks).argsort()
        )
        batch, is_convex_map = y.shape[:-1], self.model.is_convex_map
        post = judged(answer, batch, self._result_dtype, is_convex_map, self._caveat(y))
        if post.advice and post.reliable is not None and not post.reliable.all():
            warnings.warn(post.advice, ConvergenceWarning, stacklevel=2)
        return post if self.intercept else replace(post, intercept=None)

    def _chunks(self, shape: torch.Size) -> list[Tensor]:
        """The numbers of the signals, in chunks that each have one matrix and whole groups."""
        count, matrices, group = (
            math.prod(shape[:-1]),
            len(self._matrices),
            self.model.prior.group_size,
        )
        if count == 0:
            raise ValueError(f"y has shape {tuple(shape)}, so there is no signal to solve for.")
        if group > 1 and (matrices > 1 or shape[-2:-1] != (group,)):
            raise ValueError(f"The prior needs one matrix, and y of shape (..., {group}, M).")
        size = (
            math.ceil((self.chunk_size or signals_in_a_chunk(self.shape, self.device)) / group)
            * group
        )
        everyone = torch.arange(count, device=self.device)
        return [index for k in range(matrices) for index in everyone[k::matrices].split(size)]

    def _solve_chunk(self, y: Tensor, mask: Tensor | None, index: Tensor) -> Answer:
        count = len(self._matrices)
        design = self._design(int(index[0]) % count if count > 1 else 0, y.is_complex())
        model = self.model.for_signals(y.shape[:-1], index)
        mask = None if mask is None else mask.expand(y.shape).reshape(-1, y.shape[-1])[index]
        plan = plan_for(design, model, self.settings)
        return answer_for(design, model, plan, y.reshape(-1, y.shape[-1])[index], mask)

    def check(self, y: Any, mask: Any = None) -> None:
        """Raise if the channel could not have given y."""
        y, mask = with_mask(y, mask, self.shape, self.device)
        self.model.channel.check_observed(
            doubled(moved(y, self.device)),
            self.model.channel.observed(mask),
        )

    def notes(self, complex_y: bool = False) -> list[str]:
        """What a user should know of how A is treated, as sentences."""
        design, model = self._design(0, complex_y), self.model
        notes = [each.note for each in reversed(design.transforms) if each.note]
        is_bayesian = model.weighs_entries and not model.is_map
        if design.is_generic is False and is_bayesian and not can_afford_entry(design, model):
            notes.append(_TOO_LARGE)
        return notes if model.channel.fixes_scale else [*notes, _NO_SCALE]

    def _design(self, number: int = 0, is_complex: bool = False) -> Design:
        """One of the matrices, prepared for real or complex y."""
        matrix = self._matrices[number]
        is_complex = is_complex or matrix.dtype.is_complex or self.dtype.is_complex
        if (number, is_complex) not in self._designs:
            dtype = self.dtype.to_complex() if is_complex else self.dtype
            design = Design(matrix, self.model, self.intercept, dtype, self.products, self.device)
            if self._basis is not None:
                design.basis = copy.deepcopy(self._basis).to(self.device, dtype.to_real())
            self._designs[number, is_complex] = design
        return self._designs[number, is_complex]

    def _caveat(self, y: Tensor) -> str:
        if not self.model.channel.provides("log_partition"):
            name = type(self.model.channel).__name__
            return f"{name} has no log_partition(), so the fit is unknown."
        return _TOO_LARGE if _TOO_LARGE in self.notes(y.is_complex()) else ""

    def __getstate__(self) -> dict[str, Any]:
        # A copy keeps A as it is now, and factorises it again when it is called.
        return {**self.__dict__, "_designs": {}, "_operator": None}


def solve(
    A: Any,
    y: Any,
    prior: Prior | str = "bernoulli-gaussian",
    channel: Channel | str = "probit",
    *,
    tune: bool | str | Iterable[str] = True,
    intercept: bool = False,
    mask: Any = None,
    **options: Any,
) -> Posterior:
    """Estimate x from y ~ p(y | A x), for any matrix, with nothing to set.

    It normalises the columns of A, and as a rule runs adaptively damped VAMP. Signals that need it
    then try a precision for each entry, or ADMM, and each keeps the best of its answers.
    The result has `method`, `fit` and `reliable`, and a `ConvergenceWarning` tells of any signal
    that is not reliable. It has no gradient.

    Args:
        A: (M, N) or (B, M, N): a tensor, array, data frame, sparse matrix, SciPy `LinearOperator`
            or `Operator`.
        y: (..., M), or (..., B, M). The masked entries of a masked array are missing.
        prior: An instance; or "bernoulli-gaussian", "gaussian", "mixture", "discrete", "laplace",
            "non-negative" or "l1", which starts at the scale of the data; or "wavelets" or
            "photo", which need `prior_options={"shape": ...}`.
        channel: An instance; or "probit", "awgn", "logistic", "quantized", "outliers", "poisson" or
            "magnitude", likewise.
        tune: Estimate the parameters for each signal, as `GLMVAMP.infer` does. A MAP problem is not
            tuned, nor is a given noise level beside a neural denoiser.
        intercept: Fit z = A x + b, with a flat prior on b. It is returned as `.intercept`.
        mask: True where y is observed.
        **options: Those of `Solver`.

    Examples:
        >>> places = torch.arange(64.0)
        >>> blur = torch.exp(-0.5 * ((places[:, None] - places) / 1.5) ** 2)
        >>> x = torch.zeros(64).index_fill(0, torch.tensor([10, 31, 50]), 1.0)
        >>> post = vt.solve(blur, blur @ x + 0.01 * torch.randn(64), channel="awgn")
        >>> (post.mean > 0.5).nonzero().flatten(), post.reliable
        (tensor([10, 31, 50]), tensor(True))
    """
    return Solver(A, prior, channel, tune=tune, intercept=intercept, **options)(y, mask)
