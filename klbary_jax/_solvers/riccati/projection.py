"""Beliefs that are not quadratic, but see the state at one date through a few linear combinations of it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import compiled, detached, with_stand_ins
from ..._system import System
from ..._tracing import combinations
from . import tuning


class Split(NamedTuple):
    """The beliefs that are not quadratic."""

    beliefs: tuple[int, ...]
    rows: tuple[int, ...]
    segment: int | None  # `None` unless all are due at the end of one


def split(system: System) -> Split:
    rows, chosen = system.rows.layout, [j for j, degree in enumerate(system.rows.traits.degrees) if degree > 2]
    indices = np.flatnonzero(np.isin(np.repeat(np.arange(len(rows.sizes)), rows.sizes), chosen)).tolist()
    segments = {None if rows.running[row] else rows.segment[row] for row in indices}
    return Split(tuple(chosen), tuple(indices), segments.pop() if len(segments) == 1 else None)


@compiled
def _seen(system: System) -> tuple[Float[Array, "n d"], Float[Array, " d"]]:
    """The combinations, as unit rows on coordinates that are measured in their own spreads; and those spreads."""
    x0, end = system.x0, system.horizon
    rows = lambda t, x: [system.rows.of_belief(system.rows.beliefs[j], t, x) for j in split(system).beliefs]
    spread = detached(jnp.sqrt(end * system.sigma(end / 2, x0).variances(x0.size)))
    spread = jnp.where(spread > 0, spread, jnp.maximum(end * jnp.max(spread), jnp.finfo(x0.dtype).eps))
    found = combinations(rows, end, x0) * spread
    sizes = detached(jnp.linalg.norm(found, axis=1, keepdims=True))
    return found / jnp.where(sizes > 0, sizes, 1), spread


def rank(system: System) -> int:
    """How many combinations there are. Numbers that are traced get random stand-ins, which give the most."""
    known = with_stand_ins(system)
    with jax.core.eval_context():
        found = np.nan_to_num(np.asarray(_seen(known)[0], float))
    return int(np.sum(np.linalg.svd(found, compute_uv=False) > tuning.INDEPENDENT * len(found) ** 0.5))


class Projection(eqx.Module):
    """y = matrix (x - x0), and `inverse` gives a state for each y."""

    matrix: Float[Array, "k d"]
    inverse: Float[Array, "d k"]


def projection(system: System, count: int) -> Projection:
    found, spread = _seen(system)
    left, values, right = jnp.linalg.svd(detached(found), full_matrices=False)
    left, values, right = left[:, :count], values[:count], right[:count]
    # The basis turns with the combinations. Its derivative by way of the decomposition may not exist.
    change: Any = (left / jnp.where(values > tuning.INDEPENDENT, values, jnp.inf)).T @ (found - detached(found))
    return Projection((right + change) / spread, spread[:, None] * right.T @ (jnp.eye(count) - change @ right.T))
