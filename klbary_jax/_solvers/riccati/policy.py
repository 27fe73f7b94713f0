"""The optimal drift and the exact moments, from the Riccati equations' solution."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problem import Clock, Policy, Problem, constraints, dynamics, within
from .odes import HermiteInterpolant, integrate, subdivided


class RiccatiPolicy(Policy):
    origin: Float[Array, " d"]
    curve: HermiteInterpolant

    reads_states: ClassVar[bool] = False

    def _slope(self, clock: Clock, x: Array) -> Array:
        _, b, c = self.curve(clock)
        return b + c @ (x - self.origin)

    def control(self, problem: Problem, clock: Clock, x: Array) -> Array:
        return dynamics.sigma(problem, clock.t, x).transposed_times(self._slope(clock, x))

    def log_omega(self, problem: Problem, clock: Clock, x: Array) -> Array:
        (a, b, c), y = self.curve(clock), x - self.origin
        return a + y @ (b + c @ y / 2)

    def moments(self, problem: Problem, clock: Clock) -> tuple[Array, Array]:
        dates, d = constraints.dates(problem), self.origin.size

        def row(remaining: Array, segment: Array) -> tuple[Array, Array, Array]:
            now = Clock(within(problem, dates[segment] - remaining, segment), remaining, segment)
            covariance = dynamics.covariance(problem, now.t, self.origin)
            drift = lambda x: dynamics.flat_drift(problem, None, now.t, x) + covariance @ self._slope(now, x)
            return drift(self.origin), jax.jacfwd(drift)(self.origin), covariance

        def field(state: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            spread = row[1] @ state[1]
            return row[0] + row[1] @ state[0], spread + spread.T + row[2]

        def advance(state: tuple[Array, Array], segment: Array) -> tuple[tuple[Array, Array], None]:
            stop = jnp.where(segment < clock.segment, 0, jnp.where(segment == clock.segment, clock.remaining, jnp.inf))
            nodes = self.curve.remaining[segment, ::-1]
            nodes = jnp.minimum(jnp.maximum(nodes, stop), nodes[0])
            times = subdivided(nodes, 2)
            return integrate(field, state, -times, jax.vmap(row, (0, None))(times, segment))[0], None

        (mean, covariance), _ = jax.lax.scan(advance, (jnp.zeros(d), jnp.zeros((d, d))), jnp.arange(dates.size))
        return self.origin + mean, covariance
