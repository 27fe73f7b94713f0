"""Coordinates in which a tight quadratic belief keeps its digits.

A belief that X ends within 1e-4 of 0.4 has a multiplier of 5e7. About x0 = 0 its square is 0.16 - 0.8 x + x^2, and the
target of 1e-8 is lost in rounding. About 0.4 it is not. If the belief is on a combination of coordinates, the rounding
of its Hessian also leaks into the directions that it leaves free, unless that combination is an axis. So each date has
a *chart*, whose axes are the eigenvectors of the beliefs' cost there, and whose origin is that cost's minimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import product
from .kernels import Kernel, QuadraticForm

_STEEP = 16  # a cost's curvature times the variance, beyond which a chart moves: a moving origin adds its own rounding
_CURVATURE_ROUNDING = 16  # of a cost's largest curvature, in units of eps


class Chart(NamedTuple):
    """The coordinates z with x = origin + axes z, or a stack of them. Without axes they are x - x0."""

    origin: Float[Array, " d"]
    axes: Float[Array, "d d"] | None = None
    inverse: Float[Array, "d d"] | None = None

    def coordinates(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return x - self.origin if self.inverse is None else product(self.inverse, x - self.origin)

    def state(self, z: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.origin + (z if self.axes is None else product(self.axes, z))

    def in_state(self, slopes: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """Slopes in z, as slopes in x."""
        return slopes if self.inverse is None else product(slopes, self.inverse)


def fitted_chart(x0: Float[Array, " d"], spreads: Float[Array, " d"], cost: QuadraticForm) -> Chart:
    """For a date's cost in x - x0. It is orthogonal once each coordinate is measured in its spread.

    The origin leaves x0 only along the axes on which the cost is steep.
    """
    curvatures, turn = jnp.linalg.eigh(spreads[:, None] * cost.hessian * spreads)
    axes = spreads[:, None] * turn
    rounding = _CURVATURE_ROUNDING * jnp.finfo(x0.dtype).eps * jnp.max(jnp.abs(curvatures))
    is_steep = curvatures > jnp.maximum(_STEEP, rounding)
    minimum = jnp.where(is_steep, -(cost.linear @ axes) / curvatures, 0)
    return Chart(x0 + axes @ minimum, axes, turn.T / spreads)


def within_chart(kernel: Kernel, chart: Chart, x0: Float[Array, " d"]) -> Kernel:
    """A kernel in x - x0, as one in the chart's coordinates."""
    origin, axes, inverse = chart
    if axes is None or inverse is None:
        return kernel
    start = origin - x0
    log_mass = kernel.log_mass
    if log_mass is not None:
        hessian = None if log_mass.hessian is None else product(axes.T, product(log_mass.hessian, axes))
        log_mass = QuadraticForm(log_mass.at(start), product(log_mass.slope(start), axes), hessian)
    return Kernel(
        change=product(inverse, product(kernel.change, axes)),
        offset=product(inverse, product(kernel.change, start) + kernel.offset),
        covariance=product(inverse, product(kernel.covariance, inverse.T)),
        log_mass=log_mass,
    )


def across_charts(kernels: Kernel, charts: Chart, x0: Float[Array, " d"]) -> Kernel:
    """The segments' kernels in x - x0, as ones from each date's chart to the next. The first starts from z = 0."""
    if charts.axes is None:
        return kernels

    def across(kernel: Kernel, start: Chart, end: Chart) -> Kernel:
        assert start.axes is not None and end.inverse is not None
        kernel = within_chart(kernel, start, x0)
        turn = product(end.inverse, start.axes)
        return kernel._replace(
            change=product(turn, kernel.matrix) - np.eye(x0.size, dtype=x0.dtype),
            offset=product(turn, kernel.offset) + end.coordinates(start.origin),
            covariance=product(turn, product(kernel.covariance, turn.T)),
        )

    first = jax.tree.map(lambda part: part[0], charts)._replace(origin=x0)
    starts = jax.tree.map(lambda head, part: jnp.concatenate([head[None], part[:-1]]), first, charts)
    return jax.vmap(across)(kernels, starts, charts)
