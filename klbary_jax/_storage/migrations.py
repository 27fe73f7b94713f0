"""Bringing older files up to date."""

from typing import Any

import jax
import numpy as np

from .._base import replace
from .._beliefs import Belief, Distribution, Quantile, Volatility
from .._jumps import with_coarse_sizes
from .._problem import Problem
from .._solvers import GridPolicy, Network, RiccatiPolicy, segment_features


def with_former_rows(problem: Problem) -> Problem:
    """Some files were solved with no rows for a law's small atoms, with a soft volatility as a soft variance, or
    with a value equal to a quantile's `at_least` counted as below it."""

    def former(belief: Belief) -> Belief:
        if isinstance(belief, Volatility):
            return replace(belief, free=tuple(name for name in belief.free if name != "around"), around=None)
        if isinstance(belief, Quantile):
            return replace(belief, strict=False)
        return belief.without_small_atoms() if isinstance(belief, Distribution) else belief

    return replace(problem, beliefs=tuple(map(former, problem.beliefs)))


def with_former_sizes(problem: Problem) -> Problem:
    """Some files were solved with cells of jump sizes that span the gaps in their laws."""
    return replace(problem, jumps=tuple(map(with_coarse_sizes, problem.jumps)))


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
