"""Finite differences in one or two dimensions."""

from .domain import Domain, Sites, WallAxes
from .policy import AtomPolicy, GridPolicy, HeldPolicy, RecordPolicy
from .solver import FiniteDifference

__all__ = ["AtomPolicy", "Domain", "FiniteDifference", "GridPolicy", "HeldPolicy", "RecordPolicy", "Sites", "WallAxes"]
