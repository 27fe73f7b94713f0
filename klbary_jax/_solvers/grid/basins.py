"""Widening the domain to other wells of the average drift's potential, which the pilot misses but the optimum may use.

A *hill* is the rise in that potential between two wells, in nats.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import replace
from ..._system import Dynamics
from . import tuning
from .domain import Domain


def with_basins(dynamics: Dynamics, domain: Domain, ts: Array, middles: Float[Array, "times d"]) -> Domain:
    """Widened to hold them. Stretching an axis gives it a drift of its own, so the search is made without."""
    if (axes := domain.axes) is None:
        return replace(domain, corners=_corners(dynamics, domain, ts, middles))
    even = replace(domain, corners=axes.unstretched(domain.corners), axes=replace(axes, cores=0 * axes.cores))
    found = _corners(dynamics, even, ts, middles)
    return replace(domain, corners=jnp.where(found == even.corners, domain.corners, axes.stretched(found)))


def _corners(dynamics: Dynamics, domain: Domain, ts: Array, middles: Array) -> Array:
    """Along rays from the paths' middles, the cost of climbing against the drift is added up."""
    d, widths = middles.shape[1], domain.corners[1] - domain.corners[0]
    angles = 2 * np.pi * np.arange(tuning.BASIN_RAYS[d]) / tuning.BASIN_RAYS[d]
    headings = jnp.asarray(np.column_stack([np.cos(angles), np.sin(angles)])[:, :d], middles.dtype)
    if domain.axes is not None:
        # Towards a root wall the other axis loses its noise, and any drift of its own looks like a cliff.
        headings = jnp.where(jnp.any(domain.axes.rooted), jnp.trunc(headings / 0.75), headings)
    lengths = jnp.linspace(0, (2 * tuning.DEEPEST_HILL) ** 0.5, tuning.BASIN_POINTS)
    limits = np.array([[-np.inf], [np.inf]]) if domain.axes is None else domain.axes.limits

    def motion(t: Array, place: Array) -> tuple[Array, Array]:
        x = dynamics.inside(domain.state(t, place))
        drift, covariance = domain.ito(t, x, dynamics.drift(t, x), dynamics.covariance(t, x))
        return drift, jnp.diag(covariance)

    def furthest(t: Array, middle: Array, heading: Array) -> Array:
        start = domain.place(t, middle)
        unit = heading * jnp.sqrt(dynamics.horizon * motion(t, start)[1])
        places = start + lengths[:, None] * unit
        drifts, variances = jax.vmap(motion, (None, 0))(t, places)
        points = domain.corners[0] + places * widths
        slopes = -2 * lengths[1] * jnp.sum(drifts * unit / variances, axis=1, where=unit != 0)
        slopes = jnp.where(jnp.all((points > limits[0]) & (points < limits[1]), axis=1), slopes, jnp.inf)
        climbed = jnp.cumsum(jnp.where(slopes < 0, 0, slopes))
        over = (slopes < 0) & (climbed > tuning.LOWEST_HILL) & (climbed < tuning.DEEPEST_HILL)
        wanted = climbed < jnp.max(climbed, where=over, initial=-jnp.inf) + tuning.WIDTH**2 / 2
        return jnp.where(jnp.any(over), points[jnp.sum(wanted).clip(max=lengths.size - 1)], domain.corners[0])

    ends = jax.vmap(jax.vmap(furthest, (None, None, 0)), (0, 0, None))(ts, middles, headings).reshape(-1, d)
    ends = jnp.concatenate([domain.corners, ends])
    return jnp.clip(jnp.stack([jnp.min(ends, axis=0), jnp.max(ends, axis=0)]), *limits)
