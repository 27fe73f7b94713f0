"""The convex dual that gives the multipliers, and `reweight`, which is that dual on a sample."""

from . import newton
from .curvature import deviations, find_conflict
from .newton import Cumulants, DualSolution
from .reweighting import Reweighting, reweight
from .tilting import sample_cumulants, tilt

__all__ = [
    "Cumulants",
    "DualSolution",
    "Reweighting",
    "deviations",
    "find_conflict",
    "newton",
    "reweight",
    "sample_cumulants",
    "tilt",
]
