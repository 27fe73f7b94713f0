"""The optimal drift, interpolated from log omega on the grid."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base import product
from ..._problem import Clock, Policy, Problem, dynamics
from . import tuning
from .domain import Domain
from .interpolation import CATMULL_ROM, cubic, locate


class GridPolicy(Policy):
    domain: Domain
    remaining: Float[Array, "segments nodes"]
    table: Float[Array, "segments nodes *grid"]
    log_scale: Float[Array, "segments nodes"]

    def _read(self, clock: Clock, place: Array) -> tuple[Array, Array]:
        """log omega and its slope in the unit box. Beyond the margin it is a plane, so the control stays bounded."""
        nodes, points, d = self.remaining[clock.segment], self.table.shape[-1], place.size
        i = jnp.clip(jnp.searchsorted(nodes, clock.remaining, method="compare_all") - 1, 0, nodes.size - 2)
        width = jnp.where(nodes[i + 1] > nodes[i], nodes[i + 1] - nodes[i], 1)
        share = jnp.clip((clock.remaining - nodes[i]) / width, 0, 1)
        blend = lambda pair: (1 - share) * pair[0] + share * pair[1]
        margins = jnp.where(self.domain.at_walls, -tuning.MARGIN, tuning.MARGIN)
        edge = jnp.clip(place, margins[0], 1 - margins[1])
        first, position = locate(points, edge)
        corner = tuple(index.astype(first.dtype) for index in (clock.segment, i, *first))
        patch = blend(jax.lax.dynamic_slice(self.table, corner, (1, 2, *[4] * d))[0])
        slope = points * jnp.stack([cubic(patch, position, CATMULL_ROM, axis) for axis in range(d)])
        value = cubic(patch, position, CATMULL_ROM) + blend(self.log_scale[clock.segment, i + jnp.arange(2)])
        return value + jnp.sum(jax.lax.stop_gradient(slope) * (place - edge)), slope

    def log_omega(self, problem: Problem, clock: Clock, x: Array) -> Array:
        return self._read(clock, self.domain.place(clock.t, x))[0]

    def control(self, problem: Problem, clock: Clock, x: Array) -> Array:
        slope = self._read(clock, self.domain.place(clock.t, x))[1]
        return dynamics.sigma(problem, clock.t, x).transposed_times(product(slope, self.domain.jacobian(clock.t, x)))
