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
    smoothing: Float[Array, ""]  # the change from a further variance of one squared cell


def at_edges(log_mean_moved_by: Callable[[Array], Array]) -> AtEdges:
    """From K with the beliefs moved by a whole number of cells."""
    moves = tuning.BLURRED_CELLS * jnp.array([-1, 1, -2, 2])
    pairs = jax.lax.map(log_mean_moved_by, moves).reshape(2, 2)
    near, far = pairs[:, 1] - pairs[:, 0]
    return AtEdges(
        spike=jnp.abs(2 * near - far),
        density=jnp.abs(near) / (2 * tuning.BLURRED_CELLS),
        smoothing=jnp.abs(jnp.sum(pairs[1] - pairs[0])) / (6 * tuning.BLURRED_CELLS**2),
    )
