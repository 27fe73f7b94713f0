"""The optimal drift and the exact moments, from the Riccati equations' solution."""

from statistics import NormalDist
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import cholesky, detached, product, pseudo_inverse
from ..._system import Clock, Curvature, Policy, System
from ..interpolation import between, read_table
from . import tuning
from .odes import HermiteInterpolant, integrate, subdivided
from .projection import split
from .quadrature import Frame, state_at


class RiccatiPolicy(Policy):
    origin: Float[Array, " d"]
    curve: HermiteInterpolant

    reads_states: ClassVar[bool] = False

    def slope(self, clock: Clock, x: Array) -> Array:
        _, b, c = self.curve(clock)
        return b + c @ (x - self.origin)

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        return system.sigma(clock.t, x).transposed_times(self.slope(clock, x))

    def step_control(self, system: System, clock: Clock, x: Array, dt: Array) -> Array:
        """By the midpoint rule. An affine control's mean is its value at the mean state, so means err by O(dt^2)."""
        drift = system.drift(clock.t, x) + system.sigma(clock.t, x).times(self.control(system, clock, x))
        middle = Clock(system.timeline.within(clock.t + dt / 2, clock.segment), clock.remaining - dt / 2, clock.segment)
        return self.control(system, middle, x + drift * dt / 2)

    def curvature(self, system: System, clock: Clock, x: Array, dt: Array) -> Curvature | None:
        if len(system.experts) == 1 and system.rows.traits.degree <= 1:
            return None
        # At the origin, so that it is decomposed once for all paths.
        root = system.sigma(clock.t, self.origin).matrix(x.size)
        values, vectors = jnp.linalg.eigh(detached(root.T @ self.curve(clock).hessian @ root))
        return Curvature(values, vectors.T)

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        (a, b, c), y = self.curve(clock), x - self.origin
        return a + y @ (b + c @ y / 2)

    def moments(self, system: System, clock: Clock) -> tuple[Array, Array]:
        dates, d = system.timeline.dates, self.origin.size

        def row(remaining: Array, segment: Array) -> tuple[Array, Array, Array]:
            now = Clock(system.timeline.within(dates[segment] - remaining, segment), remaining, segment)
            covariance = system.covariance(now.t, self.origin)
            drift = lambda x: system.drift(now.t, x) + covariance @ self.slope(now, x)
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


def _normal_points(count: int) -> np.ndarray:
    """Evenly spread, in opposite pairs, and with the exact covariance."""
    index = np.arange(tuning.SHARP_POINTS // 2)[:, None] + 0.5
    shares = np.column_stack([index / tuning.SHARP_POINTS, index * [0.7548776662, 0.5698402910] % 1])[:, :count]
    points = np.vectorize(NormalDist().inv_cdf)(shares)
    points = np.concatenate([points, -points])
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T


class ProjectedPolicy(Policy):
    """Until its date, the log of a Gaussian integral is added to what the quadratic beliefs give."""

    gaussian: RiccatiPolicy
    outlook: HermiteInterpolant  # of the combinations, in the unit box
    left: Float[Array, " times"]  # until the date
    table: Float[Array, "times *cells"]
    log_scale: Float[Array, ""]
    box: Frame  # in the state
    segment: int = eqx.field(static=True)

    def _read(self, system: System, clock: Clock, x: Array) -> tuple[Array, Array, Array]:
        """The integral's log, its slope in the unit box, and the place there."""
        (matrix, offset, _), dates = self.outlook(clock), system.timeline.dates
        place = matrix @ (x - self.gaussian.origin) + offset
        i, blend = between(self.left, clock.remaining + (dates[self.segment] - dates[clock.segment]))
        value, slope = read_table(self.table, (i,), blend, place, jnp.clip(place, tuning.MARGIN, 1 - tuning.MARGIN))
        return jnp.where(clock.segment <= self.segment, value + self.log_scale, 0), slope, place

    def _sharpened(self, system: System, slope: Array, place: Array, covariance: Array) -> Array:
        """The slope from the beliefs themselves, at a few points around the place."""
        root, points, rows = cholesky(covariance), _normal_points(place.size), np.asarray(split(system).rows)
        cost = lambda place: jnp.sum(
            system.rows.dated_part(self.segment, state_at(system, self.box, place))[rows] * self.eta[rows]
        )
        costs = jax.vmap(cost)(place + points @ root.T)
        found = product(pseudo_inverse(root.T).matrix, jax.nn.softmax(-costs) @ points)
        return jnp.where((jnp.ptp(costs) > 0) & jnp.all(jnp.isfinite(found)), found, slope)

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        (_, slope, place), (matrix, _, covariance) = self._read(system, clock, x), self.outlook(clock)
        if place.size > 1:
            # After its date an `At` has no noise to come, and its slope does not matter.
            floor = tuning.SPENT * jnp.max(variances := jnp.diag(covariance))
            spread = jnp.min(jnp.where(variances < floor, jnp.inf, variances)) * self.table.shape[-1] ** 2
            sharpened = lambda: self._sharpened(
                system, slope, place, covariance + jnp.diag(floor * (variances < floor))
            )
            slope = jax.lax.cond((spread > 0) & (spread < tuning.SHARP**2), sharpened, lambda: slope)
        slope = self.gaussian.slope(clock, x) + product(slope, matrix)
        return system.sigma(clock.t, x).transposed_times(slope)

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        return self.gaussian.log_omega(system, clock, x) + self._read(system, clock, x)[0]
