"""U and V laid out for a compiled pass on a GPU, which fuses the arithmetic around each product.

Tensor cores take float16, which has the 11 bits of TF32. A value is the sum of two such parts to
22 bits, so three products of parts come within a digit of float32, at several times its speed.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.cpu import stored
from .base import Operator
from .rounded import Rounded
from .svd import Factored
from .transforms import Matrix

_LARGEST = 2.0**14  # Each row is scaled to this, so that its parts are in the range of float16.
_LEAST_ROW = 1e-30
_LONGEST_SUM = 512  # Tensor cores round towards zero, so the error of a longer sum would build up.
_SHRINKAGE = 1.05e-9  # By that rounding, for each term of a sum. The matrix makes up for it.
_MOST_ENTRIES = 2**26  # Of a factor, whose layouts take three times its own memory.


class ForOneSignal(NamedTuple):
    """The compiler's own sums are quicker than cuBLAS, if they run along memory."""

    columns: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "ForOneSignal":
        return cls(matrix.T.contiguous())

    def times(self, rows: Tensor) -> Tensor:
        return (stored(rows).unsqueeze(-2) * self.columns).sum(-1)


class InOnePart(NamedTuple):
    """As accurate as TF32. The matrix's entries are at most 1."""

    columns: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "InOnePart":
        return cls(_in_pieces(matrix.T * _LARGEST, 1)[:, 0].half().contiguous())

    def times(self, rows: Tensor) -> Tensor:
        scaled, unit = _scaled(rows)
        product = torch.mm(_in_pieces(scaled, 1)[:, 0].half(), self.columns.T, out_dtype=rows.dtype)
        return (product * unit).view(*rows.shape[:-1], -1)


class InTwoParts(NamedTuple):
    """Nearly as accurate as float32. The two small products come first in each sum."""

    columns: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "InTwoParts":
        pieces = _in_pieces(matrix.T * _LARGEST, -(-len(matrix) // _LONGEST_SUM))
        high, low = _parts(pieces, _SHRINKAGE * pieces.shape[-1])
        return cls(torch.cat([high, low, high], -1).contiguous())

    def times(self, rows: Tensor) -> Tensor:
        scaled, unit = _scaled(rows)
        high, low = _parts(_in_pieces(scaled, self.columns.shape[1]))
        left, right = (
            torch.cat([low, high, high], -1).transpose(0, 1),
            self.columns.permute(1, 2, 0),
        )
        first, *others = torch.bmm(left, right, out_dtype=rows.dtype).unbind()
        return (sum(others, first) * unit).view(*rows.shape[:-1], -1)


def _scaled(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows in range, and the factor that undoes their scaling and the matrix's."""
    rows = rows.reshape(-1, rows.shape[-1])
    largest = rows.abs().amax(-1, True).clamp_min(_LEAST_ROW)
    return rows * (_LARGEST / largest), largest / _LARGEST**2


def _in_pieces(rows: Tensor, count: int) -> Tensor:
    """Each row as so many pieces, whose length is a multiple of 8, as tensor cores want."""
    lacking = -rows.shape[-1] % (8 * count)
    return torch.unflatten(pad(rows, (0, lacking)) if lacking else rows, -1, (count, -1))


def _parts(values: Tensor, excess: float = 0) -> tuple[Tensor, Tensor]:
    # By the bits, since a compiler would drop a rounding to float16 and back.
    high = ((values.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
    return high.half(), (values - high + excess * values if excess else values - high).half()


def layout_for(operator: Operator, y: Tensor) -> Any:
    """The layout that suits a compiled pass with no gradient on these signals, or None."""
    if not (y.is_cuda and operator.dtype == torch.float32 and len(operator.shape) == 2):
        return None
    if not isinstance(operator, Factored) or isinstance(operator, Rounded):
        return None
    factors = operator.U, operator.V
    if not all(type(each) is Matrix and each.packed.numel() <= _MOST_ENTRIES for each in factors):
        return None
    if y.numel() <= y.shape[-1]:
        return ForOneSignal if y.numel() else None
    # On most other GPUs, tensor cores have too small a lead; and on none has this been timed.
    if torch.cuda.get_device_capability(y.device) != (9, 0) or torch.__version__ < "2.11":
        return None
    return InOnePart if torch.backends.cuda.matmul.fp32_precision == "tf32" else InTwoParts


def laid_out(operator: Any, layout: Any) -> dict[str, Any]:
    """The values for a view of the operator to hold."""
    matrices = {name: getattr(operator, name).packed[..., 0] for name in "UV"}
    return {name: {"laid_out": (layout.of(m.T), layout.of(m))} for name, m in matrices.items()}
