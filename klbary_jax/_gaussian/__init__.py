"""Models that are Gaussian, in the state or in its logarithms: proving that, and their exact laws between two times."""

from .kernels import Coefficients, Kernel, QuadraticForm, composed, constant_kernels, identity_kernel, tilted
from .linear_models import LinearModel, expanded
from .linearity import Linearity, depends_on_time, linearity_holds, linearity_of
from .steps import cells_for, step_kernels

__all__ = [
    "Coefficients",
    "Kernel",
    "LinearModel",
    "Linearity",
    "QuadraticForm",
    "cells_for",
    "composed",
    "constant_kernels",
    "depends_on_time",
    "expanded",
    "identity_kernel",
    "linearity_holds",
    "linearity_of",
    "step_kernels",
    "tilted",
]
