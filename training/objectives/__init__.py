"""What a run can lower. The first objective that suits a batch is the one that takes it."""

from .base import Objective
from .denoising import Denoising, ErrorAndDenoising
from .error import ErrorAgainstX
from .prediction import HeldOutPrediction

OBJECTIVES: tuple[type[Objective], ...] = (
    Denoising,
    ErrorAndDenoising,
    ErrorAgainstX,
    HeldOutPrediction,
)

__all__ = ["OBJECTIVES", "Objective"]
