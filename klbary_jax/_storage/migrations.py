"""Bringing format 1 up to date."""

from typing import Any

import jax
import numpy as np

from .._base import replace
from .._solvers import GridPolicy, Network, RiccatiPolicy, segment_features


def without_instants(policy: Any, segments: int) -> Any:
    """Format 1 kept dates that differ only by rounding apart, with a segment of no length between them."""
    remaining = np.asarray((policy.curve if isinstance(policy, RiccatiPolicy) else policy).remaining)
    if len(remaining) == segments:
        return policy
    kept = np.sort(np.argsort(-remaining.max(axis=1), kind="stable")[:segments])
    if isinstance(policy, RiccatiPolicy):
        return replace(policy, curve=jax.tree.map(lambda table: table[kept], policy.curve))
    if isinstance(policy, GridPolicy):
        return replace(
            policy, remaining=policy.remaining[kept], table=policy.table[kept], log_scale=policy.log_scale[kept]
        )
    network = policy.network
    if isinstance(network, Network):
        network = network.without_times(segment_features(np.setdiff1d(np.arange(len(remaining)), kept)))
    return replace(policy, network=network, remaining=policy.remaining[kept], time_offset=policy.time_offset[kept])
