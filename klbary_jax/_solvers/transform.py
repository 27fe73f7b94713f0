"""A change of variable that sends the boundary of the state space, such as 0 for a price, to infinity."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._simulation import Trapezoid
from .._system import Dynamics

# The walk to a boundary: more of them found, against false ones where the volatility only dips.
_STRIDES, _GROWTH, _SHRINKAGE = 96, 1.6, 2.5
_MIDWAY_FALL, _STRIDE_FALL, _REBOUND = 0.6, 0.5, 1.2  # of the volatility over one stride
_CLIFF_STRIDE, _CLIFF_FLOOR = 1e-2, 0.05  # a fall over so short a stride, to no less than this, is an edge
_FURTHEST = 300  # standard deviations
_VANISHED = 0.03  # of the volatility at x0
_ZERO = 1e-3  # of x0: a boundary this near zero is zero
_CHORD, _LEAST_RISE = 1000, 1e-3  # times `Walls.near`, over which the volatility must rise by this share

_FAR_OUT, _MOST_GROWTH = 8.0, 2.0  # standard deviations at which a volatility's growth is read; its limit in one

_SATURATED = 40.0  # a logit that rounds to its boundary in any precision, and whose exponential can still be squared


class LogTransform(eqx.Module):
    """In each coordinate: a shift, a logarithm or a logit, for no boundary, one or two. x0 goes to 0."""

    origin: Float[Array, " d"]
    boundary: Float[Array, "2 d"] | None  # below and above; `None` where sigma is constant
    bounded: Bool[Array, "2 d"] | None

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        if self.boundary is None or self.bounded is None:
            return x - self.origin
        ratio = jnp.where(self.bounded, (x - self.boundary) / (self.origin - self.boundary), 1)
        below, above = jnp.log(jnp.maximum(ratio, 1e-12))
        return jnp.where(jnp.any(self.bounded, axis=0), below - above, x - self.origin)

    def slope(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jax.jvp(self, (x,), (jnp.ones_like(x),))[1]

    def inverse(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        if self.boundary is None or self.bounded is None:
            return self.origin + u
        (low, high), (has_low, has_high) = self.boundary, self.bounded
        anchor, both = jnp.where(has_low, low, high), has_low & has_high
        # A logistic curve through the origin, which lies `share` of the way across. At a share of 0 it is exponential.
        share = jnp.where(both, (self.origin - low) / (high - low), 0)
        growth = jnp.exp(jnp.where(both & (u > _SATURATED), _SATURATED, u * (has_low - (has_high & ~both) * 1.0)))
        bent = anchor + (self.origin - anchor) * growth / (1 - share + share * growth)
        return jnp.where(has_low | has_high, bent, self.origin + u)

    def outside(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        if self.boundary is None or self.bounded is None:
            return jnp.asarray(False)
        return jnp.any(self.bounded & ((x - self.boundary) / (self.origin - self.boundary) <= 0))


class Logarithmic(Trapezoid):
    """With Milstein's term for a noise that is constant in the transformed state, as a price's is in its logarithm."""

    transform: LogTransform

    def _kick(self, noise: Any, t: Array, dt: Array, y0: Array, first: Array, dw: Array) -> Array:
        sigma = noise.vf(t, middle := y0 + first / 2, None)
        (slope, bend), kick = jax.jvp(self.transform.slope, (middle,), (jnp.ones_like(middle),)), sigma.times(dw)
        return kick - jnp.where(slope == 0, 0, bend / (2 * slope)) * (kick**2 - sigma.variances(y0.size) * dt)


def _volatility(dynamics: Dynamics, axis: Array, position: Array) -> Array:
    """Of one coordinate at this position, with the others at x0, halfway to the horizon."""
    along = np.arange(dynamics.x0.size) == axis
    value = dynamics.sigma(dynamics.horizon / 2, jnp.where(along, position, dynamics.x0)).value
    return jnp.sum(jnp.linalg.norm(value, axis=1) if value.ndim == 2 else jnp.abs(value) * along, where=along)


def volatility_growth(dynamics: Dynamics, transform: LogTransform) -> Float[Array, " d"] | None:
    """For each coordinate without a boundary, k such that far out its volatility is about sigma(x0) k |x - x0|.

    Then asinh(k (x - x0)) / k has a bounded volatility, as the logarithm of a price has. `None` if sigma is constant.
    """
    if transform.bounded is None:
        return None

    def growth(axis: Array, start: Array) -> Array:
        volatility = functools.partial(_volatility, dynamics, axis)
        scale = (first := volatility(start)) * jnp.sqrt(dynamics.horizon)
        values = jax.vmap(volatility)(start + _FAR_OUT * scale * jnp.array([-1, 1, -0.5, 0.5]))
        rise = jnp.max(values[:2] - values[2:]) / (first * _FAR_OUT / 2)
        return jnp.minimum(rise, _MOST_GROWTH) / scale

    found = jax.vmap(growth)(jnp.arange(dynamics.x0.size), dynamics.x0)
    return jnp.where(jnp.isfinite(found) & (found > 0) & ~jnp.any(transform.bounded, axis=0), found, 0)


def tamed(y: Float[Array, "*n d"], growth: Float[Array, " d"] | None) -> Float[Array, "*n d"]:
    """asinh(k y) / k, for the `volatility_growth` k."""
    if growth is None:
        return y
    k = jnp.where(growth > 0, growth, 1)
    return jnp.where(growth > 0, jnp.arcsinh(k * y) / k, y)


def _boundary(dynamics: Dynamics, axis: Array, side: Array) -> tuple[Array, Array]:
    """Walk along one axis in steps that never halve its volatility. They shrink to nothing only at a boundary."""
    volatility = functools.partial(_volatility, dynamics, axis)
    start = jnp.sum(dynamics.x0, where=np.arange(dynamics.x0.size) == axis)
    first = volatility(start)
    scale = first * jnp.sqrt(dynamics.horizon)

    def walk(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        position, stride = carry
        here, midway, there = jax.vmap(volatility)(position + side * stride * jnp.array([0, 0.5, 1]))
        # A bend upwards from the midpoint means that the step leapt over a zero.
        gentle = (
            (midway > _MIDWAY_FALL * here)
            & (there > _STRIDE_FALL * here)
            & ~((midway < here) & (there > _REBOUND * midway))
        )
        cliff = (stride < _CLIFF_STRIDE * scale) & (there > _CLIFF_FLOOR * first)
        go = (gentle | cliff) & (jnp.abs(position - start) < _FURTHEST * scale)
        return jnp.where(go, position + side * stride, position), jnp.where(go, _GROWTH * stride, stride / _SHRINKAGE)

    position, _ = jax.lax.fori_loop(0, _STRIDES, walk, (start, scale / 4))
    found = volatility(position) < _VANISHED * first
    found &= jnp.abs(position - start) < _FURTHEST * scale
    position = jnp.where(jnp.abs(position) < _ZERO * jnp.abs(start), 0, position)
    return jnp.where(found, position, start + side * jnp.where(first > 0, scale, 1 + jnp.abs(start))), found


def find_transform(dynamics: Dynamics) -> LogTransform:
    """A boundary is where a coordinate's volatility falls to zero, so fast that no path arrives."""
    x0, box, walls = dynamics.x0, dynamics.boundary.box, dynamics.boundary.walls
    if dynamics.traits.additive:
        return LogTransform(x0, None, None)
    axes = jnp.asarray(np.tile(np.arange(x0.size), 2))
    sides = jnp.asarray(np.repeat([-1, 1], x0.size), x0.dtype)
    boundary, found = (each.reshape(2, -1) for each in jax.vmap(functools.partial(_boundary, dynamics))(axes, sides))
    if box is None or walls is None:
        return LogTransform(x0, boundary, found)
    if not walls.touched:
        return LogTransform(x0, box.table(box.levels, boundary), box.table(walls.natural, found))
    # Behind a plain wall, such as a floor under a price, the boundary is where the volatility would have vanished.
    at = lambda x: dynamics.sigma(dynamics.horizon / 2, x).variances(x.size) ** 0.5
    volatilities = lambda distance: jnp.abs(box.own(jax.vmap(at)(box.beside(x0, distance))))
    step = _CHORD * walls.near
    there, further = volatilities(0 * step), volatilities(step)
    beyond = (walls.slope == 0) & ~walls.natural & (further > (1 + _LEAST_RISE) * there) & (there > 0)
    behind = jnp.where(beyond, step * there / jnp.where(beyond, further - there, 1), 0)
    usable = beyond | (walls.natural & (box.distances(x0) > 0))
    places = jnp.where(usable, box.levels - box.signs * behind, box.inward(x0) * box.signs - box.signs * step)
    return LogTransform(x0, box.table(places, boundary), box.table(usable, found))


def softened(transform: LogTransform, dynamics: Dynamics, margins: Float[Array, " roots"]) -> LogTransform:
    """With a boundary this far behind each root wall, which tames the tail that a square root gives."""
    if (roots := dynamics.boundary.roots) is None or transform.boundary is None:
        return transform
    box, real = roots.box, roots.box.table(roots.slope > 0, False)
    boundary = jnp.where(real, box.table(box.levels - box.signs * margins, 0), transform.boundary)
    return LogTransform(transform.origin, boundary, real | jnp.asarray(transform.bounded))
