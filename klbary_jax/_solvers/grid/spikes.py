"""The error from mass that cells spread across a belief's edge, though it lies at one point beside it.

A fine grid and a coarse one blur such a *spike* alike, so their difference does not show it. Instead the edges are
moved both ways. A density changes K in proportion to the distance, and a spike by the same amount whatever the
distance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import tuning


class AtEdges(NamedTuple):
    """What lies at the edges, by its effect on K."""

    spike: Float[Array, ""]
    density: Float[Array, ""]  # in one cell


def at_edges(log_mean_moved_by: Callable[[Array], Array]) -> AtEdges:
    """From K with the beliefs moved by a whole number of cells."""
    moves = tuning.BLURRED_CELLS * jnp.array([-1, 1, -2, 2])
    near, far = jnp.diff(jax.lax.map(log_mean_moved_by, moves))[::2]
    return AtEdges(jnp.abs(2 * near - far), jnp.abs(near) / (2 * tuning.BLURRED_CELLS))
