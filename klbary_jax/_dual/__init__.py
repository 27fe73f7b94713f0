"""The convex dual that gives the multipliers: for any model, on a sample, and around values that beliefs leave free."""

from . import newton
from .cumulants import sample_cumulants
from .curvature import deviations, find_conflict
from .newton import Cumulants, DualSolution
from .pins import Trial, find_pins, guessed, has_free, nudged, unsettled
from .scenario_table import conditioned, restored, unmasked
from .ties import binding_rows, notes_on_gaps
from .tilting import Tilted, tilt
from .views import Sampled, as_trial, pins_on, row_counts, settled_on, tilt_to

__all__ = [
    "Cumulants",
    "DualSolution",
    "Sampled",
    "Tilted",
    "Trial",
    "as_trial",
    "binding_rows",
    "conditioned",
    "deviations",
    "find_conflict",
    "find_pins",
    "guessed",
    "has_free",
    "newton",
    "notes_on_gaps",
    "nudged",
    "pins_on",
    "restored",
    "row_counts",
    "sample_cumulants",
    "settled_on",
    "tilt",
    "tilt_to",
    "unmasked",
    "unsettled",
]
