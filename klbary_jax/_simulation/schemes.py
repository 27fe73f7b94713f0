"""The one-step schemes. Each is a function of a Gaussian increment, so that a control can shift it."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import picked, product
from .._system import Boundary, Box, Roots, Sigma, Walls

_SWITCH = 1.5  # Andersen's: the variance over the squared mean at which the square gives way to the exponential


class Trapezoid(diffrax.AbstractItoSolver):
    """Heun's rule for the drift and Euler's for the noise.

    Unlike `diffrax.Heun` it converges to the Ito solution. Its weak order is 2 when sigma is constant.
    """

    term_structure: ClassVar = diffrax.MultiTerm[tuple[diffrax.AbstractTerm, diffrax.AbstractTerm]]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def _kick(self, noise: Any, t: Array, dt: Array, y0: Array, first: Array, dw: Array) -> Array:
        return noise.vf_prod(t, y0, None, dw)

    def _held(self, y: Array) -> Array:
        return y

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        drift, noise = terms.terms
        dt = drift.contr(t0, t1)
        first = drift.vf_prod(t0, y0, args, dt)
        kick = self._kick(noise, (t0 + t1) / 2, dt, y0, first, noise.contr(t0, t1))
        y1 = y0 + (kick + (first + drift.vf_prod(t1, self._held(y0 + (first + kick)), args, dt)) / 2)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Skeleton(Trapezoid):
    """Heun's rule for both terms, for noise that is a smooth path and no Brownian one."""

    def _kick(self, noise: Any, t: Array, dt: Array, y0: Array, first: Array, dw: Array) -> Array:
        kick = noise.vf_prod(t, y0, None, dw)
        return (kick + noise.vf_prod(t, y0 + (first + kick), None, dw)) / 2


def _skewed(mean: Array, deviation: Array, z: Array) -> Array:
    """A move of mean 0 and this deviation that never goes below -mean: Andersen's quadratic-exponential rule."""
    mean = jnp.maximum(mean, deviation * 1e-6)
    psi = (deviation / mean) ** 2
    # The square a (b + z)^2, less its mean, written so that a far wall costs no digits.
    low = jnp.minimum(psi, _SWITCH)
    root = jnp.sqrt(4 - 2 * low)
    share = low / (2 + root)  # 1 / (1 + b^2)
    square = deviation * 2 * jnp.sqrt((1 - share) / (2 + root)) * z + mean * share * (z**2 - 1)
    alive = 2 / (jnp.maximum(psi, _SWITCH) + 1)
    above = jnp.maximum(jax.lax.erfc(z * 0.5**0.5) / 2, 1e-30)
    return jnp.where(psi <= _SWITCH, square, mean * (jnp.maximum(jnp.log(alive / above), 0) / alive - 1))


class Walled(Trapezoid):
    """`Trapezoid` within bounds. Where the volatility vanishes at a wall, the noise is skewed away from it."""

    box: Box
    walls: Walls
    roots: Roots | None

    def _held(self, y: Array) -> Array:
        return self.box.reflected(y)

    def _beside_roots(
        self, roots: Roots, at: Callable[[Array], Sigma], end: Array, dt: Array, dw: Array
    ) -> tuple[Array, Sigma]:
        """The kick, and sigma halfway along it.

        `at(move)` is sigma at the step's expected middle plus that move, and `end` is its expected end.
        """
        box, sigma = roots.box, at(jnp.zeros_like(end))
        kick, variances = sigma.times(dw), jnp.abs(box.inward(sigma.variances(end.size)))
        means, noisy = box.distances(end), (roots.slope > 0) & (variances * dt > 0)
        if len(set(box.coordinates)) < len(box.sides):
            # Of two root walls on one coordinate, the nearer acts.
            rivals = np.equal.outer(box.coordinates, box.coordinates) & (roots.slope > 0)
            noisy &= jnp.argmin(jnp.where(rivals, means, jnp.inf), axis=1) == np.arange(means.size)
        deviations, plain = jnp.sqrt(jnp.where(noisy, variances * dt, 1)), box.inward(kick)
        skewed = jnp.where(noisy, _skewed(means, deviations, plain / deviations) - jnp.minimum(means, 0), plain)
        own = box.moved(kick, skewed - plain)
        if end.size == 1:
            return own, sigma
        # The other coordinates share the skewed noise as far as they are correlated with it. The rest of their noise
        # is independent of it, and so may meet the volatility that it led to.
        rooted = product(noisy.astype(dt.dtype), jnp.abs(jnp.asarray(box.normals))) > 0
        later = at(rooted * own / 2)
        if sigma.value.ndim < 2:
            return jnp.where(rooted, own, later.times(dw)), later
        rows = noisy[:, None] * box.inward(sigma.value.T).T
        units = rows * (jnp.sqrt(dt) / deviations)[:, None]
        along = product(product(units, dw), units) if len(rows) == 1 else Sigma(rows).solve(noisy * plain)
        shift = product((skewed - plain) * jnp.sqrt(dt) / deviations, units)
        # As a reduction it is computed once, and not again inside each of its uses.
        shared = jnp.sum(sigma.value * (along + shift) + later.value * (dw - along), axis=1)
        return jnp.where(rooted, own, shared), later

    def _kick(self, noise: Any, t: Array, dt: Array, y0: Array, first: Array, dw: Array) -> Array:
        # On a root wall there is no noise, but there is half a step later.
        at = lambda move: noise.vf(t, y0 + first / 2 + move, None)
        if self.roots is None:
            kick = (sigma := at(0)).times(dw)
        else:
            kick, sigma = self._beside_roots(self.roots, at, y0 + first, dt, dw)
        if not self.walls.naturals:
            return kick
        # Milstein's term, for a volatility that is a power of the distance, as a price's is.
        box, orders = self.box.only(self.walls.naturals), jnp.where(self.walls.natural, self.walls.order / 2, 0)
        power, distances = picked(orders, self.walls.naturals), box.distances(y0 + first / 2)
        factor = (distances > 0) * power / (2 * jnp.where(distances > 0, distances, 1))
        return box.moved(kick, factor * (box.inward(kick) ** 2 - jnp.abs(box.inward(sigma.variances(y0.size))) * dt))


def usual_scheme(boundary: Boundary) -> Trapezoid:
    box, walls = boundary.box, boundary.walls
    return Trapezoid() if box is None or walls is None else Walled(box, walls, boundary.roots)
