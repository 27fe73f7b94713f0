"""Models that are Gaussian, in the state or in its logarithms: proving that, and their exact laws between two times."""

from .charts import Chart, across_charts, fitted_chart, within_chart
from .kernels import (
    Coefficients,
    Composition,
    Kernel,
    QuadraticForm,
    composed,
    composed_if_finite,
    constant_kernels,
    identity_kernel,
    marked_if_infinite,
    tilted,
    tilted_with_shrinkage,
    time_constants_in,
)
from .linear_models import LinearModel, expanded
from .linearity import Linearity, depends_on_time, linearity_holds, linearity_of
from .steps import breakpoints, cell_borders, cells_for, gauss_points, in_halves, kernels_to_ends, step_kernels

__all__ = [
    "Chart",
    "Coefficients",
    "Composition",
    "Kernel",
    "LinearModel",
    "Linearity",
    "QuadraticForm",
    "across_charts",
    "breakpoints",
    "cell_borders",
    "cells_for",
    "composed",
    "composed_if_finite",
    "constant_kernels",
    "depends_on_time",
    "expanded",
    "fitted_chart",
    "gauss_points",
    "identity_kernel",
    "in_halves",
    "kernels_to_ends",
    "linearity_holds",
    "linearity_of",
    "marked_if_infinite",
    "step_kernels",
    "tilted",
    "tilted_with_shrinkage",
    "time_constants_in",
    "within_chart",
]
