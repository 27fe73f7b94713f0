"""The dual's Hessian, which is the beliefs' covariance: solving with it, and the rows that it shows to be dependent."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._beliefs import Bounds
from . import tuning


def deviations(covariance: Array, bounds: Bounds) -> Array:
    return jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0) + bounds.uncertainty**2)


class Spectrum(NamedTuple):
    """Of the correlation matrix of some rows. The other rows have the eigenvalue 1, and take no part."""

    values: Float[Array, " beliefs"]
    vectors: Float[Array, "beliefs beliefs"]
    inverse_scale: Float[Array, " beliefs"]

    @property
    def floor(self) -> Array:
        return tuning.EIGENVALUE_NOISE * jnp.finfo(self.values.dtype).eps * jnp.max(self.values, initial=1) / 2

    def components(self, slope: Array, rounding: Any) -> Array:
        """Along each eigenvector. Where there is no curvature, one that is only `rounding` is dropped."""
        parts = self.vectors.T @ (self.inverse_scale * slope)
        noise = jnp.abs(self.vectors.T) @ (self.inverse_scale * rounding)
        return jnp.where((self.values < self.floor) & (jnp.abs(parts) <= noise), 0, parts)

    def solve(self, slope: Array, rounding: Any = 0.0, ridge: Any = 0.0) -> Array:
        """covariance^-1 slope, by the eigenvalues of the correlation matrix. Duplicate beliefs share one multiplier.

        `ridge` is added to every eigenvalue, but at most doubles one that stands clear of rounding.
        """
        doubtful = self.values < 2 * self.floor
        curvature = jnp.where(doubtful, 2 * self.floor + ridge, self.values + jnp.minimum(ridge, self.values))
        return self.inverse_scale * (self.vectors @ (self.components(slope, rounding) / curvature))

    def distance(self, slope: Array) -> Array:
        """The miss of the worst combination of rows, in its own standard deviations."""
        parts = self.vectors.T @ (self.inverse_scale * slope)
        return jnp.sqrt(
            jnp.sum(jnp.where(self.values > self.floor, parts**2 / jnp.maximum(self.values, self.floor), 0))
        )


def spectrum(covariance: Array, bounds: Bounds, rows: Array) -> Spectrum:
    scale = deviations(covariance, bounds)
    inverse = jnp.where(rows & (scale > 0), 1 / jnp.where(scale > 0, scale, 1), 0)
    if not inverse.size:
        return Spectrum(inverse, covariance, inverse)
    correlation = inverse[:, None] * (covariance + jnp.diag(bounds.uncertainty**2)) * inverse
    values, vectors = jnp.linalg.eigh(correlation + jnp.diag(inverse == 0))
    return Spectrum(values, vectors, inverse)


class Conflict(NamedTuple):
    """Among equalities that are not independent."""

    shift: Float[Array, " beliefs"]  # the least change of targets that ends it
    beyond_rounding: Bool[Array, " beliefs"]
    unreadable: Bool[Array, " beliefs"]  # rows that may only look dependent


def find_conflict(
    mean: Array, covariance: Array, bounds: Bounds, magnitude: Array, varies: Array, exact: Any, curved: Any = True
) -> Conflict:
    """`exact` marks rows whose dependence can only be exact. Unless `curved`, all rows are affine or events."""
    equal, eps = varies & (bounds.lower == bounds.upper) & (bounds.uncertainty == 0), jnp.finfo(mean.dtype).eps
    found = spectrum(covariance, bounds, equal)
    inexact = jnp.sum(jnp.where(exact, 0, found.vectors.T**2), axis=1) > tuning.INVOLVED
    null = found.values < jnp.where(
        inexact, found.floor, found.floor * tuning.EXACT_EIGENVALUE_NOISE / tuning.EIGENVALUE_NOISE
    )
    project = lambda chosen: (found.vectors * chosen) @ found.vectors.T
    shift = -project(null) @ (found.inverse_scale * jnp.where(equal, bounds.lower - mean, 0))
    size = found.inverse_scale * (magnitude + jnp.abs(mean))
    rounding = jnp.abs(project(null)) @ (eps * (tuning.MEAN_ROUNDING * size + tuning.CONFLICT_ROUNDING))
    doubted = jnp.diag(project(null & inexact)) > tuning.INVOLVED
    beyond = jnp.abs(shift) > rounding + jnp.where(doubted, 0, tuning.DECIMAL_SLACK)
    # Far from zero, x and its square cannot be told apart, though their targets may differ by much.
    unreadable = doubted & (
        (jnp.max(size * doubted * curved, initial=0) > tuning.FAR_FROM_ZERO)
        | (beyond & (jnp.abs(shift) < tuning.DECIMAL_SLACK))
    )
    shift = jnp.where(jnp.abs(shift) > rounding / 10, shift * deviations(covariance, bounds), 0)
    return Conflict(shift, beyond, unreadable)
