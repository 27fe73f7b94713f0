"""Disagreement that grows like c / y at a distance y from a root wall.

There omega falls like y^p, and the optimum never arrives. No time step follows c / y: the error of a plain sum falls
only like a small power of the step. So a step uses the bounded rate for which g(y)^p solves the equation exactly,
where g is y lifted off the wall by about one step's noise. Further out nothing changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .boundary import RATE_LIFT, Roots
from .drifts import OtherDrift
from .dynamics import Dynamics

_LINEAR = 0.7, 1.4  # the variance's slope may change this much between two distances, and count as constant
_LEAST = 1e-9  # c against that slope: less is rounding


class Limits(NamedTuple):
    """At each root wall: the inward drift is a, the variance s y, and the rate c / y."""

    a: Array
    s: Array
    c: Array  # zero where the rate stays bounded

    @property
    def power(self) -> Array:
        """The root p of s p (p - 1) / 2 + a p = c, or 0."""
        half = 0.5 - self.a / self.s
        root = jnp.sqrt(half**2 + 2 * jnp.where(self.c > 0, self.c, self.s) / self.s)
        return jnp.where(self.c > 0, jnp.where(half > 0, half + root, 2 * self.c / self.s / (root + jnp.abs(half))), 0)


def limits(
    dynamics: Dynamics, roots: Roots, t: Array, x: Array, drift: OtherDrift | None = None, rate: Callable | None = None
) -> Limits:
    """Of the average drift and varsigma, or of another drift and `rate(t, x)`."""
    box = roots.box

    def read(x: Array) -> tuple[Array, Array, Array]:
        value = dynamics.local(t, x, checked=False).varsigma if rate is None else rate(t, x)
        return dynamics.drift(t, x, drift), dynamics.sigma(t, x).variances(x.size), value

    def at(distance: Array) -> Limits:
        drifts, variances, rates = jax.vmap(read)(box.beside(x, distance))
        return Limits(box.own(drifts), jnp.abs(box.own(variances)) / distance, rates * distance)

    both = jax.vmap(at)(jnp.stack([roots.near, 4 * roots.near]))
    (a, _), (s, s_further), (c, c_further) = both
    linear = (roots.slope > 0) & (s_further > _LINEAR[0] * s) & (s_further < _LINEAR[1] * s)
    singular = linear & (c_further < 2 * c) & (c > _LEAST * s) & jnp.isfinite(c)
    return Limits(a, jnp.where(singular, s, 1), jnp.where(singular, c, 0))


def _correction(dynamics: Dynamics, t: Array, x: Array, dt: Array) -> Array | float:
    """What to add to varsigma at `rate_point`."""
    if (roots := dynamics.contested) is None:
        return 0.0
    found, y = limits(dynamics, roots, t, x), jnp.maximum(roots.box.distances(x), 0)
    (lift, size), p = roots.lift(x, RATE_LIFT * dt), found.power
    g = jnp.where(found.c > 0, y + lift, 1)
    slope, bend = (1 - lift / (2 * size)) / g, lift / (2 * size) / (2 * size) / g
    return jnp.sum(p * (found.a * slope + found.s * y / 2 * (bend + (p - 1) * slope**2)) - found.c / g)


def step_varsigma(dynamics: Dynamics, t: Array, x: Array, dt: Array) -> Float[Array, ""]:
    """varsigma, as a sum over steps of about this length must see it."""
    return dynamics.local(t, dynamics.boundary.rate_point(x, dt)).varsigma + _correction(dynamics, t, x, dt)


def step_cost_rate(dynamics: Dynamics, t: Array, x: Array, dt: Array, drift: OtherDrift | None) -> Float[Array, ""]:
    """varsigma + |sigma^-1 (drift - mu_bar)|^2 / 2, the rate of a drift's weighted divergence, in such a sum."""

    def rate(t: Array, x: Array) -> Array:
        return dynamics.local(t, x).varsigma + jnp.sum(dynamics.control_between(t, x, drift, None) ** 2) / 2

    if (roots := dynamics.boundary.roots) is None:
        return rate(t, x)
    # Its mean is infinite if it grows like 1 / y at a wall that paths reach, which is Feller's condition failing.
    found, point = limits(dynamics, roots, t, x, drift, rate), dynamics.boundary.rate_point(x, dt)
    touches = roots.box.distances(x) < roots.box.distances(point) / 2
    return jnp.where(jnp.any((found.c > 0) & (2 * found.a <= found.s) & touches), jnp.inf, rate(t, point))
