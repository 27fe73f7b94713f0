"""Functions of time as tables, read by cubic Hermite interpolation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._system import Clock


class HermiteInterpolant(eqx.Module):
    """Values and slopes against the time left in each segment."""

    remaining: Float[Array, "segments nodes"]
    values: Any
    slopes: Any

    def __call__(self, clock: Clock) -> Any:
        nodes = self.remaining[clock.segment]
        left = jnp.minimum(clock.remaining, nodes[-1])
        i = jnp.clip(jnp.searchsorted(nodes, left, method="compare_all") - 1, 0, nodes.size - 2)
        width = nodes[i + 1] - nodes[i]
        share = (left - nodes[i]) / jnp.where(width > 0, width, 1)

        def at(tree: Any, node: Array) -> Any:
            return jax.tree.map(lambda table: table[clock.segment, node], tree)

        def rise(node: Array) -> Any:
            return jax.tree.map(lambda slope: slope * width, at(self.slopes, node))

        def hermite(y0: Array, y1: Array, k0: Array, k1: Array) -> Array:
            bend = (1 - share) * (k0 - (y1 - y0)) - share * (k1 - (y1 - y0))
            return y0 + share * (y1 - y0) + share * (1 - share) * bend

        return jax.tree.map(hermite, at(self.values, i), at(self.values, i + 1), rise(i), rise(i + 1))
