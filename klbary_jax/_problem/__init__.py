"""A problem as a value and as flat arrays, and the form that solvers and their solutions take."""

from . import constraints, dynamics
from .breaks import nudge
from .clock import Clock, borders, clock_at, room_for_breaks, segment_lengths, within
from .constraints import Details, check_range
from .dynamics import flat_drift
from .polynomials import Affine, Quadratic
from .precision import COARSEST_STATE, state_rounding, with_unseen_errors
from .problem import Drift, Model, Problem, breaks_of, checked_drift, frozen_drift, recorded, with_breaks
from .solution import Control, History, Policy, Solution, control_of, lean
from .solver import AbstractSolver, Request

__all__ = [
    "AbstractSolver",
    "Affine",
    "COARSEST_STATE",
    "Clock",
    "Control",
    "Details",
    "Drift",
    "History",
    "Model",
    "Policy",
    "Problem",
    "Quadratic",
    "Request",
    "Solution",
    "borders",
    "breaks_of",
    "check_range",
    "checked_drift",
    "clock_at",
    "constraints",
    "control_of",
    "dynamics",
    "flat_drift",
    "frozen_drift",
    "lean",
    "nudge",
    "recorded",
    "room_for_breaks",
    "segment_lengths",
    "state_rounding",
    "with_breaks",
    "with_unseen_errors",
    "within",
]
