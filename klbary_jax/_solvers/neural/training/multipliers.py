"""The step that one batch gives the multipliers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...._base import effective_fraction, moments
from ...._beliefs import Bounds
from ...._dual import Cumulants, deviations, find_conflict, newton
from ...._simulation import USUAL_STEPS, steps_per_segment
from .. import tuning
from .batches import Batch, Setup, raw_means


def _sampling_noise(setup: Setup, batch: Batch, raw: Array) -> Array | float:
    """The part of the beliefs' raw means that is explained by the batch's noise not averaging to zero."""
    share = batch.grid.starts.t / setup.system.horizon
    shapes = jnp.stack([jnp.ones_like(share), 2 * share - 1, jnp.exp(tuning.NOISE_DECAY * (share - 1))])
    if setup.pushes is not None or setup.num_paths < tuning.PATHS_PER_CONTROL * len(shapes) * batch.noise.shape[2]:
        return 0.0
    controls = jnp.einsum("kt,tpd->pkd", shapes, batch.noise).reshape(setup.num_paths, -1)
    mean = jnp.mean(controls, axis=0)
    centred = controls - mean
    return jnp.linalg.solve(centred.T @ centred, mean) @ (centred.T @ (batch.outcome.values - raw))


def _towards_certainty(bounds: Bounds, eta: Array, values: Array, weights: Array) -> Array:
    """No network follows an infinite multiplier. So it rises until the paths that break the belief weigh little."""
    excess = (weights @ bounds.broken(values, 1e-6)) / tuning.LEFT_OF_FORBIDDEN - 1
    return bounds.certain * jnp.maximum(
        jnp.log1p(jnp.maximum(excess, 0)).clip(max=1) + jnp.minimum(excess, 0) / 2, -jnp.abs(eta)
    )


def move_eta(
    setup: Setup, batch: Batch, eta: Array, covariance: Array, rate: Array, memory: Array, settling: Array
) -> tuple[Array, Array]:
    """A damped Newton step on the dual. Returns eta and the beliefs' running covariance.

    Where the weights have collapsed, a power of them below 1 is used, and its effect is extrapolated.

    A trained model still falls short of the tilt that it imitates, by about as much as its steps are long. Once
    training is `settling`, eta makes up what would be left of that on `sample`'s grid, and never more than half.
    """
    if not eta.size:
        return eta, covariance
    values, log_weights = batch.outcome.values, batch.outcome.log_weights(eta)
    bounds = setup.system.rows.terms.centred
    whole, allowed = batch.log_ratio, batch.outcome.allowed
    batch = batch._replace(log_ratio=jnp.where(allowed | ~jnp.any(allowed) | ~setup.solving, whole, -jnp.inf))
    powers = 0.5 ** jnp.arange(tuning.TEMPERINGS)
    healthy = (
        jax.vmap(lambda power: effective_fraction(batch.log_ratio + power * log_weights))(powers)
        > tuning.HEALTHY_SAMPLE
    )
    power = powers[jnp.argmax(healthy.at[-1].set(True))]
    tempered, fresh = moments(values, jax.nn.softmax(batch.log_ratio + power * log_weights))
    raw = raw_means(batch)
    covariance = memory * covariance + (1 - memory) * fresh
    made_up = settling * min(setup.steps / steps_per_segment(setup.system.timeline, USUAL_STEPS), tuning.MOST_MADE_UP)
    mean = raw - _sampling_noise(setup, batch, raw) + (tempered - raw) / power * (1 - made_up)
    at = Cumulants(jnp.zeros(()), mean, covariance)
    rounding = tuning.STILL * (jnp.abs(raw) + jnp.abs(setup.system.rows.offsets))
    # With many beliefs and few paths, the covariance's small eigenvalues are noise.
    ridge = tuning.ETA_RIDGE + eta.size * (1 - memory) / setup.num_paths
    varies = ((deviations(covariance, bounds) > rounding) | jnp.isfinite(bounds.floor)) & (bounds.certain == 0)
    conflict = find_conflict(mean, covariance, bounds, jnp.zeros_like(mean), varies, True)
    bounds = bounds.shifted(jnp.where(jnp.any(conflict.beyond_rounding), 0, -conflict.shift))
    at = newton.damped(at, eta, bounds, least=tuning.BIN_PATHS / setup.num_paths)
    step = rate * newton.newton_step(at, eta, bounds, varies, rounding, ridge)
    # No path's weight may change by too much: Newton overshoots wildly on a rare event.
    largest = jnp.max(jnp.abs(jnp.sum((values - raw) * step, axis=1)))
    step *= jnp.minimum(1, (tuning.LARGEST_LOG_STEP + eta.size**0.5) / largest)
    step += rate * _towards_certainty(bounds, eta, values, jax.nn.softmax(whole + power * log_weights))
    return jnp.where(setup.solving, newton.moved(eta, step, bounds), eta), covariance
