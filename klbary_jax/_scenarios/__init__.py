"""What users do with a solution: sample it, take densities, and check it."""

from .densities import (
    average_drift,
    disagreement,
    girsanov_log_density,
    log_density,
    posterior_weights,
    weighted_divergence,
)
from .diagnosis import diagnose
from .paths import Paths
from .report import Report
from .sampling import compared_models, sample

__all__ = [
    "Paths",
    "Report",
    "average_drift",
    "compared_models",
    "diagnose",
    "disagreement",
    "girsanov_log_density",
    "log_density",
    "posterior_weights",
    "sample",
    "weighted_divergence",
]
