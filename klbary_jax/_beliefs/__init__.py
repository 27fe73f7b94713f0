"""What users state: beliefs, their targets, and the rows that they become."""

from .belief import Arguments, Belief, Running, Terminal, as_plain, map_functions
from .conditional import Conditional, flag_empty
from .laws import Distribution, Histogram
from .mean_path import MeanPath
from .named import TIE_ROUNDING, Mean, OfTail, Probability, Quantile, TimeAverage, TimeBelow
from .pinned import Pinned, Shortfall, Variance, Volatility, free_values
from .placing import as_beliefs, memory_for, named_in_errors, placed, with_slots, with_their_dates
from .rows import all_bounds, belief_label, belief_notes, check_range, row_labels
from .standardised import Correlation, Kurtosis, Skewness
from .targets import (
    Baseline,
    Bounds,
    Relative,
    as_bounds,
    as_interval,
    as_uncertainty,
    has_relative,
    is_relative,
    joined,
)

__all__ = [
    "Arguments",
    "Baseline",
    "Belief",
    "Bounds",
    "Conditional",
    "Correlation",
    "Distribution",
    "Histogram",
    "Kurtosis",
    "Mean",
    "MeanPath",
    "OfTail",
    "Pinned",
    "Probability",
    "Quantile",
    "Relative",
    "Running",
    "Shortfall",
    "Skewness",
    "TIE_ROUNDING",
    "Terminal",
    "TimeAverage",
    "TimeBelow",
    "Variance",
    "Volatility",
    "all_bounds",
    "as_bounds",
    "as_interval",
    "as_plain",
    "as_uncertainty",
    "as_beliefs",
    "belief_label",
    "belief_notes",
    "check_range",
    "flag_empty",
    "free_values",
    "has_relative",
    "is_relative",
    "memory_for",
    "joined",
    "map_functions",
    "named_in_errors",
    "placed",
    "row_labels",
    "with_slots",
    "with_their_dates",
]
