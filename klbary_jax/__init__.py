"""Combine experts' diffusion models and your own beliefs by Kullback-Leibler barycentre."""

import importlib
from types import ModuleType

from ._base import RESULTS, AccuracyWarning, Interrupted, SolveError
from ._beliefs import (
    Correlation,
    Distribution,
    Histogram,
    Kurtosis,
    Mean,
    MeanPath,
    Probability,
    Quantile,
    Relative,
    Running,
    Shortfall,
    Skewness,
    Terminal,
    TimeAverage,
    TimeBelow,
    Variance,
    Volatility,
)
from ._jumps import Jumps
from ._problem import Affine, Model, Problem, Quadratic, Solution
from ._scenarios import (
    Comparison,
    Paths,
    Report,
    Reweighting,
    average_drift,
    compare,
    diagnose,
    disagreement,
    girsanov_log_density,
    log_density,
    posterior_weights,
    reweight,
    sample,
    weighted_divergence,
)
from ._solve import Attribution, attribute, solve
from ._solvers import AbstractSolver, FiniteDifference, LearnDrift, LearnValue, MonteCarlo, Riccati
from ._statistics import At, Drawdown, Integral, Maximum, Minimum
from ._storage import load, save
from ._variations import distort, two_expert_expansion, volatility_problem

__version__ = "0.1.0"

__all__ = [
    "RESULTS",
    "AbstractSolver",
    "AccuracyWarning",
    "Affine",
    "At",
    "Attribution",
    "Comparison",
    "Correlation",
    "Distribution",
    "Drawdown",
    "FiniteDifference",
    "Histogram",
    "Integral",
    "Interrupted",
    "Jumps",
    "Kurtosis",
    "LearnDrift",
    "LearnValue",
    "Maximum",
    "Mean",
    "MeanPath",
    "Minimum",
    "Model",
    "MonteCarlo",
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
    "Skewness",
    "Solution",
    "SolveError",
    "Terminal",
    "TimeAverage",
    "TimeBelow",
    "Variance",
    "Volatility",
    "attribute",
    "average_drift",
    "compare",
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
    if name in ("estimate", "models", "plot", "smiles"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
