"""Disagreement that grows like c / y at a distance y from a root wall.

There omega falls like y^p, and the optimum never arrives. No time step follows c / y: the error of a plain sum falls
only like a small power of the step. So a step uses the bounded rate for which g(y)^p solves the equation exactly,
where g is y lifted off the wall by about one step's noise. Further out nothing changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import dynamics
from .box import Box
from .problem import Drift, Problem, box_of, walls_of

# Lifts, as the share of a step whose noise carries that far.
_RATE_LIFT = 0.15  # a truer problem, against one that the step cannot follow
_CONTROL_LIFT = 0.6  # a truer control, against one that overshoots when it is held for a step
_LINEAR = 0.7, 1.4  # the variance's slope may change this much between two distances, and count as constant
_HAIR = 1e-6  # of the distance at which limits are read
_LEAST = 1e-9  # c against that slope: less is rounding


class Roots(NamedTuple):
    box: Box
    slope: Float[Array, " roots"]
    near: Float[Array, " roots"]
    order: Float[Array, " roots"]


def root_walls(problem: Problem) -> Roots | None:
    box, walls = box_of(problem), walls_of(problem)
    if box is None or walls is None or not walls.roots:
        return None
    chosen = np.asarray(walls.roots)
    return Roots(
        box.only(walls.roots), *jax.lax.stop_gradient((walls.slope[chosen], walls.near[chosen], walls.order[chosen]))
    )


def onto_roots(problem: Problem, xs: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
    """A path that rests on a root wall hovers a hair off it, where functions are read. This puts it back."""
    if (roots := root_walls(problem)) is None:
        return xs
    for wall, (i, level) in enumerate(zip(roots.box.coordinates, roots.box.levels, strict=True)):
        rests = (roots.slope[wall] > 0) & (jnp.abs(xs[..., i] - level) < _HAIR * roots.near[wall])
        xs = xs.at[..., i].set(jnp.where(rests, level, xs[..., i]))
    return xs


def contested_walls(problem: Problem) -> Roots | None:
    """The root walls, if there are experts to disagree at them."""
    return root_walls(problem) if len(problem.experts) > 1 else None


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
    problem: Problem, roots: Roots, t: Array, x: Array, drift: Drift | None = None, rate: Callable | None = None
) -> Limits:
    """Of the average drift and varsigma, or of another drift and `rate(t, x)`."""
    box = roots.box

    def read(x: Array) -> tuple[Array, Array, Array]:
        value = dynamics.local(problem, t, x, checked=False).varsigma if rate is None else rate(t, x)
        return dynamics.flat_drift(problem, drift, t, x), dynamics.sigma(problem, t, x).variances(x.size), value

    def at(distance: Array) -> Limits:
        drifts, variances, rates = jax.vmap(read)(box.beside(x, distance))
        return Limits(box.own(drifts), jnp.abs(box.own(variances)) / distance, rates * distance)

    both = jax.vmap(at)(jnp.stack([roots.near, 4 * roots.near]))
    (a, _), (s, s_further), (c, c_further) = both
    linear = (roots.slope > 0) & (s_further > _LINEAR[0] * s) & (s_further < _LINEAR[1] * s)
    singular = linear & (c_further < 2 * c) & (c > _LEAST * s) & jnp.isfinite(c)
    return Limits(a, jnp.where(singular, s, 1), jnp.where(singular, c, 0))


def _reach(roots: Roots, length: Array) -> Array:
    """The distance y at which the noise over this time is y itself. The variance goes like y to the wall's order."""
    power = 1 / (2 - jnp.where(roots.slope > 0, roots.order, 1))
    return jax.lax.stop_gradient(roots.near * jnp.maximum((roots.slope * length / roots.near) ** power, 0.01))


def off_roots(problem: Problem, x: Array, dt: Array) -> Float[Array, " d"]:
    """x itself, unless it is so near a root wall that the variance there says nothing of the next step's."""
    if (roots := root_walls(problem)) is None:
        return x
    lifts = jnp.maximum(_reach(roots, _CONTROL_LIFT * dt) - roots.box.distances(x), 0)
    return roots.box.moved(x, (roots.slope > 0) * lifts)


def _lift(roots: Roots, x: Array, length: Array) -> tuple[Array, Array]:
    """g(y) - y, and its size at the wall."""
    size = _reach(roots, length)
    return (roots.slope > 0) * size * jnp.exp(-jnp.maximum(roots.box.distances(x), 0) / (2 * size)), size


def _lifted(problem: Problem, x: Array, length: Array) -> Array:
    roots = root_walls(problem)
    return x if roots is None else roots.box.moved(x, _lift(roots, x, length)[0])


def control_point(problem: Problem, x: Array, dt: Array) -> Float[Array, " d"]:
    """Where a step of this length reads its control."""
    return _lifted(problem, x, _CONTROL_LIFT * dt)


def rate_point(problem: Problem, x: Array, dt: Array) -> Float[Array, " d"]:
    """Where it reads the experts' disagreement."""
    return _lifted(problem, x, _RATE_LIFT * dt)


def _correction(problem: Problem, t: Array, x: Array, dt: Array) -> Array | float:
    """What to add to varsigma at `rate_point`."""
    if (roots := contested_walls(problem)) is None:
        return 0.0
    found, y = limits(problem, roots, t, x), jnp.maximum(roots.box.distances(x), 0)
    (lift, size), p = _lift(roots, x, _RATE_LIFT * dt), found.power
    g = jnp.where(found.c > 0, y + lift, 1)
    slope, bend = (1 - lift / (2 * size)) / g, lift / (2 * size) / (2 * size) / g
    return jnp.sum(p * (found.a * slope + found.s * y / 2 * (bend + (p - 1) * slope**2)) - found.c / g)


def step_varsigma(problem: Problem, t: Array, x: Array, dt: Array) -> Float[Array, ""]:
    """varsigma, as a sum over steps of about this length must see it."""
    return dynamics.local(problem, t, rate_point(problem, x, dt)).varsigma + _correction(problem, t, x, dt)
