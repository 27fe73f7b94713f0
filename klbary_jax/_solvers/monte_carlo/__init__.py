"""The paper's Algorithm 1 for any problem: weights on simulated paths, with no drift."""

from .policy import NoDrift
from .solver import MonteCarlo

__all__ = ["MonteCarlo", "NoDrift"]
