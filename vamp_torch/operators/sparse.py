"""Sparse matrices."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor

from ..support.checks import as_finite, as_tensor, dtype_for
from ..support.parameters import pack, unpack
from .matrix_free import Iterative
from .transforms import Transform


def is_sparse(matrix: Any) -> bool:
    return (
        matrix.layout != torch.strided if isinstance(matrix, Tensor) else hasattr(matrix, "tocoo")
    )


def as_coordinates(matrix: Any) -> Tensor:
    """A torch or SciPy sparse matrix as a finite, coalesced COO tensor."""
    if isinstance(matrix, Tensor):
        entries = matrix.detach().to_sparse_coo().coalesce()
        indices, values = entries.indices(), entries.values()
    else:
        entries = matrix.tocoo()
        indices = torch.stack([as_tensor("A", axis) for axis in (entries.row, entries.col)])
        values = entries.data
    values, shape = as_finite("A", values), tuple(map(int, matrix.shape))
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=True).coalesce()


def _compressed(matrix: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return matrix.to_sparse_csr()


class _Rows(Transform):
    """The product with one matrix, kept in plain buffers that copy, move and save like any."""

    starts: Tensor
    columns: Tensor
    packed: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        compressed = _compressed(matrix.coalesce())
        self.shape = tuple(matrix.shape)
        # The kernels take 32-bit indices, and would convert longer ones at each product.
        kind = torch.int32 if max(*self.shape, len(compressed.values())) < 2**31 else torch.int64
        self.register_buffer("starts", compressed.crow_indices().to(kind, copy=True))
        self.register_buffer("columns", compressed.col_indices().to(kind, copy=True))
        self.register_buffer("packed", pack(compressed.values().clone()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _compressed(torch.ones(1, 1, device="cpu"))  # torch warns once, at its first CSR tensor.

    def matrix(self) -> Tensor:
        parts = self.starts, self.columns, unpack(self.packed)
        return torch.sparse_csr_tensor(*parts, self.shape, check_invariants=False)

    def forward(self, x: Tensor) -> Tensor:
        columns = x.reshape(-1, self.shape[1]).T.resolve_conj().squeeze(1)  # A vector is quicker.
        return (self.matrix() @ columns).t().reshape(*x.shape[:-1], self.shape[0])


class _Product(torch.autograd.Function):
    """The gradient of a product with one stored matrix is a product with the other.

    torch's own would transpose the matrix at each call, which takes many times as long.
    """

    @staticmethod
    def forward(x: Tensor, matrix: _Rows, adjoint: _Rows) -> Tensor:
        return matrix(x).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.matrices = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, *reversed(ctx.matrices)), None, None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], x: Tensor, *matrices: _Rows
    ) -> tuple[Tensor, int]:
        return _Product.apply(x.movedim(in_dims[0], 0), *matrices), 0


class _SparseProducts(Transform):
    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.rows = _Rows(matrix)
        self.columns = _Rows(matrix.t().conj_physical())

    def forward(self, x: Tensor) -> Tensor:
        return _Product.apply(x, self.rows, self.columns)

    def adjoint(self, z: Tensor) -> Tensor:
        return _Product.apply(z, self.columns, self.rows)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Stored indices go to kernels that trust them.
        for name, part in self.named_children():
            stored = [state.get(f"{prefix}{name}.{key}") for key in ("starts", "columns", "packed")]
            if all(isinstance(tensor, Tensor) for tensor in stored):
                starts, columns, packed = stored
                values = unpack(packed)  # type: ignore[arg-type]
                torch.sparse_csr_tensor(starts, columns, values, part.shape, check_invariants=True)  # type: ignore[arg-type]
        super()._load_from_state_dict(state, prefix, *rest)


class Sparse(Iterative):
    """A torch or SciPy sparse matrix, solved as `MatrixFree` is. One is wrapped in this for you.

    Args:
        matrix: Of shape (M, N).
        steps: Conjugate-gradient steps; by default 4 times the condition number, 96 at most.
        probes: The number of probes of the spectrum.
        generator: The source of random numbers; torch's own by default.
        dtype: The dtype to run in; the matrix's own unless given.

    Examples:
        >>> vt.Sparse((2 * torch.eye(3)).to_sparse())(torch.ones(3))
        tensor([2., 2., 2.])
    """

    products: _SparseProducts

    def __init__(
        self,
        matrix: Any,
        *,
        steps: int | None = None,
        probes: int = 32,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not is_sparse(matrix):
            raise TypeError("Sparse takes a torch or SciPy sparse matrix; use Dense for this one.")
        if getattr(matrix, "requires_grad", False):
            raise ValueError(
                "A sparse matrix that requires grad would not train, since no gradient reaches its "
                "entries. Pass A.to_dense() to train it, or A.detach() to keep it fixed."
            )
        entries = as_coordinates(matrix)
        entries = entries.to(dtype_for("A", entries, dtype))
        products, shape = _SparseProducts(entries), tuple(entries.shape)
        super().__init__(products, shape, steps, probes, generator, entries.dtype, entries.device)

    def arguments(self) -> dict[str, Any]:
        entries = self.products.rows.matrix().to_sparse_coo().coalesce()
        stored = {
            "indices": entries.indices().clone(),
            "values": entries.values().clone(),
            "shape": self.shape,
        }
        return {**stored, "steps": self.steps, "probes": self.probes}

    @classmethod
    def rebuild(cls, **arguments: Any) -> Self:
        parts = (arguments.pop(name) for name in ("indices", "values", "shape"))
        return cls(torch.sparse_coo_tensor(*parts, check_invariants=True), **arguments)
