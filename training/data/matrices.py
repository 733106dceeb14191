"""Where the matrix comes from."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.tensors import read_operator
from vamp_torch.support.random import haar

from .draws import Setting, pick


class MatrixSource:
    """Where `MeasurementData` gets A. A subclass defines `draw(generator) -> Operator`.

    Examples:
        >>> class Identity(data.MatrixSource):
        ...     def draw(self, generator):
        ...         return vt.Dense(torch.eye(32))
        >>> data.MeasurementData(Identity()).operator.shape
        (32, 32)
    """

    def draw(self, generator: torch.Generator) -> vt.Operator:
        raise NotImplementedError


class GivenMatrix(MatrixSource):
    """A matrix in memory: anything that a network takes as its operator."""

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, Tensor):
            matrix = matrix.detach().cpu()
        # A network wraps it as it will be run, and refuses what is no matrix.
        self.operator = vt.VAMP(matrix, vt.Gaussian(), 1.0, 1).operator
        if len(self.operator.shape) != 2:
            raise ValueError(f"Training needs one matrix, but A has shape {self.operator.shape}.")
        if self.operator.device.type != "cpu":  # Batches are drawn on the CPU.
            self.operator = _on_the_cpu(self.operator)

    def draw(self, generator: torch.Generator) -> vt.Operator:
        return self.operator

    def __repr__(self) -> str:
        return "GivenMatrix()"


@dataclass
class _Carried:
    """A user's function whose own tensors stay on one device, for input from any device."""

    function: Callable[[Tensor], Tensor]
    device: torch.device

    def __call__(self, values: Tensor) -> Tensor:
        result = self.function(values.to(self.device))
        return result.cpu() if values.is_cpu else result.to(values.device)


def _on_the_cpu(operator: vt.Operator) -> vt.Operator:
    copied = copy.deepcopy(operator)
    for module in copied.modules():
        for name in {"apply_forward", "apply_adjoint"} & vars(module).keys():
            setattr(module, name, _Carried(getattr(module, name), operator.device))
    return copied.cpu()


@dataclass
class RandomMatrix(MatrixSource):
    """The paper's rotationally invariant matrix, as `vamp_torch.random_matrix` draws it.

    Args:
        rows: M.
        columns: N.
        condition: The condition number, or a range [low, high] to draw it from.

    Examples:
        >>> data.RandomMatrix(64, 16, condition=10).draw(torch.Generator()).shape
        (64, 16)
    """

    rows: int = 2048
    columns: int = 512
    condition: Setting = 1.0

    def draw(self, generator: torch.Generator) -> vt.Operator:
        condition = pick(self.condition, generator, geometric=True)
        s = vt.geometric_spectrum(self.rows, self.columns, condition)
        U, V = (
            haar((size, len(s)), generator, torch.float32) for size in (self.rows, self.columns)
        )
        return vt.SVDOperator(U, s, V)


@dataclass
class CorrelatedMatrix(MatrixSource):
    """Gaussian columns that are correlated, off centre and unequal in norm; ‖A‖² = N.

    Args:
        rows: M.
        columns: N.
        correlation: ρ, where columns i and j have the correlation ρ^|i - j|.
        mean: That of an entry, in standard deviations.
        spread: The ratio of the largest column scale to the smallest.

    Examples:
        >>> data.CorrelatedMatrix(64, 16).draw(torch.Generator()).shape
        (64, 16)
    """

    rows: int = 1024
    columns: int = 256
    correlation: float = 0.8
    mean: float = 0.5
    spread: float = 10.0

    def draw(self, generator: torch.Generator) -> vt.Operator:
        if not (abs(self.correlation) < 1 and self.spread >= 1):
            raise ValueError("CorrelatedMatrix needs |correlation| < 1 and spread ≥ 1.")
        index = torch.arange(self.columns)
        covariance = self.correlation ** (index - index[:, None]).abs().double()
        noise = torch.randn(self.rows, self.columns, generator=generator, dtype=torch.float64)
        scales = self.spread ** torch.rand(self.columns, generator=generator)
        matrix = (noise @ torch.linalg.cholesky(covariance).T + self.mean) * scales
        return vt.Dense(matrix * self.columns**0.5 / matrix.norm(), dtype=torch.float32)


@dataclass
class FastMatrix(MatrixSource):
    """A randomised transform: `vamp_torch.RandomDCT` or `vamp_torch.RandomHadamard`.

    Args:
        rows: M.
        columns: N.
        transform: Which of the two.

    Examples:
        >>> data.FastMatrix(64, 16, "hadamard").draw(torch.Generator()).shape
        (64, 16)
    """

    rows: int
    columns: int
    transform: Literal["dct", "hadamard"] = "dct"

    def draw(self, generator: torch.Generator) -> vt.Operator:
        kind = vt.RandomDCT if self.transform == "dct" else vt.RandomHadamard
        return kind(self.rows, self.columns, generator=generator)


@dataclass
class MatrixFile(MatrixSource):
    """Your own matrix, (M, N), in any format that `vamp recover` reads.

    Args:
        path: The file, or `file:name` for a variable in it.

    Examples:
        >>> torch.save(torch.randn(6, 4), "A.pt")
        >>> data.MatrixFile("A.pt").draw(torch.Generator()).shape
        (6, 4)
    """

    path: str

    def draw(self, generator: torch.Generator) -> vt.Operator:
        return read_operator(self.path, torch.float32)
