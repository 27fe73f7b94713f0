"""Matching a saved network's edge inputs to the problem as it is now written."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import compiled, replace
from .._solvers import Features, LearnedPolicy, edges, fit_maps
from .._system import System
from . import fingerprint


@compiled
def edges_at(system: System, features: Features | None, ts: Array, xs: Array) -> dict[str, Array]:
    """The edges that a network sees, or all of the problem's."""
    read = (lambda t, x: edges(system, t, x, None)) if features is None else functools.partial(features.edges, system)
    _, running, segment = read(ts[0], xs[0])
    return {"values": jax.vmap(lambda t, x: read(t, x)[0])(ts, xs), "roles": jnp.asarray(2 * segment + running)}


def with_edges(policy: Any, system: System, points: tuple[Array, Array], saved: dict[str, Any]) -> Any:
    """Match the saved edges to the problem's own. In format 1 they also show a threshold that has moved."""
    given, wanted = jax.tree.map(np.asarray, edges_at(system, None, *points)), np.asarray(saved["values"])
    if fingerprint.agree(wanted, given["values"][:, : wanted.shape[1]], 1e-4).all():
        return policy
    known = "roles" in saved
    allowed = (
        np.equal.outer(saved["roles"], given["roles"]) if known else np.ones((wanted.shape[1], given["roles"].size))
    )
    if (maps := fit_maps(wanted, given["values"], allowed, known)) is None:
        if not known:
            raise fingerprint.differs("beliefs", "a threshold")
        raise ValueError(
            "The saved network reads the comparisons in `beliefs`. Write them as they were when it was saved."
        )
    if isinstance(policy, LearnedPolicy) and policy.features.edge_scales.size:
        return replace(policy, features=replace(policy.features, maps=maps))
    return policy
