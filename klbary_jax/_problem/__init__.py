"""A problem as a value and as flat arrays, and the form that solvers and their solutions take."""

from . import constraints, dynamics
from .box import Box, coordinate_label
from .breaks import nudge
from .clock import Clock, borders, clock_at, room_for_breaks, segment_lengths, within
from .constraints import Details, check_range
from .dynamics import flat_drift
from .lifting import checked_drift
from .polynomials import Affine, Quadratic
from .precision import COARSEST_STATE, state_rounding, with_unseen_errors
from .problem import (
    Drift,
    Model,
    Problem,
    box_of,
    breaks_of,
    is_bounded,
    is_degenerate,
    lifted,
    memory_of,
    recorded,
    surveyed,
    walls_of,
    without_breaks,
)
from .remembering import dynamics_of, forgetful, frozen_drift, has_extremes, remembers
from .sigma import Sigma
from .singular import (
    Roots,
    contested_walls,
    control_point,
    limits,
    off_roots,
    onto_roots,
    rate_point,
    root_walls,
    step_varsigma,
)
from .solution import (
    Control,
    Curvature,
    History,
    Internals,
    Policy,
    Solution,
    Steering,
    control_of,
    for_paths,
    internals,
    with_internals,
    without_history,
)
from .solver import AbstractSolver, Request, refined, refusal, run_solver
from .walls import Walls

__all__ = [
    "AbstractSolver",
    "Affine",
    "Box",
    "COARSEST_STATE",
    "Clock",
    "Control",
    "Curvature",
    "Details",
    "Drift",
    "History",
    "Internals",
    "Model",
    "Policy",
    "Problem",
    "Quadratic",
    "Request",
    "Roots",
    "Sigma",
    "Solution",
    "Steering",
    "Walls",
    "borders",
    "box_of",
    "breaks_of",
    "check_range",
    "checked_drift",
    "clock_at",
    "constraints",
    "contested_walls",
    "control_of",
    "control_point",
    "coordinate_label",
    "dynamics",
    "dynamics_of",
    "flat_drift",
    "for_paths",
    "forgetful",
    "frozen_drift",
    "has_extremes",
    "internals",
    "is_bounded",
    "is_degenerate",
    "lifted",
    "limits",
    "memory_of",
    "nudge",
    "off_roots",
    "onto_roots",
    "rate_point",
    "recorded",
    "refined",
    "refusal",
    "remembers",
    "room_for_breaks",
    "root_walls",
    "run_solver",
    "segment_lengths",
    "state_rounding",
    "step_varsigma",
    "surveyed",
    "walls_of",
    "with_internals",
    "with_unseen_errors",
    "within",
    "without_breaks",
    "without_history",
]
