"""A matrix, factorised once; and a matrix under training, factorised at each pass."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ..messages import Estimate
from ..support.checks import as_finite, dtype_for, fixed, require, require_precision, takes_arrays
from ..support.cpu import times
from ..support.options import Message, Option
from ..support.parameters import pack, unpack
from .base import Operator
from .cholesky import work_of
from .factorising import thin_svd
from .rounded import Rounded
from .svd import AS_A_TENSOR, Factored, SVDOperator
from .transforms import Matrix

_MOST_ENTRIES = 2**28
_MOST_WORK = 2**39  # min(M, N)² max(M, N): some minutes on a laptop.


def is_factorisable(shape: tuple[int, ...]) -> bool:
    return shape[-2] * shape[-1] <= _MOST_ENTRIES and work_of(shape) <= _MOST_WORK


def require_factorisable(shape: tuple[int, ...]) -> None:
    if not is_factorisable(shape):
        remedy = Option(
            "no factorisation",
            text="Use a fast operator (RandomDCT, RandomHadamard, MaskedFourier, SVDOperator), "
            "MatrixFree or solve(); or, to wait for the SVD, Dense(A, force=True).",
        )
        raise ValueError(Message(f"A of shape {shape} is too large to factorise. ", remedy))


def checked_matrix(matrix: Any, force: bool = False) -> Tensor:
    shape = tuple(getattr(matrix, "shape", ()))
    if len(shape) in (2, 3) and not force:
        require_factorisable(shape)
    tensor = as_finite("A", matrix)
    if tensor.ndim not in (2, 3) or 0 in tensor.shape:
        raise ValueError(f"A must have shape (M, N) or (B, M, N), but has {tuple(tensor.shape)}.")
    require_precision(tensor.dtype)
    return tensor


def require_products(products: Any) -> Any:
    if products not in (None, torch.bfloat16):
        raise ValueError(
            f"products must be torch.bfloat16, which has the range of float32, or None for the "
            f"network's own precision; but it is {products!r}."
        )
    return products


class Dense(Factored):
    """A matrix of any rank, kept as A = U diag(s) Vᴴ, which is found once, in float64.

    Args:
        matrix: (M, N), or a batch (B, M, N).
        dtype: The dtype to run in; the matrix's own unless given.
        force: Factorise even a matrix so large that it takes a long time.
        products: `torch.bfloat16` runs a network's products with U and V in that precision. It is
            faster, and limits the NMSE to between -40 and -55 dB. `operator(x)` stays exact.

    Examples:
        >>> vt.Dense(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))(torch.ones(2))
        tensor([3.0000, 7.0000])
    """

    def __init__(
        self,
        matrix: Any,
        *,
        dtype: torch.dtype | None = None,
        force: bool = False,
        products: torch.dtype | None = None,
    ) -> None:
        require_products(products)
        matrix = fixed("A", checked_matrix(matrix, force), AS_A_TENSOR)
        dtype = dtype_for("A", matrix, dtype)
        U, s, V = thin_svd(matrix, dtype)
        require(s[..., 0] > 0, "A is all zeros, so y says nothing about x.")
        super().__init__(Matrix(U), s, Matrix(V), matrix.shape, dtype, matrix.device)
        self.products = products

    def current(self) -> Operator:
        return self if self.products is None else Rounded.of(self, self.products)

    def arguments(self) -> dict[str, Any]:
        rounded = {} if self.products is None else {"products": self.products}
        return SVDOperator.arguments(self) | rounded  # type: ignore[arg-type]

    @classmethod
    def rebuild(cls, products: torch.dtype | None = None, **arguments: Any) -> Self:
        factors, dense = SVDOperator(**arguments), cls.__new__(cls)
        where = factors.dtype, factors.device
        Factored.__init__(dense, factors.U, factors.s, factors.V, factors.shape, *where)
        dense.products = require_products(products)
        return dense


class PlainMatrix(Operator):
    """A matrix kept as it is, for `precisions="entry"`, which has no use for its SVD."""

    weight: Tensor

    def __init__(self, matrix: Any) -> None:
        matrix = checked_matrix(matrix)
        super().__init__(matrix.shape, matrix.dtype, matrix.device)
        self._hold(matrix)

    def _hold(self, matrix: Tensor) -> None:
        self.register_buffer("weight", _real_copy(matrix))

    @property
    def matrix(self) -> Tensor:
        is_packed = self.is_complex and not self.weight.is_complex()
        return unpack(self.weight) if is_packed else self.weight

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        return times(x, self.matrix.mT)

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return times(z, self.matrix.conj())

    def current(self) -> Operator:
        return Dense(self.matrix.detach())

    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        return self.current().spectrum()

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        factors = self.current()
        return factors.correction(r, factors.project(projected), ratio)

    def to_dense(self) -> Tensor:
        return self.matrix


def _real_copy(matrix: Tensor) -> Tensor:
    return (pack(matrix) if matrix.is_complex() else matrix).detach().clone()


class LearnedMatrix(PlainMatrix):
    """A matrix that gradients reach. A tensor that requires grad is wrapped in this for you.

    It is factorised at each pass. First derivatives come from the normal equations and not from
    the SVD, so they are exact, and finite at repeated singular values.

    Args:
        matrix: (M, N) or (B, M, N). An `nn.Parameter` is held as it is, and so trains.

    Examples:
        >>> A = torch.nn.Parameter(torch.randn(6, 4))
        >>> vt.VAMP(vt.LearnedMatrix(A), vt.Gaussian(), 0.1, 2)(torch.ones(6)).sum().backward()
        >>> A.grad.shape
        torch.Size([6, 4])
    """

    def _hold(self, matrix: Tensor) -> None:
        if isinstance(matrix, nn.Parameter):
            self.weight = matrix
        elif not matrix.requires_grad:
            self.weight = nn.Parameter(_real_copy(matrix))
        else:
            self.register_buffer("weight", matrix)

    def arguments(self) -> dict[str, Any]:
        # `torch.save` refuses a complex tensor beside a real view of it.
        return {"matrix": self.matrix.clone() if self.weight.is_complex() else self.matrix}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A complex matrix may have been held as it is, or as pairs of reals.
        stored = state.get(f"{prefix}weight")
        if (
            self.is_complex
            and stored is not None
            and stored.is_complex() != self.weight.is_complex()
        ):
            state[f"{prefix}weight"] = pack(stored) if stored.is_complex() else unpack(stored)
        super()._load_from_state_dict(state, prefix, *rest)

    def current(self) -> Operator:
        return Perturbed(self.matrix)


class Perturbed(Dense):
    """The SVD of a detached matrix, plus first-order terms in A - A.detach(), whose value is 0."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix.detach())
        self.change = matrix - matrix.detach()
        left, right = (unpack(factor.get_buffer("packed")) for factor in (self.U, self.V))
        self.square_change = 2 * self.s * (left.conj() * (self.change @ right)).sum(-2).real

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) + times(x, self.change.mT)

    def adjoint(self, z: Tensor) -> Tensor:
        return super().adjoint(z) + times(z, self.change.conj())

    def spectrum(self) -> tuple[Tensor, None]:
        return self.s * self.s + self.square_change, None

    def project(self, p: Tensor) -> Tensor:
        return p

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        step = super().correction(r, self.U.adjoint(projected), ratio)
        x = (r + step).detach()
        misfit = (projected - super().forward(x)).detach()
        pull = times(misfit, self.change.conj()) - super().adjoint(times(x, self.change.mT))
        coordinates = self.V.adjoint(pull)
        step = step + self.V(coordinates / (self.s * self.s + ratio))
        if self.s.shape[-1] == self.shape[-1]:
            return step
        return step + (pull - self.V(coordinates)) / ratio

    def lmmse(self, r: Tensor, p: Tensor, ratio: Tensor) -> tuple[Estimate, Estimate]:
        with torch.no_grad():
            stable = super().lmmse(r, p, ratio)[1].step
        x, z = Operator.lmmse(self, r, p, ratio)
        return x, z._replace(step=stable.detach() + (z.step - z.step.detach()))
