"""Running models, and the analyses that need nothing but samples."""

from torchuq.simulation.propagation import Propagation, propagate
from torchuq.simulation.sensitivity import SobolIndices
from torchuq.simulation.simulator import Simulator

__all__ = ["Simulator", "propagate", "Propagation", "SobolIndices"]
