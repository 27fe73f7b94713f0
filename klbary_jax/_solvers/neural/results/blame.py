"""After a learner's failure: telling its own from a fault of the problem."""

import jax.numpy as jnp
from jaxtyping import Array

from ...._base import Status, compiled
from ...._dual import tilt
from ...._simulation import Step, TimeGrid, brownian, in_chunks, make_grid, simulate, weigh
from ...._system import Steering, System
from .. import tuning
from ..model.policy import LearnedPolicy


@compiled
def verdict(system: System, steps: int, key: Array) -> Status:
    """Reweight paths of the average drift, half of them with inflated noise, to meet the beliefs.

    If that succeeds the beliefs are feasible, and the status is "training_failed". Otherwise it is that of `tilt`.
    """
    grid, offset = make_grid(system.timeline, steps, 1), system.rows.offsets
    plain = brownian(system, key, grid, tuning.VERDICT_PATHS)
    widths = jnp.maximum(jnp.geomspace(1 / tuning.WIDEST_NOISE, tuning.WIDEST_NOISE, tuning.VERDICT_PATHS), 1)[:, None]
    values = weigh(system, grid, plain._replace(increments=lambda i: widths * plain(i)), None)[0].values
    bounds = system.rows.terms.centred
    usual = jnp.nanmean(jnp.abs(values[: tuning.VERDICT_PATHS // 2]), axis=0) + jnp.abs(
        bounds.binding(jnp.zeros_like(offset))
    )
    kept = jnp.all(jnp.abs(values) <= tuning.FAR * usual + 1e-30, axis=1) | jnp.all(jnp.abs(values) <= 1, axis=1)
    if system.jumps:
        # Wider noise brings no more jumps, so these paths prove nothing against the beliefs.
        return Status.fine(offset.size).flag("training_failed", True)
    return tilt(values, jnp.where(kept, 0, -jnp.inf), bounds, magnitude=jnp.abs(offset)).status.flag(
        "training_failed", True
    )


@compiled
def ran_away(system: System, policy: LearnedPolicy, grid: TimeGrid, key: Array, num_paths: int) -> Array:
    """Whether the network threw paths far out before anything stopped being finite."""
    d = system.x0.size

    def far(step: Step) -> Array:
        size = jnp.max(jnp.abs(policy.features(system, step.clock, step.x)[:d]))
        return (jnp.all(jnp.isfinite(step.x)) & ((size > tuning.FAR) | jnp.any(jnp.isinf(step.control)))).astype(int)

    control = Steering(policy, system)
    chunk = lambda key, size: (
        simulate(system, grid, brownian(system, key, grid, size), control=control, tally=far).totals
    )
    return jnp.any(in_chunks(chunk, key, num_paths, d, None) > 0)
