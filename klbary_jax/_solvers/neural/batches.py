"""One batch of training paths, and the step that it gives the multipliers."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..._base import effective_fraction, moments
from ..._dual import Cumulants, deviations, find_conflict, newton
from ..._problem import Problem, constraints, dynamics
from ..._simulation import (
    USUAL_STEPS,
    Grid,
    Outcome,
    Step,
    brownian,
    dated_part,
    make_grid,
    running_part,
    steps_per_segment,
    weigh,
)
from . import tuning
from .features import LearnedPolicy
from .importance import DefensiveMixture


class Setup(NamedTuple):
    """What stays fixed during training."""

    problem: Problem
    pushes: Array | None
    num_paths: int
    steps: int
    power: int
    solving: np.ndarray  # whether eta moves; an array, so that both cases compile as one
    mesh: Mesh | None

    def grid(self, key: Array) -> Grid:
        # The times move from batch to batch, so that the network is trained between them too.
        return make_grid(self.problem, self.steps, self.power, jr.uniform(key, minval=-0.5, maxval=0.5))


class Batch(NamedTuple):
    grid: Grid
    outcome: Outcome
    log_ratio: Float[Array, " paths"]  # undoes the pushes
    xs: Float[Array, "steps paths d"]
    noise: Float[Array, "steps paths d"]

    @property
    def loss_weights(self) -> Float[Array, " paths"]:
        """Pushed paths count for more than their probability: they are all that is known of their region."""
        weights = jnp.maximum(jnp.exp(self.log_ratio), tuning.LEAST_LOSS_WEIGHT)
        return weights / jnp.sum(weights)


def draw(setup: Setup, policy: LearnedPolicy, key: Array) -> Batch:
    problem, grid = setup.problem, setup.grid(key)
    mixture = DefensiveMixture(problem, setup.pushes, setup.num_paths)
    noise = mixture.noise(brownian(key, grid, (setup.num_paths, problem.x0.size), setup.mesh), grid)
    control = lambda clock, x: policy.control(problem, clock, x)
    outcome, run = weigh(problem, grid, noise, control, tally=mixture.tally, record=lambda step: (step.x, step.noise))
    return Batch(grid, outcome, mixture.log_ratio(run.totals), *run.records)


def raw_means(batch: Batch) -> Float[Array, " beliefs"]:
    return jnp.sum(jax.nn.softmax(batch.log_ratio)[:, None] * batch.outcome.values, axis=0)


def _sampling_noise(setup: Setup, batch: Batch, raw: Array) -> Array | float:
    """The part of the beliefs' raw means that is explained by the batch's noise not averaging to zero."""
    share = batch.grid.starts.t / setup.problem.horizon
    shapes = jnp.stack([jnp.ones_like(share), 2 * share - 1, jnp.exp(tuning.NOISE_DECAY * (share - 1))])
    if setup.pushes is not None or setup.num_paths < tuning.PATHS_A_CONTROL * len(shapes) * setup.problem.x0.size:
        return 0.0
    controls = jnp.einsum("kt,tpd->pkd", shapes, batch.noise).reshape(setup.num_paths, -1)
    mean = jnp.mean(controls, axis=0)
    centred = controls - mean
    return jnp.linalg.solve(centred.T @ centred, mean) @ (centred.T @ (batch.outcome.values - raw))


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
    powers = 0.5 ** jnp.arange(tuning.TEMPERINGS)
    healthy = (
        jax.vmap(lambda power: effective_fraction(batch.log_ratio + power * log_weights))(powers)
        > tuning.HEALTHY_SAMPLE
    )
    power = powers[jnp.argmax(healthy.at[-1].set(True))]
    tempered, fresh = moments(values, jax.nn.softmax(batch.log_ratio + power * log_weights))
    raw = raw_means(batch)
    covariance = memory * covariance + (1 - memory) * fresh
    bounds = newton.shifted(constraints.bounds(setup.problem), constraints.offsets(setup.problem))
    made_up = settling * min(setup.steps / steps_per_segment(setup.problem, USUAL_STEPS), tuning.MOST_MADE_UP)
    mean = raw - _sampling_noise(setup, batch, raw) + (tempered - raw) / power * (1 - made_up)
    at = Cumulants(jnp.zeros(()), mean, covariance)
    rounding = tuning.STILL * (jnp.abs(raw) + jnp.abs(constraints.offsets(setup.problem)))
    # With many beliefs and few paths, the covariance's small eigenvalues are noise.
    ridge = tuning.ETA_RIDGE + eta.size * (1 - memory) / setup.num_paths
    varies = deviations(covariance, bounds) > rounding
    conflict = find_conflict(mean, covariance, bounds, jnp.zeros_like(mean), varies, True)
    bounds = newton.shifted(bounds, jnp.where(jnp.any(conflict.beyond_rounding), 0, -conflict.shift))
    step = rate * newton.newton_step(at, eta, bounds, varies, rounding, ridge)
    # No path's weight may change by too much: Newton overshoots wildly on a rare event.
    largest = jnp.max(jnp.abs(jnp.sum((values - raw) * step, axis=1)))
    step *= jnp.minimum(1, (tuning.LARGEST_LOG_STEP + eta.size**0.5) / largest)
    return jnp.where(setup.solving, newton.moved(eta, step, bounds), eta), covariance


def spread(residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Centred log weights, and half their variance: the loss, which is the gap to second order."""
    centred = residuals - jnp.sum(weights * residuals)
    return centred, jnp.sum(weights * centred**2) / 2


def step_cost(problem: Problem, step: Step, eta: Array) -> Float[Array, ""]:
    """varsigma + eta . g over one step."""
    running = running_part(problem, step.clock.t, step.x, step.dt * constraints.is_open(problem, step.clock.segment))
    return step.dt * dynamics.local(problem, step.clock.t, step.x).varsigma + jnp.sum(eta * running)


def costs_so_far(
    problem: Problem, grid: Grid, costs: Float[Array, "steps paths"], at_dates: Array, eta: Array
) -> Array:
    """At the start of each step: the earlier steps' costs, and the beliefs whose dates have passed."""
    total = jnp.cumsum(costs, axis=0) - costs
    for segment, states in enumerate(at_dates):
        due = jax.vmap(functools.partial(dated_part, problem, segment))(states) @ eta
        total += (grid.starts.segment > segment)[:, None] * due
    return total
