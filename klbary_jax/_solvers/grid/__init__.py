"""Finite differences in one or two dimensions."""

from .domain import Domain, WallAxes
from .policy import GridPolicy, HeldPolicy, RecordPolicy
from .solver import FiniteDifference

__all__ = ["Domain", "FiniteDifference", "GridPolicy", "HeldPolicy", "RecordPolicy", "WallAxes"]
