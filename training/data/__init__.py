"""The data that `vamp fit` trains on: a matrix, signals, and a sensor between them."""

from .images import Images
from .matrices import CorrelatedMatrix, FastMatrix, MatrixFile, MatrixSource, RandomMatrix
from .module import MeasurementData
from .radio import Pilots, RadioChannels
from .sensor import Sensor
from .signals import BlockSparse, SignalFiles, SignalSource, SparseSignals

__all__ = [
    "BlockSparse",
    "CorrelatedMatrix",
    "FastMatrix",
    "Images",
    "MatrixFile",
    "MatrixSource",
    "MeasurementData",
    "Pilots",
    "RadioChannels",
    "RandomMatrix",
    "Sensor",
    "SignalFiles",
    "SignalSource",
    "SparseSignals",
]
