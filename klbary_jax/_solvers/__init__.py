"""Three families of solver, which share only a change of variable, and cutting and reading tables."""

from .base import AbstractSolver, Request, Stopped, refined, refusal, run_solver
from .grid import AtomPolicy, Domain, FiniteDifference, GridPolicy, HeldPolicy, RecordPolicy, Sites, WallAxes
from .neural import (
    Features,
    LearnDrift,
    LearnedPolicy,
    Learner,
    LearnValue,
    Network,
    Profiles,
    UserNetwork,
    edges,
    fit_maps,
    segment_features,
)
from .riccati import Frame, HermiteInterpolant, Outlook, ProjectedPolicy, QuadraticForm, Riccati, RiccatiPolicy
from .transform import LogTransform

__all__ = [
    "AbstractSolver",
    "AtomPolicy",
    "Request",
    "Sites",
    "Stopped",
    "refined",
    "refusal",
    "run_solver",
    "Domain",
    "Features",
    "FiniteDifference",
    "Frame",
    "GridPolicy",
    "HeldPolicy",
    "HermiteInterpolant",
    "LearnDrift",
    "LearnValue",
    "LearnedPolicy",
    "Learner",
    "LogTransform",
    "Network",
    "Outlook",
    "Profiles",
    "ProjectedPolicy",
    "QuadraticForm",
    "RecordPolicy",
    "Riccati",
    "RiccatiPolicy",
    "UserNetwork",
    "WallAxes",
    "edges",
    "fit_maps",
    "segment_features",
]
