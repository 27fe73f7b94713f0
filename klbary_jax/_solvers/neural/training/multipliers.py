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
    """The control-variate correction to `raw`: regress the beliefs' values on int h(t) dW, for three shapes h.

    Those integrals have mean zero, so the slopes times their sample means are noise in `raw`.
    """
    share = batch.grid.starts.t / setup.system.horizon
    shapes = jnp.stack([jnp.ones_like(share), 2 * share - 1, jnp.exp(tuning.NOISE_DECAY * (share - 1))])
    if setup.pushes is not None or setup.num_paths < tuning.PATHS_PER_CONTROL * len(shapes) * batch.noise.shape[2]:
        return 0.0
    controls = jnp.einsum("kt,tpd->pkd", shapes, batch.noise).reshape(setup.num_paths, -1)
    mean = jnp.mean(controls, axis=0)
    centred = controls - mean
    return jnp.linalg.solve(centred.T @ centred, mean) @ (centred.T @ (batch.outcome.values - raw))


def _towards_certainty(bounds: Bounds, eta: Array, values: Array, weights: Array) -> Array:
    """The step for beliefs that are certain, whose true multipliers are infinite and so cannot be trained on.

    With r the weight of the paths that break one, over `LEFT_OF_FORBIDDEN`, |eta| grows by min(log r, 1) if r > 1.
    Otherwise it shrinks by (1 - r) / 2, but not past zero.
    """
    excess = (weights @ bounds.broken(values, 1e-6)) / tuning.LEFT_OF_FORBIDDEN - 1
    return bounds.certain * jnp.maximum(
        jnp.log1p(jnp.maximum(excess, 0)).clip(max=1) + jnp.minimum(excess, 0) / 2, -jnp.abs(eta)
    )


def move_eta(
    setup: Setup,
    batch: Batch,
    eta: Array,
    covariance: Array,
    rate: Array,
    keep: Array,
    settling: Array,
    shortfall_lasts: bool = False,
) -> tuple[Array, Array]:
    """A damped Newton step on the dual. Returns eta and the beliefs' running covariance.

    The step is `rate` times Newton's. Its Hessian is the running covariance, in which the old one has weight `keep`.
    Its gradient is the targets less this estimate of the beliefs' means at the optimum:

        raw + (1 - made_up) (tempered - raw) / power, less a control variate.

    `raw` is the mean over the network's paths that break no certain belief. `tempered` is the mean with the importance
    weights raised to `power`: the largest of 1, 1/2, 1/4, ... that leaves a large enough effective sample.

    Time stepping leaves `raw` short of the optimum's mean m by b = O(dt). On the finer default grid of `sample` the
    shortfall is about made_up b, where `made_up` is the ratio of the steps' lengths, at most 1/2. The estimate above is
    m - made_up b, so it is `sample` that meets the targets. `made_up` is 0 until the rate is falling (`settling`).
    A shortfall that is the network's own, and not the grid's, lasts on any grid. It is made up in full.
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
    covariance = keep * covariance + (1 - keep) * fresh
    step_ratio = setup.steps / steps_per_segment(setup.system.timeline, USUAL_STEPS)
    made_up = settling * (1.0 if shortfall_lasts else min(step_ratio, tuning.MOST_MADE_UP))
    mean = raw - _sampling_noise(setup, batch, raw) + (tempered - raw) / power * (1 - made_up)
    at = Cumulants(jnp.zeros(()), mean, covariance)
    rounding = tuning.STILL * (jnp.abs(raw) + jnp.abs(setup.system.rows.offsets))
    # With many beliefs and few paths, the covariance's small eigenvalues are noise.
    ridge = tuning.ETA_RIDGE + eta.size * (1 - keep) / setup.num_paths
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
