"""What users do with a solution: sample it, take densities, check it; and reweight and compare scenarios."""

from .comparison import Comparison, compare
from .densities import (
    average_drift,
    disagreement,
    girsanov_log_density,
    log_density,
    posterior_weights,
    weighted_divergence,
)
from .diagnosis import diagnose
from .paths import Paths, axis_of, columns_of
from .plain import survives_simulation, weighted_paths
from .quantities import on_paths
from .report import Report
from .reweighting import Reweighting, kept_by, reweight
from .sampling import compared_models, sample

__all__ = [
    "Comparison",
    "Paths",
    "Report",
    "Reweighting",
    "average_drift",
    "axis_of",
    "columns_of",
    "compare",
    "compared_models",
    "diagnose",
    "disagreement",
    "girsanov_log_density",
    "kept_by",
    "log_density",
    "on_paths",
    "posterior_weights",
    "reweight",
    "sample",
    "survives_simulation",
    "weighted_divergence",
    "weighted_paths",
]
