"""The optimal drift, interpolated from log omega on the grid."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problem import Clock, Policy, Problem
from . import tuning
from .domain import Domain
from .interpolation import interpolate


class GridPolicy(Policy):
    domain: Domain
    remaining: Float[Array, "segments nodes"]
    table: Float[Array, "segments nodes *grid"]
    log_scale: Float[Array, "segments nodes"]

    def log_omega(self, problem: Problem, clock: Clock, x: Array) -> Array:
        nodes = self.remaining[clock.segment]
        i = jnp.clip(jnp.searchsorted(nodes, clock.remaining, method="compare_all") - 1, 0, nodes.size - 2)
        share = jnp.clip(
            (clock.remaining - nodes[i]) / jnp.where(nodes[i + 1] > nodes[i], nodes[i + 1] - nodes[i], 1), 0, 1
        )
        blend = lambda a, *cell: (1 - share) * a[clock.segment, i, *cell] + share * a[clock.segment, i + 1, *cell]
        place = self.domain.place(clock.t, x)
        inner = lambda place: interpolate(
            lambda cell: blend(self.table, *cell), self.table.shape[-1], place, smooth=True
        )
        # Beyond the margin log omega goes on as a plane, so the control stays bounded.
        margins = jnp.where(self.domain.at_walls, -tuning.MARGIN, tuning.MARGIN)
        edge = jnp.clip(place, margins[0], 1 - margins[1])
        value, slope = jax.value_and_grad(inner)(edge)
        return value + jnp.sum(jax.lax.stop_gradient(slope) * (place - edge)) + blend(self.log_scale)
