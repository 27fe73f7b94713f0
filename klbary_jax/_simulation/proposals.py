"""A proposal for importance sampling: a change of the noise whose density is known, whatever the transition.

The steps are grouped into a few *blocks*. Let Z hold the sum of each block's normals, scaled to unit variance, and let
N count the jumps in each band of sizes, against its exposure E. A *component* shifts Z by mu, widens it to a variance
v, and multiplies the bands' rates by exp(theta). Against the plain noise its log density is

    |Z|^2 / 2 - |Z - mu|^2 / (2 v) - dim(Z) log(v) / 2 + theta . N - (exp(theta) - 1) . E.

Each path draws one component, and has the density of their mixture, so that the optimum may have modes far apart.
Running costs ask for *feedback* besides: a control that is a low polynomial of the state in each block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int

from .._base import product

_FEATURE_REACH = 4.0  # standard deviations, at which the feedback's features level off


class NoiseSums(NamedTuple):
    """All that a component's density reads of the paths."""

    normals: Float[Array, "paths blocks noises"]  # Z
    counts: Float[Array, "paths bands"]  # N
    exposures: Float[Array, "paths bands"]  # E


class Feedback(NamedTuple):
    """A control for each block."""

    centres: Float[Array, "*blocks d"]
    scales: Float[Array, "*blocks d"]
    gains: Float[Array, "*blocks features m"]  # of 1, and then of each power of each standardised coordinate

    def features(self, x: Float[Array, " d"]) -> Float[Array, " features"]:
        """Those of a state, under one block's feedback."""
        standardised = _FEATURE_REACH * jnp.tanh((x - self.centres) / (_FEATURE_REACH * self.scales))
        degree = (len(self.gains) - 1) // x.size
        return jnp.concatenate([jnp.ones(1, x.dtype), *(standardised**power for power in range(1, degree + 1))])

    def __call__(self, clock: object, x: Float[Array, " d"]) -> Float[Array, " m"]:
        return product(self.features(x), self.gains)


class Proposal(NamedTuple):
    """A mixture of components, on top of a feedback that they share."""

    shares: Float[Array, " components"]
    shifts: Float[Array, "components blocks noises"]  # mu
    variances: Float[Array, " components"]  # v, which is at least 1
    log_tilts: Float[Array, "components bands"]  # theta
    feedback: Feedback | None

    def drawn(self, key: Array, num_paths: int) -> tuple[Int[Array, " paths"], Float[Array, "blocks paths noises"]]:
        """Each path's component, and the shift of its normals."""
        choice_key, spread_key = jr.split(key)
        levels = jr.uniform(choice_key, (num_paths, 1), self.shares.dtype) * jnp.sum(self.shares)
        components = jnp.sum(levels >= jnp.cumsum(self.shares)[:-1], axis=1)
        _, blocks, noises = self.shifts.shape
        spread = jr.normal(spread_key, (blocks, num_paths, noises), self.shifts.dtype)
        widths = jnp.sqrt(self.variances - 1)[components, None]
        return components, jnp.swapaxes(self.shifts, 0, 1)[:, components] + widths * spread

    def log_parts(self, sums: NoiseSums, blocks_used: Array) -> Float[Array, "paths components"]:
        """The log of each component's share times its density against the plain noise."""
        normals = sums.normals.reshape(len(sums.normals), -1)
        shifts = self.shifts.reshape(len(self.shifts), -1)
        squares = jnp.sum(normals**2, axis=1, keepdims=True)
        along = normals @ shifts.T - jnp.sum(shifts**2, axis=1) / 2
        dimension = blocks_used * sums.normals.shape[2]
        diffusing = (
            along / self.variances + (squares * (1 - 1 / self.variances) - dimension * jnp.log(self.variances)) / 2
        )
        jumping = sums.counts @ self.log_tilts.T - sums.exposures @ jnp.expm1(self.log_tilts).T
        return jnp.log(self.shares / jnp.sum(self.shares)) + diffusing + jumping

    def log_density(self, sums: NoiseSums, blocks_used: Array) -> Float[Array, " paths"]:
        return jax.nn.logsumexp(self.log_parts(sums, blocks_used), axis=1)
