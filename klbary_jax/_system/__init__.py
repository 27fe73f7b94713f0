"""A problem as flat arrays and a few small parts, and the form of a solver's answer."""

from .answer import STATED_ERRORS, Answer, Control, Curvature, Figures, History, Optimum, Policy, Steering
from .boundary import Boundary, Roots, Walls
from .box import Box, as_bounds, as_names, coordinate_label
from .drifts import OtherDrift, checked_drift
from .dynamics import Dynamics
from .rank import sigma_at_start
from .rows import Details, Layout, Rows, Terms
from .sigma import Sigma, drift_rounding
from .singular import Limits, limits, step_cost_rate, step_varsigma
from .system import Statement, Survey, System, assemble, assemble_dynamics, outline, take_survey
from .timeline import Clock, Timeline, nudge

__all__ = [
    "STATED_ERRORS",
    "Answer",
    "Boundary",
    "Box",
    "Clock",
    "Control",
    "Curvature",
    "Details",
    "Dynamics",
    "Figures",
    "History",
    "Layout",
    "Limits",
    "Optimum",
    "OtherDrift",
    "Policy",
    "Roots",
    "Rows",
    "Sigma",
    "Statement",
    "Steering",
    "Survey",
    "System",
    "Terms",
    "Timeline",
    "Walls",
    "as_bounds",
    "as_names",
    "assemble",
    "assemble_dynamics",
    "checked_drift",
    "coordinate_label",
    "drift_rounding",
    "limits",
    "nudge",
    "outline",
    "sigma_at_start",
    "step_cost_rate",
    "step_varsigma",
    "take_survey",
]
