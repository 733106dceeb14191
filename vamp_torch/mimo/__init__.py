"""Soft MIMO detection: the detector, its constellations and its graph network."""

from .detector import MIMODetector

__all__ = ["MIMODetector"]
