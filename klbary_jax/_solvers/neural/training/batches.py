"""One batch of training paths, and its costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ...._simulation import PathTerms, Pushes, Step, TimeGrid, brownian, make_grid, weigh
from ...._system import Clock, Steering, System, step_varsigma
from .. import tuning
from ..model.policy import Jumped, LearnedPolicy
from .importance import DefensiveMixture


class Setup(NamedTuple):
    """What stays fixed during training."""

    system: System
    pushes: Pushes | None
    num_paths: int
    steps: int
    power: int
    solving: np.ndarray  # whether eta moves; an array, so that both cases compile as one
    mesh: Mesh | None

    def grid(self, key: Array) -> TimeGrid:
        # The times move from batch to batch, so that the network is trained between them too.
        return make_grid(self.system.timeline, self.steps, self.power, jr.uniform(key, minval=-0.5, maxval=0.5))


class Batch(NamedTuple):
    grid: TimeGrid
    outcome: PathTerms
    log_ratio: Float[Array, " paths"]  # log density of the model against the `DefensiveMixture`; 0 without pushes
    xs: Float[Array, "steps paths d"]  # where the controls were read
    noise: Float[Array, "steps paths m"]
    leaps: Jumped | None = None  # for each step and path

    @property
    def loss_weights(self) -> Float[Array, " paths"]:
        """Pushed paths count for more than their probability: they are all that is known of their region."""
        weights = jnp.maximum(jnp.exp(self.log_ratio), tuning.LEAST_LOSS_WEIGHT)
        return weights / jnp.sum(weights)


def draw(setup: Setup, policy: LearnedPolicy, key: Array) -> Batch:
    system, grid = setup.system, setup.grid(key)
    mixture = DefensiveMixture(system, setup.pushes, setup.num_paths)
    noise = mixture.noise(brownian(system, key, grid, setup.num_paths, setup.mesh), grid)
    control = Steering(policy, system)
    outcome, run = weigh(
        system,
        grid,
        noise,
        control,
        tally=mixture.tally,
        observe=lambda step: (step.control_point, step.noise, Jumped.of(step)),
    )
    return Batch(grid, outcome, mixture.log_ratio(run.totals), *run.observed)


def draw_whole(setup: Setup, policy: LearnedPolicy, key: Array) -> tuple[Batch, Float[Array, "steps+1 paths d"], Array]:
    """A batch without pushes or jumps, with what its `adjoint` needs: the states at every node, and the controls."""
    system, grid = setup.system, setup.grid(key)
    noise = jax.vmap(brownian(system, key, grid, setup.num_paths, setup.mesh))(jnp.arange(grid.dts.size))
    outcome, run = weigh(system, grid, noise, Steering(policy, system), observe=lambda step: (step.x, step.control))
    xs, controls = run.observed
    return Batch(grid, outcome, jnp.zeros(setup.num_paths), xs, noise), jnp.concatenate([xs, run.final[None]]), controls


def over_paths(fn: Callable[..., Array], clocks: Clock, *arrays: Any) -> Array:
    return jax.vmap(jax.vmap(fn, (None, *[0] * len(arrays))))(clocks, *arrays)


def raw_means(batch: Batch) -> Float[Array, " beliefs"]:
    return jnp.sum(jax.nn.softmax(batch.log_ratio)[:, None] * batch.outcome.values, axis=0)


def spread(residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Centred log weights, and half their variance: the loss, which is the gap to second order."""
    centred = residuals - jnp.sum(weights * residuals)
    return centred, jnp.sum(weights * centred**2) / 2


def step_cost(system: System, step: Step, eta: Array) -> Float[Array, ""]:
    """varsigma + eta . g over one step."""
    running = system.rows.running_part(step.clock.t, step.x, step.dt * system.rows.is_open(step.clock.segment))
    return step.dt * step_varsigma(system, step.clock.t, step.x, step.dt) + jnp.sum(eta * running)


def costs_so_far(
    system: System, grid: TimeGrid, costs: Float[Array, "steps paths"], at_dates: Array, eta: Array
) -> Array:
    """At the start of each step: the earlier steps' costs, and the beliefs whose dates have passed."""
    total = jnp.cumsum(costs, axis=0) - costs
    if not len(at_dates):
        return total
    due = jax.vmap(jax.vmap(system.rows.dated_part, (None, 0)))(jnp.arange(len(at_dates)), at_dates) @ eta
    return total + jnp.cumsum(jnp.pad(due, ((1, 0), (0, 0))), axis=0)[grid.starts.segment]
