"""Affine experts and quadratic beliefs, exactly, in any dimension."""

from .equations import Form
from .odes import Curve
from .policy import RiccatiPolicy
from .solver import Riccati

__all__ = ["Curve", "Form", "Riccati", "RiccatiPolicy"]
