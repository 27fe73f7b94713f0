"""Finite differences in one or two dimensions."""

from .domain import Domain, Sites, WallAxes
from .levy import BarrierPolicy, LevyPolicy
from .policy import AtomPolicy, GridPolicy, HeldPolicy, RecordPolicy
from .solver import FiniteDifference

__all__ = [
    "AtomPolicy",
    "BarrierPolicy",
    "Domain",
    "FiniteDifference",
    "GridPolicy",
    "HeldPolicy",
    "LevyPolicy",
    "RecordPolicy",
    "Sites",
    "WallAxes",
]
