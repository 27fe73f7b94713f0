"""What users state: beliefs, their targets, and the path statistics that they may be about."""

from .belief import Arguments, Belief, Running, Terminal, as_plain, map_functions
from .laws import Distribution, Histogram
from .memory import Memory, bridge_span
from .named import Mean, Probability, Quantile, TimeAverage, TimeBelow
from .path_statistics import Drawdown, Integral, Maximum, Minimum, Statistic
from .pinned import Pinned, Shortfall, Variance, Volatility, free_values
from .placing import is_same, named_in_errors, placed, with_slots
from .rows import all_bounds, belief_label, belief_notes, row_labels
from .standardised import Correlation, Kurtosis, Skewness
from .targets import Bounds, Relative, as_bounds, as_interval, as_uncertainty, has_relative, is_relative, joined

__all__ = [
    "Arguments",
    "Belief",
    "Bounds",
    "Correlation",
    "Distribution",
    "Drawdown",
    "Histogram",
    "Integral",
    "Kurtosis",
    "Maximum",
    "Mean",
    "Memory",
    "Minimum",
    "Pinned",
    "Probability",
    "Quantile",
    "Relative",
    "Running",
    "Shortfall",
    "Skewness",
    "Statistic",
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
    "belief_label",
    "belief_notes",
    "bridge_span",
    "free_values",
    "has_relative",
    "is_relative",
    "is_same",
    "joined",
    "map_functions",
    "named_in_errors",
    "placed",
    "row_labels",
    "with_slots",
]
