"""Finding tails too heavy to tilt, which no sample or grid reaches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import Status, compiled, concrete, detached
from .._problem import Problem, clock_at, constraints, dynamics, is_bounded, is_degenerate, memory_of
from .._tracing import slopes_optional
from .cutting import Tilt, explore
from .records import visited
from .weights import dated_part, running_part

# More tails found, against time and against false alarms.
_RAY_STEPS = 128
_DISTANCES = range(4, 15)  # powers of 2, in standard deviations
_BELIEF_RAYS, _AXIS_RAYS = 4, 16
_LARGEST_CHANGE, _CHANGE_FLOOR = 0.5, 1e-3  # of sigma across one step of a ray
_IDLE = 3e-3  # a multiplier this small, against its row's deviation, is noise
_ACTION_MARGIN, _EXCESS = 1.1, 1e3  # the tilt must beat the action by this factor and these nats
_BLAMED_SHARE = 0.1
_FORBIDDEN = 1e30  # stands for an infinite multiplier, and has a product with zero


def _ray(problem: Problem, push: Array) -> tuple[Array, Array]:
    """The action and the beliefs' values of the path dx = sigma push dt. The action is NaN if it is unsound."""
    dt, x0 = problem.horizon / _RAY_STEPS, dynamics.start(problem)

    def step(x: Array, t: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        velocity = dynamics.sigma(problem, t, x).times(push)
        here, after = dynamics.local(problem, t, x), dynamics.inside(problem, x + velocity * dt)
        if (memory := memory_of(problem)) is not None:
            after = visited(problem, after.at[memory.d :].add(dt * here.average[memory.d :]))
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


def _directions(problem: Problem, tilt: Tilt) -> Array:
    """Of the noise: those that the beliefs favour at x0, and the axes."""
    x0, end, m = dynamics.start(problem), problem.horizon, dynamics.noises(problem)
    rows = lambda x: constraints.running_values(problem, end, x) + constraints.dated_values(problem, None, x)
    slopes = dynamics.sigma(problem, end, x0).transposed_times(jax.jacfwd(rows)(x0)) * tilt.eta[:, None]
    strongest = slopes[jnp.argsort(-jnp.abs(tilt.eta) * tilt.deviation)[:_BELIEF_RAYS]]
    found = jnp.concatenate([jnp.sum(slopes, axis=0)[None], strongest, jnp.eye(m)[:_AXIS_RAYS], jnp.ones((1, m))])
    return found / jnp.linalg.norm(found, axis=1, keepdims=True)


def _active(problem: Problem, tilt: Tilt) -> Tilt:
    bounds = constraints.bounds(problem)
    certain = (bounds.certain * tilt.eta > 0) & (tilt.deviation < _IDLE)
    eta = jnp.where(
        certain, _FORBIDDEN * bounds.certain, jnp.where(jnp.abs(tilt.eta) * tilt.deviation > _IDLE, tilt.eta, 0)
    )
    mean = jnp.where(certain, bounds.binding(eta), tilt.mean)
    return Tilt(eta, tilt.covariance * jnp.outer(~certain, ~certain), mean, tilt.divergence)


def _blamed(tilt: Tilt, log_densities: Array, gains: Array) -> Array:
    """The log density of any one path is at most about 0 if the optimum exists."""
    excess = jnp.where(jnp.isfinite(log_densities), log_densities, -jnp.inf)
    worst = jnp.argmax(excess)
    heavy = excess[worst] > _EXCESS + jnp.abs(tilt.divergence)
    return heavy & (gains[worst] > _BLAMED_SHARE * jnp.max(gains[worst]))


@compiled
@slopes_optional()
def _heavy_rows(problem: Problem, tilt: Tilt) -> Array:
    tilt = _active(problem, tilt)
    directions, distances = _directions(problem, tilt), np.outer([-1.0, 1.0], 2.0 ** np.array(_DISTANCES))
    pushes = (distances.reshape(-1, 1, 1) * directions / jnp.sqrt(problem.horizon)).reshape(-1, directions.shape[1])
    action, values = jax.vmap(lambda push: _ray(problem, push))(pushes)
    gains = jnp.where(tilt.eta == 0, 0, -tilt.eta * (values - (tilt.mean - constraints.offsets(problem))))
    return _blamed(tilt, jnp.sum(gains, axis=1) - _ACTION_MARGIN * action + tilt.divergence, gains)


@compiled
@slopes_optional()
def _judged(problem: Problem, status: Status, tilt: Tilt, heavy: Array, seen: Array) -> tuple[Status, Array]:
    tilt = _active(problem, tilt)
    tails = explore(problem, tilt, _directions(problem, tilt), seen, _ACTION_MARGIN)
    heavy |= _blamed(tilt, tails.log_densities, tails.gains)
    vague = status.has("not_converged", "inaccurate", "few_effective_scenarios", "training_failed", "lost_mode")
    refused = Status.fine(heavy.size).flag("no_exponential_moment", heavy & (vague | status.ok) & tails.moves, heavy)
    return refused.then(status), heavy


def check_tails(problem: Problem, status: Status, tilt: Tilt, seen: Any = 0.0) -> tuple[Status, Array | None]:
    """Find the rows whose tilt outgrows the cost of reaching far states, and flag them if that moves the answer.

    A sample or a box never sees those states, and returns a number that only looks stable. So follow single paths
    out to thousands of standard deviations, and compare their action with their tilt. The solver saw `seen` of them.
    """
    traits, degenerate = constraints.traits(problem), is_degenerate(problem)
    if traits.growth <= (2 if traits.additive and (traits.affine or not degenerate) else 0):
        return status, None
    problem, tilt, seen = detached((problem, tilt, seen))
    heavy = _heavy_rows(problem, tilt)
    # Straight rays miss what lies along a wall, or where only the drift leads.
    if (known := concrete(heavy)) is not None and not (np.any(known) or degenerate or is_bounded(problem)):
        return status, None
    return _judged(problem, status, tilt, heavy, seen)
