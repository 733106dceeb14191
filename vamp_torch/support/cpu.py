"""All that is done for speed on a CPU alone. None of it changes a result beyond rounding.

`python scripts/measure_cpu_tuning.py` measures each gain.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .autograd import has_derivatives, is_transformed
from .floats import fact, for_exact_products, full_sums
from .readback import readable

_STRIP = 16
_HAS_ONEDNN = torch.backends.mkldnn.is_available()
# With AVX-512, oneDNN's products can be twice as quick as MKL's. With AVX2 they are slower.
_PREFERS_ONEDNN = _HAS_ONEDNN and not (
    torch.backends.mkl.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX2"
)
_LEAST_ONEDNN_WORK = 2**23  # Multiplications. Below this, setting it up costs more than it gains.
_CONSTANTS: dict[tuple[float, torch.dtype], Tensor] = {}


def keep_temporaries() -> None:
    """Stop glibc from returning each layer's temporaries to the system, to be faulted in again.

    Freeing one large block raises the size below which it keeps memory. The block is never
    touched, so it costs nothing.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def constant(value: float, like: Tensor) -> Tensor:
    """The number as a tensor beside `like`. Converting it at each use would double a small call."""
    if torch.compiler.is_compiling() or type(like) is not Tensor or not like.is_cpu:
        return like.new_full((), value)
    tensor = _CONSTANTS.get((value, like.dtype))
    if tensor is None:
        with torch.inference_mode(False):
            tensor = torch.full((), value, dtype=like.dtype, device="cpu")
        # One made under a fake mode or a function transform must not outlive it.
        if type(tensor) is Tensor and torch.func.debug_unwrap(tensor) is tensor:
            _CONSTANTS[value, like.dtype] = tensor
    return tensor


def mean_of(values: Tensor) -> Tensor:
    """The mean along the last axis, as (..., 1). On one signal `Tensor.mean` is slower."""
    return values.sum(-1, True) / constant(values.shape[-1] if values.ndim else 1, values)


def tanh_of(values: Tensor) -> Tensor:
    """tanh, by way of the sigmoid, which is twice as quick. It has no small digits near 0."""
    return torch.add(constant(-1, values), (values + values).sigmoid_(), alpha=2)


def silu_of(values: Tensor) -> Tensor:
    """SiLU, in place. A compiler's `exp2` is quicker than the `exp` that it would use."""
    if torch.compiler.is_compiling() and _is_cpu_inference(values):
        return values / (1 + (values * -math.log2(math.e)).exp2())
    return torch.nn.functional.silu(values, inplace=True)


class _OneDNNProduct(torch.autograd.Function):
    """Rows times a matrix that needs no gradient."""

    @staticmethod
    def forward(context: Any, rows: Tensor, matrix: Tensor) -> Tensor:
        context.matrix = matrix
        return _by_onednn(rows, matrix)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return times(gradient, context.matrix.T), None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, _: Any) -> Tensor:
        return times(tangent, context.matrix)


def _by_onednn(rows: Tensor, matrix: Tensor) -> Tensor:
    linear = torch.ops.mkldnn._linear_pointwise.default  # noqa: SLF001
    return linear(rows.detach().contiguous(), matrix.detach().T, None, "none", [], "").contiguous()


# For a compiled layer. `custom_op` would wrap each call in several more Python functions.
_OPERATIONS = torch.library.Library("vamp_torch", "FRAGMENT")
_OPERATIONS.define("onednn_product(Tensor rows, Tensor matrix) -> Tensor")
_OPERATIONS.impl("onednn_product", _by_onednn, "CPU")
_OPERATIONS.impl("onednn_product", torch.matmul, "Meta")


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Row vectors times one matrix, or times one matrix each."""
    if rows.is_complex() and not matrix.is_complex():
        return torch.complex(times(rows.real, matrix), times(rows.imag, matrix))
    if matrix.ndim == 3:
        return torch.einsum("...bi,bij->...bj", rows, matrix)
    if not torch.compiler.is_compiling():
        if _suits_onednn(rows, matrix):
            return (_OneDNNProduct.apply if has_derivatives(rows) else _by_onednn)(rows, matrix)
    elif _is_cpu_inference(rows):
        if rows.numel() > rows.shape[-1]:
            product = torch.ops.vamp_torch.onednn_product if _PREFERS_ONEDNN else torch.matmul
            return product(rows, matrix)
        rows = stored(rows)  # For one signal, the compiler's own loops beat BLAS.
        if matrix.stride(0) == 1:
            return (rows.unsqueeze(-2) * matrix.T).sum(-1)
        if len(matrix) % _STRIP == 0:
            strips = rows.unflatten(-1, (-1, _STRIP, 1)) * matrix.unflatten(0, (-1, _STRIP))
            return strips.sum(-2).sum(-2)
    return rows @ matrix


def stored(rows: Tensor) -> Tensor:
    """A strided view makes a compiler store a row, which it would compute again for each column."""
    rows = rows.clone(memory_format=torch.contiguous_format)
    return rows.as_strided(rows.shape, rows.stride())


def exact_times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`times`, with all its digits even where torch is set to round products."""
    exact = for_exact_products(rows)
    return times(rows, matrix) if exact is rows else (exact @ for_exact_products(matrix)).to(rows)


def _is_cpu_inference(rows: Tensor) -> bool:
    plain = not torch.is_grad_enabled() and not torch.compiler.is_exporting()
    return plain and rows.is_cpu and rows.dtype == torch.float32


def _suits_onednn(rows: Tensor, matrix: Tensor) -> bool:
    if not _PREFERS_ONEDNN or rows.numel() * matrix.shape[-1] < _LEAST_ONEDNN_WORK:
        return False
    if rows.numel() < 4 * rows.shape[-1] or not rows.dtype == matrix.dtype == torch.float32:
        return False
    if not (rows.is_cpu and matrix.ndim == 2 and torch.backends.mkldnn.enabled):
        return False
    if has_derivatives(matrix) or is_transformed():
        return False
    return (matrix.is_contiguous() or matrix.T.is_contiguous()) and readable(rows) is not None


def _has_bfloat16() -> bool:
    return _HAS_ONEDNN and torch.ops.mkldnn._is_mkldnn_bf16_supported()  # noqa: SLF001


def rounded_times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`times`, for real operands, in the matrix's lower precision."""
    rounded = rows.to(matrix.dtype)
    if rows.is_cpu and not fact(
        _has_bfloat16
    ):  # torch's own emulation is many times slower than this.
        return times(rounded.float(), matrix.float()).to(matrix.dtype).to(rows.dtype)
    with full_sums(rows.device):
        return times(rounded, matrix).to(rows.dtype)
