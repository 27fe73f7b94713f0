"""Starting a learner from an earlier solution."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array

from ...._base import compiled, replace
from ...._simulation import brownian, make_grid, simulate
from ...._system import Clock, Optimum, Steering, System
from .. import tuning
from ..model.policy import LearnedPolicy
from .fitting import has_mean_field


@compiled
def _imitate(system: System, policy: LearnedPolicy, teacher: Steering, steps: int, key: Array) -> LearnedPolicy:
    """Fit the network to the teacher's control, by least squares on the teacher's own paths."""
    grid = make_grid(system.timeline, steps, 2)
    size, noises = teacher.system.x0.size, system.noises

    def control(clock: Clock, x: Array) -> Array:
        found = teacher(teacher.system.timeline.clock(clock.t), x[:size])
        return jnp.pad(found, (0, noises - found.size))

    noise = brownian(system, key, grid, tuning.IMITATION_PATHS)
    xs, wanted = simulate(
        system, grid, noise, control=control, observe=lambda step: (step.control_point, step.control)
    ).observed
    weights, rest = eqx.partition(policy.network, eqx.is_inexact_array)
    with_weights = lambda weights: policy.with_network(eqx.combine(weights, rest))
    optimiser = optax.adam(optax.cosine_decay_schedule(tuning.IMITATION_RATE, tuning.IMITATION_UPDATES))

    def loss(weights: Any, picks: Array) -> Array:
        def error(clock: Clock, x: Array, wanted: Array) -> Array:
            return jnp.sum((with_weights(weights).control(system, clock, x) - wanted) ** 2)

        return jnp.mean(grid.dts @ jax.vmap(jax.vmap(error, (None, 0, 0)))(grid.starts, xs[:, picks], wanted[:, picks]))

    def update(carry: Any, picks: Array) -> tuple[Any, None]:
        changes, inner = optimiser.update(jax.grad(loss)(carry[0], picks), carry[1])
        return (optax.apply_updates(carry[0], changes), inner), None

    picks = jr.randint(
        jr.fold_in(key, 0), (tuning.IMITATION_UPDATES, tuning.IMITATION_BATCH), 0, tuning.IMITATION_PATHS
    )
    return with_weights(jax.lax.scan(update, (weights, optimiser.init(weights)), picks)[0][0])


@compiled
def _first_control(control: Steering) -> Array:
    system = control.system
    return control(system.timeline.clock(0 * system.horizon), system.inside(system.x0))


def warm_start(
    system: System, fresh: LearnedPolicy, start: Optimum, steps: int, key: Array, eta: Array, solving: bool
) -> tuple[LearnedPolicy, Array]:
    """The earlier network itself if it has the same form, or else a new one that imitates it.

    A solution with no drift gives only its multipliers.
    """
    ours, theirs, earlier, first = system.memory.names, start.system.memory.names, start.policy, start.figures.eta
    if earlier.has_drift and theirs and ours != theirs:
        raise ValueError(f"`start` depends on {theirs}, so this problem must have the same path statistics.")
    if np.any(np.isnan(first)) or (earlier.has_drift and not np.all(np.isfinite(_first_control(start.control)))):
        raise ValueError("`start` is a failed solution with no usable drift.")
    if solving and start.system.rows.layout == system.rows.layout:
        bounds = system.rows.bounds
        eta = jnp.where(jnp.isinf(first), jnp.sign(first) * tuning.CERTAIN_START, first)
        eta = jnp.where(jnp.isfinite(jnp.where(eta > 0, bounds.upper, bounds.lower)), eta, 0)
    if not earlier.has_drift:
        return fresh, eta

    def form(policy: LearnedPolicy) -> Any:
        policy = replace(policy, bends=None, features=replace(policy.features, growth=None))
        return jax.tree.structure(policy), [leaf.shape for leaf in jax.tree.leaves((policy.features, policy.network))]

    if isinstance(earlier, LearnedPolicy):
        same_dates = np.array_equal(start.system.timeline.dates, system.timeline.dates)
        profiles = earlier.profiles if has_mean_field(system, fresh.features.transform) and same_dates else None
        if form(earlier) == form(fitted := replace(fresh, profiles=profiles)):
            return replace(fitted, features=earlier.features, network=earlier.network), eta
    return _imitate(system, fresh, start.control, steps, key), eta
