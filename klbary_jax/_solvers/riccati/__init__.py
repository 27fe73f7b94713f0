"""Affine experts and quadratic beliefs, exactly, in any dimension."""

from .equations import QuadraticForm
from .odes import HermiteInterpolant
from .policy import RiccatiPolicy
from .solver import Riccati

__all__ = ["HermiteInterpolant", "QuadraticForm", "Riccati", "RiccatiPolicy"]
