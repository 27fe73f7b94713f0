"""Networks that learn the drift or the value function, in any dimension."""

from .model.edge_maps import fit_maps
from .model.features import Features, edges, segment_features
from .model.networks import Network
from .model.policy import LearnedPolicy, UserNetwork
from .model.profiles import Profiles
from .solver import LearnDrift, Learner, LearnValue

__all__ = [
    "Features",
    "LearnDrift",
    "LearnValue",
    "LearnedPolicy",
    "Learner",
    "Network",
    "Profiles",
    "UserNetwork",
    "edges",
    "fit_maps",
    "segment_features",
]
