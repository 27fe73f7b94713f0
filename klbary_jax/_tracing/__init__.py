"""Reading users' functions: freezing them as values, and finding their degree and their switches."""

from .affine_parts import combinations
from .closures import warn_of_loop_variables
from .derivatives import slopes_optional
from .frozen import Frozen, Recording, freeze, is_value, replayed
from .indices import check_indices
from .jaxprs import STATE, TIME
from .lapack import without_lapack
from .structure import Structure, is_polynomial_in_logs, structure_of, varies_smoothly
from .switches import Switch, kinds, levels, read_switches, signature

__all__ = [
    "Frozen",
    "Recording",
    "STATE",
    "Structure",
    "Switch",
    "TIME",
    "check_indices",
    "combinations",
    "freeze",
    "is_polynomial_in_logs",
    "is_value",
    "kinds",
    "levels",
    "read_switches",
    "replayed",
    "signature",
    "slopes_optional",
    "structure_of",
    "varies_smoothly",
    "warn_of_loop_variables",
    "without_lapack",
]
