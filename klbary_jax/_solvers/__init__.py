"""Three families of solver, which share only the change of variable in `transform`."""

from .grid import FiniteDifference, Frame, GridPolicy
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
from .transform import Warp

__all__ = [
    "Curve",
    "Features",
    "FiniteDifference",
    "Form",
    "Frame",
    "GridPolicy",
    "LearnDrift",
    "LearnValue",
    "LearnedPolicy",
    "Learner",
    "Network",
    "Riccati",
    "RiccatiPolicy",
    "UserNetwork",
    "Warp",
    "edges",
    "fit_maps",
    "segment_features",
]
