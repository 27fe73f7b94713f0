"""The optimal drift under beliefs that see the state through a few combinations."""

from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import cholesky, product, pseudo_inverse
from ..._gaussian import QuadraticForm
from ..._system import Clock, Policy, System
from ..interpolation import between, read_table
from . import tuning
from .chain import Transition
from .curves import HermiteInterpolant
from .policy import KernelPolicy, QuadraticPolicy, entry
from .projection import split
from .quadrature import Frame, state_at


def look_ahead(
    gaussian: QuadraticPolicy, outlooks: Transition | HermiteInterpolant, clock: Clock
) -> tuple[Transition, QuadraticForm]:
    """The outlook at a time, from those at the dates, and the quadratic beliefs' log omega. Older files hold tables."""
    if isinstance(outlooks, HermiteInterpolant):
        return outlooks(clock), gaussian.form(clock)
    assert isinstance(gaussian, KernelPolicy)
    transition, form = gaussian.ahead(clock)
    return entry(outlooks, clock.segment).after(transition), form


def _normal_points(count: int) -> np.ndarray:
    """Evenly spread, in opposite pairs, and with the exact covariance."""
    index = np.arange(tuning.SHARP_POINTS // 2)[:, None] + 0.5
    shares = np.column_stack([index / tuning.SHARP_POINTS, index * [0.7548776662, 0.5698402910] % 1])[:, :count]
    points = np.vectorize(NormalDist().inv_cdf)(shares)
    points = np.concatenate([points, -points])
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T


class ProjectedPolicy(Policy):
    """Until its date, the log of a Gaussian integral is added to what the quadratic beliefs give."""

    gaussian: QuadraticPolicy
    outlook: Transition | HermiteInterpolant  # from x - x0 to the combinations, in the unit box
    left: Float[Array, " times"]  # until the date
    table: Float[Array, "times *cells"]
    log_scale: Float[Array, ""]
    box: Frame  # in the state
    segment: int = eqx.field(static=True)

    def read(self, system: System, clock: Clock, outlook: Transition, x: Array) -> tuple[Array, Array, Array]:
        """The integral's log, its slope in the unit box, and the place there."""
        dates = system.timeline.dates
        place = outlook.matrix @ (x - self.gaussian.origin) + outlook.offset
        i, blend = between(self.left, clock.remaining + (dates[self.segment] - dates[clock.segment]))
        value, slope = read_table(self.table, (i,), blend, place, jnp.clip(place, tuning.MARGIN, 1 - tuning.MARGIN))
        return jnp.where(clock.segment <= self.segment, value + self.log_scale, 0), slope, place

    def _sharpened(self, system: System, slope: Array, place: Array, covariance: Array) -> Array:
        """The slope from the beliefs themselves, at a few points around the place."""
        root, points, rows = cholesky(covariance), _normal_points(place.size), np.asarray(split(system).rows)

        def cost(place: Array) -> Array:
            values = system.rows.dated_part(self.segment, state_at(system, self.box, place))
            return jnp.sum(values[rows] * self.eta[rows])

        costs = jax.vmap(cost)(place + points @ root.T)
        found = product(pseudo_inverse(root.T).matrix, jax.nn.softmax(-costs) @ points)
        return jnp.where((jnp.ptp(costs) > 0) & jnp.all(jnp.isfinite(found)), found, slope)

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        outlook, form = look_ahead(self.gaussian, self.outlook, clock)
        _, slope, place = self.read(system, clock, outlook, x)
        matrix, _, covariance = outlook
        if place.size > 1:
            # After its date an `At` has no noise to come, and its slope does not matter.
            variances = jnp.diag(covariance)
            floor = tuning.SPENT * jnp.max(variances)
            spread = jnp.min(jnp.where(variances < floor, jnp.inf, variances)) * self.table.shape[-1] ** 2
            sharpened = lambda: self._sharpened(
                system, slope, place, covariance + jnp.diag(floor * (variances < floor))
            )
            slope = jax.lax.cond((spread > 0) & (spread < tuning.SHARP**2), sharpened, lambda: slope)
        slope = form.slope(x - self.gaussian.origin) + product(slope, matrix)
        return system.sigma(clock.t, x).transposed_times(slope)

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        outlook, form = look_ahead(self.gaussian, self.outlook, clock)
        return form.at(x - self.gaussian.origin) + self.read(system, clock, outlook, x)[0]
