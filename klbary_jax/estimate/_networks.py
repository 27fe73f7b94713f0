"""The drift and volatility of a neural SDE: bounded networks on standardised data."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import product
from .._problem import Affine

_BOUND = 10.0
_RIDGE = 1e-3
_UNIT = _BOUND * np.arctanh((1 - _RIDGE) ** 0.5 / _BOUND).item()  # gives the affine fit's variance exactly
_FLOOR = 0.1  # of the affine fit's variance


class Layers(eqx.Module):
    """SiLU layers. `bound` is applied to what they give."""

    layers: tuple[tuple[Array, Array], ...]

    def __call__(self, z: Array) -> Array:
        for weight, bias in self.layers[:-1]:
            z = jax.nn.silu(weight @ z + bias)
        weight, bias = self.layers[-1]
        return weight @ z + bias


def bound(output: Array) -> Array:
    return _BOUND * jnp.tanh(output / _BOUND)


def new_network(inputs: int, width: int, depth: int, outputs: int, bent: bool, rng: np.random.Generator) -> Layers:
    """Its output starts at zero.

    A volatility's layers start nearly linear, so that trends are learned before wiggles. A drift's start
    `bent`, since the affine fit already has the trend.
    """
    orthogonal = lambda size: np.linalg.qr(rng.standard_normal((max(width, size),) * 2))[0][:width, :size]
    scale, bias = (1.5, rng.normal(-1, 1, width)) if bent else (0.5, np.ones(width))
    first = scale * orthogonal(inputs) * (width / inputs) ** 0.5, bias
    hidden = [(orthogonal(width), np.full(width, 0.0 if bent else 1.0)) for _ in range(depth - 1)]
    last = np.zeros((outputs, width)), np.zeros(outputs)
    return Layers(jax.tree.map(lambda array: jnp.asarray(array, float), (first, *hidden, last)))


class Units(NamedTuple):
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    root: Float[Array, "d d"]  # the affine fit's volatility
    spacing: Float[Array, ""]  # the usual time between observations

    def standardise(self, x: ArrayLike) -> Array:
        # States far outside the history are drawn in, where a network would extrapolate wildly.
        z = (jnp.ravel(x) - self.centre) / self.scale
        return z * jax.lax.rsqrt(1 + z**2 / 16)


class NeuralDrift(eqx.Module):
    """The affine fit, plus a bounded correction of at most three daily standard deviations a day."""

    affine: Affine
    units: Units
    network: Layers

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Array:
        correction = (
            self.units.root @ bound(self.network(self.units.standardise(x))) * (0.3 / jnp.sqrt(self.units.spacing))
        )
        return (self.affine(t, jnp.ravel(x)) + correction).reshape(jnp.shape(x))


class NeuralDiffusion(eqx.Module):
    """Sigma = U U' + 0.001 I for the standardised moves, with U lower triangular.

    Beyond the `support` it returns to the affine fit's. Left to extrapolate, it grows to many times what the
    history showed, and the heavy tail that results takes over any belief on a mean.
    """

    units: Units
    network: Layers
    support: Float[Array, "2 d"] | None = None  # the box that holds the history; format 1 has none

    def _evidence(self, x: ArrayLike) -> Array | float:
        if self.support is None:
            return 1.0
        beyond = (jnp.ravel(x) - jnp.clip(jnp.ravel(x), *self.support)) / self.units.scale
        return 1 / (1 + jnp.sum(beyond**2))

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Array:
        d = self.units.centre.size
        places = np.zeros((d, d), int)
        places[np.tril_indices(d)] = np.arange(d * (d + 1) // 2)
        output = self.network(self.units.standardise(x)) * self._evidence(x)
        # Rates differ by how well each part carries over to later days: the size of all of U, then that of
        # each row, then the correlations. Too small a variance is the costly mistake, hence the floor.
        entries = output[:-1][places]
        growth = jnp.exp(2 * jnp.minimum(output[-1] + 0.3 * jnp.diag(entries), 10))
        sizes = jnp.sqrt(_FLOOR + (_UNIT**2 - _FLOOR) * growth)
        lower = bound(sizes[:, None] * (jnp.eye(d) + 0.03 * entries * np.tri(d, k=-1, dtype=bool)))
        return product(self.units.root, jnp.linalg.cholesky(product(lower, lower.T) + _RIDGE * jnp.eye(d))).reshape(
            2 * jnp.shape(x)
        )


class NeuralSDE(NamedTuple):
    """One drift with its volatility."""

    drift: NeuralDrift
    diffusion: NeuralDiffusion
