"""The likelihood of an observed path under each expert, from the true law of each gap between two observations."""

from .evidence import drifts_log_ratio, exact_log_survival, experts_log_ratio, posterior

__all__ = ["drifts_log_ratio", "exact_log_survival", "experts_log_ratio", "posterior"]
