"""What users state and get back, and the way between that and a `System`."""

from .building import (
    as_point,
    as_solved,
    bare_dynamics,
    build,
    by_coordinate,
    labels,
    model_drift,
    model_problem,
    other_drift,
)
from .polynomials import Affine, Quadratic
from .problem import Drift, Model, Problem, statement, time_axis, times_in, with_beliefs
from .solution import Anchors, Internals, Solution, internals, optimum, to_solution, with_internals

__all__ = [
    "Affine",
    "Anchors",
    "Drift",
    "Internals",
    "Model",
    "Problem",
    "Quadratic",
    "Solution",
    "as_point",
    "as_solved",
    "bare_dynamics",
    "build",
    "by_coordinate",
    "internals",
    "labels",
    "model_drift",
    "model_problem",
    "optimum",
    "other_drift",
    "statement",
    "time_axis",
    "times_in",
    "with_beliefs",
    "to_solution",
    "with_internals",
]
