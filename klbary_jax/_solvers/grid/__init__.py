"""Finite differences in one or two dimensions."""

from .domain import Frame
from .policy import GridPolicy
from .solver import FiniteDifference

__all__ = ["FiniteDifference", "Frame", "GridPolicy"]
