"""The one-step schemes. Each is a function of a Gaussian increment, so that a control can shift it."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import product
from .._problem import Box, Roots, Sigma

_SWITCH = 1.5  # Andersen's: the variance over the squared mean at which the square gives way to the exponential


class Trapezoid(diffrax.Euler):
    """Heun's rule for the drift and Euler's for the noise.

    Unlike `diffrax.Heun` it converges to the Ito solution. Its weak order is 2 when sigma is constant.
    """

    term_structure: ClassVar = diffrax.MultiTerm[tuple[diffrax.AbstractTerm, diffrax.AbstractTerm]]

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
    """`Trapezoid` within bounds. Towards a root wall the noise is skewed, with its mean and variance kept."""

    box: Box
    roots: Roots | None

    def _held(self, y: Array) -> Array:
        return self.box.reflected(y)

    def _kick(self, noise: Any, t: Array, dt: Array, y0: Array, first: Array, dw: Array) -> Array:
        if self.roots is None:
            return super()._kick(noise, t, dt, y0, first, dw)
        # On the wall itself there is no noise, but there is half a step later.
        sigma: Sigma = noise.vf(t, y0 + first / 2, None)
        kick, box = sigma.times(dw), self.roots.box
        variances = jnp.abs(box.inward(sigma.variances(y0.size)))
        means, noisy = box.distances(y0 + first), (self.roots.slope > 0) & (variances * dt > 0)
        if len(set(box.coordinates)) < len(box.sides):
            # Of two root walls on one coordinate, the nearer acts.
            rivals = np.equal.outer(box.coordinates, box.coordinates) & (self.roots.slope > 0)
            noisy &= jnp.argmin(jnp.where(rivals, means, jnp.inf), axis=1) == np.arange(means.size)
        deviations, plain = jnp.sqrt(jnp.where(noisy, variances * dt, 1)), box.inward(kick)
        skewed = _skewed(means, deviations, plain / deviations) - jnp.minimum(means, 0)
        change = jnp.where(noisy, skewed - plain, 0)
        if sigma.value.ndim == 2:
            # Other coordinates share the skewed noise, as far as they are correlated with it.
            others = product(noisy.astype(dt.dtype), jnp.abs(jnp.asarray(box.normals))) == 0
            shift = product(change / jnp.where(noisy, variances, 1), box.inward(sigma.value.T).T)
            kick += others * sigma.times(shift)
        return box.moved(kick, change)
