"""Finding tails too heavy to tilt, which no sample or grid reaches."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import Status, compiled, detached
from .._problem import Problem, clock_at, constraints, dynamics
from .weights import dated_part, running_part

# More tails found, against time and against false alarms.
_RAY_STEPS = 128
_DISTANCES = range(4, 15)  # powers of 2, in standard deviations
_BELIEF_RAYS, _AXIS_RAYS = 4, 16
_LARGEST_CHANGE, _CHANGE_FLOOR = 0.5, 1e-3  # of sigma across one step of a ray
_IDLE = 3e-3  # a multiplier this small, against its row's deviation, is noise
_ACTION_MARGIN, _EXCESS = 1.1, 1e3  # the tilt must beat the action by this factor and these nats
_BLAMED_SHARE = 0.1


def _ray(problem: Problem, push: Array) -> tuple[Array, Array]:
    """The action and the beliefs' values of the path dx = sigma push dt. The action is NaN if it is unsound."""
    dt, x0 = problem.horizon / _RAY_STEPS, dynamics.start(problem)

    def step(x: Array, t: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        velocity = dynamics.sigma(problem, t, x).times(push)
        here, after = dynamics.local(problem, t, x), x + velocity * dt
        volatility = dynamics.sigma(problem, t, x)
        action = dt * (jnp.sum((push - volatility.solve(here.average)) ** 2) / 2 + here.varsigma)
        # A step across which sigma changes much could leap out of the state space.
        change = jnp.abs(dynamics.sigma(problem, t, after).value - volatility.value)
        smooth = jnp.all(
            change <= _LARGEST_CHANGE * jnp.abs(volatility.value) + _CHANGE_FLOOR * jnp.max(jnp.abs(volatility.value))
        )
        weight = dt * constraints.is_open(problem, clock_at(problem, t).segment)
        return after, (jnp.where(smooth, action, jnp.nan), running_part(problem, t, x, weight), after)

    _, (actions, running, xs) = jax.lax.scan(step, x0, dt * (jnp.arange(_RAY_STEPS) + 0.5))
    places = jnp.ceil(constraints.dates(problem) / dt - 1e-3).astype(int) - 1
    dated = sum(dated_part(problem, segment, xs[place]) for segment, place in enumerate(places))
    return jnp.sum(actions), jnp.sum(running, axis=0) + dated


@compiled
def _heavy_rows(problem: Problem, eta: Array, deviation: Array, mean: Array, divergence: Array) -> Array:
    x0, end = dynamics.start(problem), problem.horizon
    eta = jnp.where(jnp.abs(eta) * deviation > _IDLE, eta, 0)
    rows = lambda x: constraints.running_values(problem, end, x) + constraints.dated_values(problem, None, x)
    slopes = dynamics.sigma(problem, end, x0).transposed_times(jax.jacfwd(rows)(x0)) * eta[:, None]
    strongest = slopes[jnp.argsort(-jnp.abs(eta) * deviation)[:_BELIEF_RAYS]]
    directions = jnp.concatenate(
        [jnp.sum(slopes, axis=0)[None], strongest, jnp.eye(x0.size)[:_AXIS_RAYS], jnp.ones((1, x0.size))]
    )
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    distances = np.outer([-1.0, 1.0], 2.0 ** np.array(_DISTANCES)).reshape(-1, 1, 1)
    pushes = (distances * directions / jnp.sqrt(end)).reshape(-1, x0.size)
    action, values = jax.vmap(lambda push: _ray(problem, push))(pushes)
    centred = mean - constraints.offsets(problem)
    gains = jnp.where(eta == 0, 0, -eta * (values - centred))
    # The log density of such a path is at most about 0 if the optimum exists.
    excess = jnp.sum(gains, axis=1) - _ACTION_MARGIN * action + divergence
    excess = jnp.where(jnp.isfinite(excess), excess, -jnp.inf)
    worst = jnp.argmax(excess)
    return (excess[worst] > _EXCESS + jnp.abs(divergence)) & (gains[worst] > _BLAMED_SHARE * jnp.max(gains[worst]))


def check_tails(
    problem: Problem, status: Status, eta: Array, covariance: Array, mean: Array, divergence: Array
) -> Status:
    """Flag beliefs whose tilt outgrows the cost of reaching far states.

    A sample or a box never sees those states, and returns a number that only looks stable. So follow
    single paths out to thousands of standard deviations, and compare their action with their tilt.
    """
    traits = constraints.traits(problem)
    if traits.growth <= (2 if traits.additive else 0):
        return status
    heavy = _heavy_rows(*detached((problem, eta, jnp.sqrt(jnp.abs(jnp.diag(covariance))), mean, divergence)))
    vague = status.has("successful", "not_converged", "inaccurate", "few_effective_scenarios", "training_failed")
    return Status.fine(eta.size).flag("no_exponential_moment", heavy & vague, heavy).then(status)
