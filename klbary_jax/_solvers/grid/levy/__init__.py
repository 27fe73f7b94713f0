"""A scalar state with independent increments, whose law between two dates is known without time steps."""

from .policy import BarrierPolicy, LevyPolicy
from .scope import as_independent
from .solver import Options, solve

__all__ = ["BarrierPolicy", "LevyPolicy", "Options", "as_independent", "solve"]
