"""A part of log omega that is a sum of curves, each along one axis. The network learns what they leave."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._base import product
from ...._system import Clock, Curvature, System
from ...interpolation import between
from ...transform import LogTransform

_ORTHOGONAL = 1e-3  # the largest cosine between two axes' noises that is rounding


def noises_along(system: System, transform: LogTransform, t: Array, axes: Array) -> Float[Array, "d m"]:
    """The volatility of these combinations of the transformed state, which is taken to be everywhere as at x0."""
    x0 = system.x0
    return system.sigma(t, x0).transposed_times(axes * transform.slope(x0))


def transformed_drift(system: System, transform: LogTransform, t: Array, x: Array) -> Float[Array, " d"]:
    """The average drift of the transformed state, by Ito's formula."""
    slope, bend = jax.jvp(transform.slope, (x,), (jnp.ones_like(x),))
    average = slope * system.drift(t, x)
    if transform.boundary is None:
        return average
    return average + bend * system.sigma(t, x).variances(x.size) / 2


class Profiles(eqx.Module):
    transform: LogTransform
    axes: Float[Array, "d d"]  # the state's cell along each is `axes (transform(x) - origin)`
    origin: Float[Array, " d"]
    remaining: Float[Array, "segments nodes"]
    table: Float[Array, "segments nodes d cells"]

    def _read(self, clock: Clock, x: Array) -> tuple[Array, Array, Array]:
        """Each curve's value, slope and bend, as a quadratic spline. Beyond the cells it is straight."""
        i, blend = between(self.remaining[clock.segment], clock.remaining)
        curves = blend(self.table[clock.segment, i + jnp.arange(2)])
        position = product(self.axes, self.transform(x) - self.origin)
        cell = jnp.clip(jnp.round(position).astype(int), 1, curves.shape[1] - 2)
        rises = jnp.diff(curves, axis=1)
        at = lambda table, cell: jnp.take_along_axis(table, cell[:, None], axis=1, mode="promise_in_bounds")[:, 0]
        before, after, offset = at(rises, cell - 1), at(rises, cell), position - cell
        near, bend = jnp.clip(offset, -0.5, 0.5), after - before
        slope = (before + after) / 2 + near * bend
        return at(curves, cell) + offset * slope + bend * (1 / 8 - near**2 / 2), slope, bend * (near == offset)

    def value(self, clock: Clock, x: Array) -> Float[Array, ""]:
        return jnp.sum(self._read(clock, x)[0])

    def slope(self, clock: Clock, x: Array) -> Float[Array, " d"]:
        return product(self._read(clock, x)[1], self.axes) * self.transform.slope(x)

    def curvature(self, system: System, clock: Clock, x: Array) -> Curvature:
        noises = noises_along(system, self.transform, clock.t, self.axes)
        variances = jnp.sum(noises**2, axis=1)
        directions = noises / jnp.sqrt(jnp.where(variances > 0, variances, 1))[:, None]
        # They are not if the correlations change with time.
        orthogonal = jnp.max(jnp.abs(directions @ directions.T - jnp.eye(x.size))) < _ORTHOGONAL
        return Curvature(self._read(clock, x)[2] * variances * orthogonal, directions)
