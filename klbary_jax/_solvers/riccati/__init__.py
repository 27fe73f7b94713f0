"""Affine experts, with beliefs that are quadratic or see few combinations of the state, in any dimension."""

from .chain import Transition
from .curves import HermiteInterpolant
from .policy import KernelPolicy, RiccatiPolicy, as_curve
from .projected_policy import ProjectedPolicy
from .quadrature import Frame
from .solver import Riccati
from .tables import Cells

__all__ = [
    "Cells",
    "Frame",
    "HermiteInterpolant",
    "KernelPolicy",
    "ProjectedPolicy",
    "Riccati",
    "RiccatiPolicy",
    "Transition",
    "as_curve",
]
