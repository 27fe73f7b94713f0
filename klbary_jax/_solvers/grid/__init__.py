"""Finite differences in one or two dimensions."""

from .domain import Domain, WallAxes
from .policy import GridPolicy
from .solver import FiniteDifference

__all__ = ["Domain", "FiniteDifference", "GridPolicy", "WallAxes"]
