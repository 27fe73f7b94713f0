"""What users state: beliefs and their targets."""

from .belief import Arguments, Belief, Running, Terminal, map_functions
from .named import (
    Correlation,
    Mean,
    Probability,
    Quantile,
    Shortfall,
    TimeAverage,
    TimeBelow,
    Variance,
    Volatility,
    thresholds,
)
from .placing import placed
from .targets import Bounds, Relative, as_bounds, as_interval, as_uncertainty, has_relative, is_relative

__all__ = [
    "Arguments",
    "Belief",
    "Bounds",
    "Correlation",
    "Mean",
    "Probability",
    "Quantile",
    "Relative",
    "Running",
    "Shortfall",
    "Terminal",
    "TimeAverage",
    "TimeBelow",
    "Variance",
    "Volatility",
    "as_bounds",
    "as_interval",
    "as_uncertainty",
    "has_relative",
    "is_relative",
    "map_functions",
    "placed",
    "thresholds",
]
