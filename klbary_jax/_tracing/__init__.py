"""Reading users' functions: freezing them as values, and finding their degree and their switches."""

from .closures import warn_of_loop_variables
from .frozen import Frozen, Recording, freeze, is_value, replayed
from .indices import check_indices
from .jaxprs import STATE, TIME
from .structure import shape_of, without_lapack
from .switches import Switch, kinds, levels, read_switches, signature

__all__ = [
    "Frozen",
    "Recording",
    "STATE",
    "Switch",
    "TIME",
    "check_indices",
    "freeze",
    "is_value",
    "kinds",
    "levels",
    "read_switches",
    "replayed",
    "shape_of",
    "signature",
    "warn_of_loop_variables",
    "without_lapack",
]
