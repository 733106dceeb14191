"""The thin SVD of a matrix, by the quickest way that is exact enough."""

import torch
from torch import Tensor

from ..support.checks import real_dtype
from ..support.floats import doubled, own_precision
from ..support.readback import holds

# Through the Gram matrix, the larger factor is orthonormal only to κ² · 1e-16. These limits on κ
# keep that below the rounding of float32, and below 1e-11 in float64.
_MOST_CONDITION = {torch.float32: 1e4, torch.float64: 300.0}
_MILD_CONDITION = 4.0  # Up to this, A V / s loses no digit in the precision of A itself.


def thin_svd(matrix: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V, exact to the rounding of `dtype`. Values of s that are rounding are 0."""
    if matrix.shape[-2] < matrix.shape[-1]:
        V, s, U = thin_svd(matrix.mH, dtype)
        return U.resolve_conj(), s, V.resolve_conj()
    given = matrix.cpu() if matrix.device.type == "mps" else matrix
    matrix = doubled(given)
    gram = _lower_gram(matrix)
    size = gram.diagonal(dim1=-2, dim2=-1).real.amax(-1)
    if holds((size > 1e-60) & (size < 1e60)):
        squares, V = (each.flip(-1) for each in torch.linalg.eigh(gram))
        if holds(squares[..., -1] * _MOST_CONDITION[real_dtype(dtype)] ** 2 > squares[..., 0]):
            s = squares.sqrt()
            # A product in float32 may be rounded to TF32, so this is for the CPU alone.
            is_mild = given.is_cpu and holds(s[..., 0] < _MILD_CONDITION * s[..., -1])
            factors = given if is_mild and given.dtype == dtype else matrix
            with own_precision(given.device):
                return factors @ (V / s.unsqueeze(-2)).to(factors.dtype), s, V
    U, s, Vh = torch.linalg.svd(matrix, full_matrices=False)
    return U, s * (s > s[..., :1] * matrix.shape[-2] * torch.finfo(s.dtype).eps), Vh.mH


def _lower_gram(matrix: Tensor) -> Tensor:
    """Aᴴ A on and below its diagonal, which is all that `eigh` reads."""
    size = matrix.shape[-1]
    gram, strip = matrix.new_zeros(*matrix.shape[:-2], size, size), max(128, size // 8)
    for start in range(0, size, strip):
        end = start + strip
        gram[..., start:end, :end] = matrix[..., start:end].mH @ matrix[..., :end]
    return gram
