"""A Gaussian model's coefficients, read from the experts' functions by Taylor expansion at the start.

The model is linear in y, which is x - x0 in a plain coordinate and log(x / x0) in a logarithmic one. By Ito's formula a
logarithm has the noise sigma / x, and the drift mu / x less half of that noise's variance.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base import product, replace
from .._system import Boundary, Dynamics, Rows
from .charts import Chart
from .kernels import Coefficients, QuadraticForm
from .linearity import depends_on_time


def expanded(function: Callable[[Array], Array], point: Float[Array, " d"], curved: bool) -> QuadraticForm:
    """A function's Taylor expansion about a point: of second order if it is `curved`, and else of first."""
    hessian = jax.jacfwd(jax.jacrev(function))(point) if curved else None
    return QuadraticForm(function(point), jax.jacfwd(function)(point), hessian)


class LinearModel(eqx.Module):
    """The average model of experts who are Gaussian in y, and what weights its paths.

    Attributes:
        dynamics: The experts. Their jumps count only through their disagreement.
        logarithmic: For each coordinate, whether y is its logarithm. It is empty if none is.
        weighted: Whether the experts' disagreement weights the paths.
        rows: Beliefs that weight them too. All that are not silent are at most quadratic in y.
        eta: Their multipliers.
    """

    dynamics: Dynamics
    logarithmic: tuple[bool, ...] = eqx.field(static=True, default=())
    weighted: bool = eqx.field(static=True, default=False)
    rows: Rows | None = None
    eta: Float[Array, " beliefs"] | None = None

    @property
    def origin(self) -> Float[Array, " d"]:
        """The state at y = 0. A price that starts at zero stays there, and any origin will do for it."""
        x0 = self.dynamics.x0
        return jnp.where(np.array(self.logarithmic) & (x0 == 0), 1, x0) if any(self.logarithmic) else x0

    def state(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        if not any(self.logarithmic):
            return self.origin + y
        is_log = np.array(self.logarithmic)
        return jnp.where(is_log, self.origin * jnp.exp(jnp.where(is_log, y, 0)), self.origin + y)

    def _belief_degree(self, running: bool) -> float | None:
        """The highest degree of the running or the dated beliefs that weight the paths, if there are any."""
        if self.rows is None:
            return None
        heard = [j for j, each in enumerate(self.rows.beliefs) if each.running == running and j not in self.rows.silent]
        degrees = self.rows.without(()).traits.degrees
        return max((degrees[j] for j in heard), default=None)

    @property
    def is_timed(self) -> bool:
        """Whether the coefficients may change between two of the beliefs' dates."""
        return depends_on_time(self.dynamics, self.rows)

    def _belief_cost(self, values: Callable[[Rows, Array], Array], running: bool) -> QuadraticForm | None:
        rows = self.rows
        eta = self.eta
        degree = self._belief_degree(running)
        if rows is None or eta is None or degree is None:
            return None
        return expanded(lambda x: jnp.sum(eta * values(rows, x)), self.origin, curved=degree > 1)

    def dated_cost(self, segment: Int[Array, ""], chart: Chart | None = None) -> QuadraticForm | None:
        """eta . Y for the beliefs that fall due as a segment ends, each less its centre: in y, or in a chart."""
        if chart is None:
            return self._belief_cost(lambda rows, x: rows.dated_part(segment, x), running=False)
        rows = self.rows
        eta = self.eta
        assert rows is not None and eta is not None
        return expanded(
            lambda z: jnp.sum(eta * rows.dated_part(segment, chart.state(z))), 0 * chart.origin, curved=True
        )

    def _running_cost(self, t: Array, segment: Int[Array, ""]) -> QuadraticForm | None:
        def values(rows: Rows, x: Array) -> Array:
            return rows.running_part(t, x, rows.is_open(segment).astype(x.dtype))

        return self._belief_cost(values, running=True)

    def _disagreement(self, free: Dynamics, t: Array) -> QuadraticForm:
        """varsigma is a weighted sum of squares of the experts' departures, which are affine in y."""
        zero = jnp.zeros_like(self.origin)
        here = free.local(t, self.origin)
        slopes = jax.jacfwd(lambda y: free.local(t, self.state(y)).departures)(zero)
        weighted_slopes = free.shares[:, None, None] * slopes
        # Experts may agree at x0 alone on a drift that has no noise.
        elsewhere = np.cos(1 + np.arange(zero.size), dtype=zero.dtype)
        elsewhere = jnp.where(np.array(self.logarithmic or False), 1, 1 + jnp.abs(self.origin)) * elsewhere
        return QuadraticForm(
            constant=jnp.where(free.local(t, self.state(elsewhere)).unreached, jnp.inf, here.varsigma),
            linear=jnp.einsum("ki,kij->j", here.departures, weighted_slopes),
            hessian=jnp.einsum("kij,kil->jl", slopes, weighted_slopes),
        )

    def coefficients(self, t: Float[Array, ""], segment: Int[Array, ""]) -> Coefficients:
        """The model's coefficients at a time within a segment."""
        free = replace(self.dynamics, boundary=Boundary())
        t = free.timeline.within(t, segment)
        is_log = np.array(self.logarithmic or [False] * self.origin.size)

        def relative_drift(y: Array) -> Array:
            x = self.state(y)
            return free.drift(t, x) / jnp.where(is_log, x, 1)

        zero = jnp.zeros_like(self.origin)
        noise = free.sigma(t, self.origin).matrix(zero.size) / jnp.where(is_log, self.origin, 1)[:, None]
        covariance = product(noise, noise.T)
        offset = relative_drift(zero) - is_log * jnp.diag(covariance) / 2
        cost = self._running_cost(t, segment)
        if self.weighted and len(free.experts) > 1:
            cost = self._disagreement(free, t).plus(cost)
        return Coefficients(offset, jax.jacfwd(relative_drift)(zero), covariance, cost)
