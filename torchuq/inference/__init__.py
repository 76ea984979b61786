"""What tests say about a distribution: fusion with a simulation, confidence bands and basis values."""

from torchuq.inference.bands import Band, confidence_band
from torchuq.inference.fusion import Fusion, fuse
from torchuq.inference.tolerance import BasisValue, basis_value

__all__ = ["fuse", "Fusion", "confidence_band", "Band", "basis_value", "BasisValue"]
