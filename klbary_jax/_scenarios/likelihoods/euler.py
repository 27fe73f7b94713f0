"""The density of one drift against another on a finely sampled path, with both held over each step.

Without jumps it is Ito's sum for Girsanov's formula. With jumps, each step's likelihood is mixed over what may have
happened in it: no jump, or one jump of any source and size. Sizes that are atoms may also repeat. Each part is normal,
and in a direction with no noise is only as wide as a cell of the sizes or as rounding, so that an atom outweighs any
density.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import cholesky, compiled, solve
from ..._system import Dynamics, OtherDrift, nudge
from .models import UNEXPLAINED

_REPEATS = 64  # of one atom in a step, shared among the atoms
_ROUNDING = 8  # spacings of floats


def _step_log_likelihood(
    dynamics: Dynamics, drift: OtherDrift | None, t: Array, dt: Array, z: Array, after: Array
) -> Float[Array, ""]:
    """With the jumps of the expert that `drift` is, and else the average model's. NaN if nothing explains the move."""
    d, expert, tiny = dynamics.memory.d, None if drift is None else drift.expert, jnp.finfo(z.dtype).tiny
    x, dt = dynamics.before_jump(z), jnp.maximum(dt, tiny**0.5)
    own = lambda values: values[min(expert or 0, len(values) - 1)]
    logs, changes, widths, total = [jnp.zeros(1)], [jnp.zeros((1, d))], [jnp.zeros((1, d))], 0.0
    for source in dynamics.jumps:
        rate = source.rate(t, x) if expert is None else own(source.expert_rates(t, x))
        masses, total = (source.masses if expert is None else own(source.sizes.masses)).ravel(), total + rate
        change = jax.vmap(lambda size, source=source: source.change(t, x, size))
        low, high = change(source.sizes.lows.ravel()), change((source.sizes.lows + source.sizes.widths).ravel())
        counts = np.arange(1, 1 + (max(_REPEATS // masses.size, 1) if source.sizes.atomic else 1), dtype=z.dtype)
        factorials = np.array([math.lgamma(n + 1) for n in counts], z.dtype)
        logs.append(jnp.ravel(counts[:, None] * (jnp.log(rate * dt) + jnp.log(masses)) - factorials[:, None]))
        changes.append(jnp.reshape(counts[:, None, None] * (low + high) / 2, (-1, d)))
        widths.append(jnp.tile(high - low, (counts.size, 1)) / 2)
    slope, point = dynamics.drift(t, z, drift)[:d], dynamics.boundary.off_roots(z, dt)
    # Euler's own error is the same for every expert where they must agree, which is where there is no noise.
    bend = dt * jnp.abs(dynamics.drift(t + dt, z + dt * dynamics.drift(t, z)) - dynamics.drift(t, z))[:d]
    slack = _ROUNDING * jnp.finfo(z.dtype).eps * (jnp.abs(z) + jnp.abs(after))[:d] + tiny**0.25
    covariance = dt * dynamics.covariance(t, point)[:d, :d]
    silent = jnp.diag(covariance) == 0

    def normal(change: Array, width: Array) -> tuple[Array, Array]:
        carried = dt * jnp.abs(dynamics.drift(t, z.at[:d].add(change)) - dynamics.drift(t, z))[:d]
        extra = slack**2 + jnp.where(silent, (bend + carried) ** 2, 1e-6 * jnp.diag(covariance))
        root = cholesky(covariance + jnp.outer(width, width) * (1 + 1e-3 * jnp.eye(d)) + jnp.diag(extra))
        miss = (after - z)[:d] - dt * slope - change
        unexplained = jnp.sum(miss**2 / (width**2 + extra), where=silent)
        return -jnp.sum(solve(root, miss) ** 2) / 2 - jnp.sum(jnp.log(jnp.diag(root))), unexplained

    densities, unexplained = jax.vmap(normal)(jnp.concatenate(changes), jnp.concatenate(widths))
    found = jax.nn.logsumexp(jnp.concatenate(logs) + jnp.where(jnp.isnan(densities), -jnp.inf, densities)) - total * dt
    return jnp.where(jnp.nanmin(unexplained) < UNEXPLAINED * d, found, jnp.nan)


@compiled
def euler_log_ratio(
    dynamics: Dynamics, drift: OtherDrift | None, against: OtherDrift | None, ts: Array, zs: Array
) -> Float[Array, ""]:
    """`zs` holds whole states, and `None` stands for the average drift."""

    def diffusing(t: Array, dt: Array, z: Array, after: Array) -> Array:
        moves, possible = dynamics.boundary.moves(z, after)
        point = dynamics.boundary.control_point(z, dt)
        control = dynamics.control_between(t, point, drift, against)
        noises = dynamics.sigma(t, point).solve(moves - dynamics.drift(t, z, against) * dt)
        ratios = jnp.sum(control * (noises - control * dt / 2), axis=1)
        if len(moves) > 1:
            odds = jax.nn.log_softmax(-jnp.sum(noises**2, axis=1) / (2 * jnp.where(dt > 0, dt, 1)), where=possible)
            ratios = jax.nn.logsumexp(odds + ratios, where=possible, keepdims=True)
        return jnp.where(jnp.any(jnp.isinf(control)), -jnp.inf, ratios[0])

    def jumping(*step: Array) -> Array:
        return _step_log_likelihood(dynamics, drift, *step) - _step_log_likelihood(dynamics, against, *step)

    starts = ts[:-1]
    if dynamics.timeline.breaks is not None:
        # Just after each start, so that one on a switch date gets the new coefficients.
        starts = starts + nudge(jnp.maximum(dynamics.horizon, jnp.abs(starts)))
    return jnp.sum(jax.vmap(jumping if dynamics.jumps else diffusing)(starts, jnp.diff(ts), zs[:-1], zs[1:]))
