"""Path statistics: what each computes, the memory that carries them, and their values between two times."""

from .bridges import after_step, bridged, range_seen, span_of_step, tamed, too_far_apart
from .kinds import At, Drawdown, Integral, Maximum, Minimum, Statistic, index_of
from .memory import Memory, is_same

__all__ = [
    "At",
    "Drawdown",
    "Integral",
    "Maximum",
    "Memory",
    "Minimum",
    "Statistic",
    "after_step",
    "bridged",
    "index_of",
    "is_same",
    "range_seen",
    "span_of_step",
    "tamed",
    "too_far_apart",
]
