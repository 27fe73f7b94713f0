"""Combine experts' diffusion models and your own beliefs by Kullback-Leibler barycentre."""

import importlib
from types import ModuleType

from ._beliefs import Relative, Running, Terminal
from ._densities import (
    average_drift,
    disagreement,
    girsanov_log_density,
    log_density,
    posterior_weights,
    weighted_divergence,
)
from ._diagnose import diagnose
from ._named_beliefs import (
    Correlation,
    Mean,
    Probability,
    Quantile,
    Shortfall,
    TimeAverage,
    TimeBelow,
    Variance,
    Volatility,
)
from ._paths import Paths, sample
from ._polynomials import Affine, Quadratic
from ._problem import Model, Problem
from ._report import Report
from ._results import RESULTS, Interrupted, SolveError
from ._reweight import Reweighting, reweight
from ._solution import AbstractSolver, Solution
from ._solve import solve
from ._solvers.finite_difference import FiniteDifference
from ._solvers.learners import LearnDrift, LearnValue
from ._solvers.riccati import Riccati
from ._storage import load, save
from ._variations import distort, two_expert_expansion, volatility_problem

__version__ = "0.1.0"

__all__ = [
    "RESULTS",
    "AbstractSolver",
    "Affine",
    "Correlation",
    "FiniteDifference",
    "Interrupted",
    "LearnDrift",
    "LearnValue",
    "Mean",
    "Model",
    "Paths",
    "Probability",
    "Problem",
    "Quadratic",
    "Quantile",
    "Relative",
    "Report",
    "Reweighting",
    "Riccati",
    "Running",
    "Shortfall",
    "Solution",
    "SolveError",
    "Terminal",
    "TimeAverage",
    "TimeBelow",
    "Variance",
    "Volatility",
    "average_drift",
    "diagnose",
    "disagreement",
    "distort",
    "girsanov_log_density",
    "load",
    "log_density",
    "posterior_weights",
    "reweight",
    "sample",
    "save",
    "solve",
    "two_expert_expansion",
    "volatility_problem",
    "weighted_divergence",
]


def __getattr__(name: str) -> ModuleType:
    # Imported on demand, since two of them need optional packages.
    if name in ("estimate", "plot", "smiles"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
