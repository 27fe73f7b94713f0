"""Making scenarios meet their beliefs exactly, once they have passed their test.

A sample misses each belief by its noise. Where the optimum has a hole beside a believed quantile, that noise decides on
which side of the hole the quantile is read. So the weights are tilted once more, as little as meets every row. This is
calibration in the sense of Deville and Sarndal, and changes each weight by about the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import compiled_to_repeat, detached, inverse_and_log_determinant
from .checks import Claim

PATHS_PER_ROW = 20  # fewer would lose over a twentieth of the effective sample

_ON_TARGET = 0.01  # standard deviations: a solution this near to a bound has met it
_MOST_STEPS, _SETTLED = 12, 1e-4  # of Newton's method, and a change in the log weights after which one more is enough
_RIDGE = 30  # in units of eps and of the number of rows
_HAIR = {4: 2e-6, 8: 1e-11}  # of weight, by the bytes in a float
_LEAST_KEPT = 0.5  # of the effective sample


class Aims(NamedTuple):
    """The means that a sample is to have."""

    means: Float[Array, " rows"]  # of the centred rows
    is_reachable: Bool[Array, " rows"]
    steps: Float[Array, " rows"]  # between the two values of an event's row, and zero in any other
    leaning: Float[Array, " rows"]  # 1 if the optimum favours an event's higher value, -1 its lower, and else 0


def aims_of(claim: Claim, values: Float[Array, "paths rows"], has_weight: Bool[Array, " paths"], unseen: Array) -> Aims:
    bounds = claim.terms.centred
    nearest = jnp.clip(claim.means, bounds.lower, bounds.upper)
    is_met = (bounds.uncertainty == 0) & (jnp.abs(nearest - claim.means) <= _ON_TARGET * claim.spreads)
    means = jnp.where(is_met, nearest, claim.means)
    least = jnp.min(values, axis=0, where=has_weight[:, None], initial=jnp.inf)
    most = jnp.max(values, axis=0, where=has_weight[:, None], initial=-jnp.inf)
    is_event = jnp.all((values == least) | (values == most), axis=0, where=has_weight[:, None])
    steps = jnp.where(is_event, most - least, 0)
    is_reachable = (least < means) & (means < most) & ~unseen & ~jnp.isinf(claim.figures.eta)
    return Aims(means, is_reachable, steps, -jnp.sign(claim.figures.eta) * is_event)


def whitener(deviations: Float[Array, "paths rows"], weights: Float[Array, " paths"], ridge: float) -> Array:
    """The inverse of the rows' covariance, with so much added to the diagonal of their correlation."""
    scaled = deviations * jnp.sqrt(weights)[:, None]
    covariance = scaled.T @ scaled
    variances = jnp.diag(covariance)
    scales = jnp.where(variances > 0, jax.lax.rsqrt(jnp.where(variances > 0, variances, 1)), 0)
    identity = np.eye(scales.size, dtype=scales.dtype)
    correlation = scales[:, None] * covariance * scales
    return scales[:, None] * inverse_and_log_determinant(correlation * (1 - identity) + ridge * identity)[0] * scales


def _newton_change(residuals: Float[Array, "paths rows"], log_weights: Array) -> Float[Array, " paths"]:
    """The change in the log weights that would bring the residuals' means to zero, cut to one nat at the most."""
    weights = jax.nn.softmax(log_weights)
    miss = jnp.sum(residuals.T * weights, axis=1)
    deviations = detached(residuals - miss)
    ridge = _RIDGE * miss.size * float(jnp.finfo(miss.dtype).eps)
    change = -deviations @ (whitener(deviations, detached(weights), ridge) @ miss)
    return change / detached(jnp.max(jnp.abs(change), where=weights > 0, initial=1))


@compiled_to_repeat
def calibrated(claim: Claim, values: Float[Array, "paths rows"], log_weights: Array, unseen: np.ndarray) -> Array:
    """Normalised log weights that meet the rows. They stay as they are if the sample cannot bear that."""
    log_weights = jax.nn.log_softmax(log_weights)
    has_weight = log_weights > -jnp.inf
    aims = aims_of(claim, detached(values), has_weight, jnp.asarray(unseen))
    # The favoured side of an event gets a hair more, so that a quantile at its chance is read on that side.
    targets = aims.means + aims.leaning * aims.steps * _HAIR[values.dtype.itemsize]
    residuals = jnp.where(aims.is_reachable & has_weight[:, None], values - targets, 0)
    fixed_residuals, fixed_logs = detached((residuals, log_weights))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, _, number = state
        change = _newton_change(fixed_residuals, fixed_logs + total)
        return total + change, jnp.max(jnp.abs(change), where=has_weight, initial=0), number + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > _SETTLED**0.5) & (state[2] < _MOST_STEPS)

    first = jnp.zeros_like(fixed_logs), jnp.ones((), fixed_logs.dtype), jnp.int32(0)
    total = jax.lax.while_loop(goes_on, step, first)[0]
    # The last step carries the derivatives.
    tilted = jax.nn.log_softmax(log_weights + total + _newton_change(residuals, log_weights + total))
    is_bearable = _LEAST_KEPT * jnp.sum(jnp.exp(2 * tilted)) <= jnp.sum(jnp.exp(2 * log_weights))
    return jnp.where(is_bearable & claim.figures.status.ok, tilted, log_weights)
