"""Finding out why a problem has no answer: functions that fail on the paths, and tails too heavy to tilt."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import _constraints, _dynamics
from ._inputs import detached
from ._jit import compiled
from ._problem import Drift, Problem
from ._results import Status
from ._stepping import dated_part, running_part
from ._time import clock_at


def fault_times(
    problem: Problem, ts: Array, xs: Float[Array, "times paths d"], drift: Drift | None = None
) -> Float[Array, "paths 2"]:
    """When the volatility and the drift first fail on each path; infinite if never."""

    def faults(t: Array, x: Array) -> Array:
        volatility = _dynamics.sigma(problem, t, x)
        usable = jnp.all(jnp.isfinite(volatility.value)) & jnp.all(jnp.isfinite(volatility.solve(jnp.ones_like(x))))
        # A state whose square overflows has exploded, whichever function notices first.
        tame = jnp.isfinite(jnp.sum(x**2))
        sound = tame & jnp.all(jnp.isfinite(_dynamics.flat_drift(problem, drift, t, x)))
        return jnp.where(jnp.stack([tame & ~usable, ~sound]), t, jnp.inf)

    return jnp.min(jax.vmap(jax.vmap(faults, (None, 0)))(ts, xs), axis=0)


def flag_faults(status: Status, times: Float[Array, "paths 2"]) -> Status:
    volatility, drift = jnp.min(times, axis=0)
    status = status.flag("singular_diffusion", jnp.isfinite(volatility) & (volatility <= drift), time=volatility)
    return status.flag("nonfinite_drift", jnp.isfinite(drift), time=drift)


_RAY_STEPS = 128


def _ray(problem: Problem, push: Array) -> tuple[Array, Array]:
    """The action and the beliefs' values of the path dx = sigma push dt. The action is NaN if it is unsound."""
    dt, x0 = problem.horizon / _RAY_STEPS, _dynamics.start(problem)

    def step(x: Array, t: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        velocity = _dynamics.sigma(problem, t, x).times(push)
        here, after = _dynamics.local(problem, t, x), x + velocity * dt
        volatility = _dynamics.sigma(problem, t, x)
        action = dt * (jnp.sum((push - volatility.solve(here.average)) ** 2) / 2 + here.varsigma)
        # A step across which sigma changes much could leap out of the state space.
        change = jnp.abs(_dynamics.sigma(problem, t, after).value - volatility.value)
        smooth = jnp.all(change <= 0.5 * jnp.abs(volatility.value) + 1e-3 * jnp.max(jnp.abs(volatility.value)))
        weight = dt * _constraints.is_open(problem, clock_at(problem, t).segment)
        return after, (jnp.where(smooth, action, jnp.nan), running_part(problem, t, x, weight), after)

    _, (actions, running, xs) = jax.lax.scan(step, x0, dt * (jnp.arange(_RAY_STEPS) + 0.5))
    places = jnp.ceil(_constraints.dates(problem) / dt - 1e-3).astype(int) - 1
    dated = sum(dated_part(problem, segment, xs[place]) for segment, place in enumerate(places))
    return jnp.sum(actions), jnp.sum(running, axis=0) + dated


@compiled
def _heavy_rows(problem: Problem, eta: Array, deviation: Array, mean: Array, divergence: Array) -> Array:
    x0, end = _dynamics.start(problem), problem.horizon
    eta = jnp.where(jnp.abs(eta) * deviation > 3e-3, eta, 0)
    rows = lambda x: _constraints.running_values(problem, end, x) + _constraints.dated_values(problem, None, x)
    slopes = _dynamics.sigma(problem, end, x0).transposed_times(jax.jacfwd(rows)(x0)) * eta[:, None]
    strongest = slopes[jnp.argsort(-jnp.abs(eta) * deviation)[:4]]
    directions = jnp.concatenate(
        [jnp.sum(slopes, axis=0)[None], strongest, jnp.eye(x0.size)[:16], jnp.ones((1, x0.size))]
    )
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    distances = np.outer([-1.0, 1.0], 2.0 ** np.arange(4, 15)).reshape(-1, 1, 1)
    pushes = (distances * directions / jnp.sqrt(end)).reshape(-1, x0.size)
    action, values = jax.vmap(lambda push: _ray(problem, push))(pushes)
    centred = mean - _constraints.offsets(problem)
    gains = jnp.where(eta == 0, 0, -eta * (values - centred))
    # The log density of such a path is at most about 0 if the optimum exists.
    excess = jnp.sum(gains, axis=1) - 1.1 * action + divergence
    excess = jnp.where(jnp.isfinite(excess), excess, -jnp.inf)
    worst = jnp.argmax(excess)
    return (excess[worst] > 1e3 + jnp.abs(divergence)) & (gains[worst] > 0.1 * jnp.max(gains[worst]))


def check_tails(
    problem: Problem, status: Status, eta: Array, covariance: Array, mean: Array, divergence: Array
) -> Status:
    """Flag beliefs whose tilt outgrows the cost of reaching far states.

    A sample or a box never sees those states, and returns a number that only looks stable. So follow
    single paths out to thousands of standard deviations, and compare their action with their tilt.
    """
    traits = _constraints.traits(problem)
    if traits.growth <= (2 if traits.additive else 0):
        return status
    heavy = _heavy_rows(*detached((problem, eta, jnp.sqrt(jnp.abs(jnp.diag(covariance))), mean, divergence)))
    vague = status.has("successful", "not_converged", "inaccurate", "few_effective_scenarios", "training_failed")
    return Status.fine(eta.size).flag("no_exponential_moment", heavy & vague, heavy).then(status)
