"""Three families of solver, which share only the change of variable in `transform`."""

from .grid import Domain, FiniteDifference, GridPolicy
from .neural import (
    Features,
    LearnDrift,
    LearnedPolicy,
    Learner,
    LearnValue,
    Network,
    UserNetwork,
    edges,
    fit_maps,
    segment_features,
)
from .riccati import Curve, Form, Riccati, RiccatiPolicy
from .transform import LogTransform

__all__ = [
    "Curve",
    "Domain",
    "Features",
    "FiniteDifference",
    "Form",
    "GridPolicy",
    "LearnDrift",
    "LearnValue",
    "LearnedPolicy",
    "Learner",
    "LogTransform",
    "Network",
    "Riccati",
    "RiccatiPolicy",
    "UserNetwork",
    "edges",
    "fit_maps",
    "segment_features",
]
