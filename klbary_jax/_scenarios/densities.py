"""The paper's quantities as pure functions, for `jit`, `vmap` and `grad`.

Densities take one path: its times `ts`, from 0 to the horizon, and its states `xs`. They are logarithms.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._base import (
    as_count,
    as_floats,
    as_key,
    as_pandas,
    by_label,
    compiled,
    compiled_over_paths,
    finite,
    is_traced,
    require,
)
from .._problem import (
    Drift,
    Problem,
    Solution,
    as_point,
    bare_dynamics,
    build,
    by_coordinate,
    optimum,
    other_drift,
    times_in,
)
from .._simulation import (
    GridChoice,
    Step,
    TimeGrid,
    at_node,
    brownian,
    build_grid,
    find_fault,
    in_chunks,
    is_allowed,
    node_length,
    raise_if_broken,
    simulate,
    trapezoid_sides,
)
from .._system import Dynamics, Figures, OtherDrift, System, step_cost_rate, step_varsigma
from .likelihoods import drifts_log_ratio, exact_log_survival, experts_log_ratio, posterior
from .schedules import chosen_steps, grid_in


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error."""

    value: Array
    error: Array


def average_drift(problem: Problem, t: ArrayLike, x: ArrayLike) -> Float[Array, "*state"]:
    """mu_bar(t, x) = sum_k pi_k mu_k(t, x)."""
    dynamics, (t, x) = bare_dynamics(problem).without_memory(), as_point(problem, t, x)
    return dynamics.drift(t, x.reshape(-1)).reshape(x.shape)


def disagreement(problem: Problem, t: ArrayLike, x: ArrayLike) -> Float[Array, ""]:
    """varsigma(t, x) = sum_k pi_k |sigma^-1 (mu_k - mu_bar)|^2 / 2."""
    dynamics, (t, x) = bare_dynamics(problem).without_memory(), as_point(problem, t, x)
    return dynamics.local(t, x.reshape(-1)).varsigma


def _as_path(problem: Problem, dynamics: Dynamics, ts: Any, xs: Any, memory: Any = None) -> tuple[Array, Array]:
    """The times, and the whole states."""
    ts = as_floats(times_in(problem, ts, "ts"), "ts")
    xs = as_pandas(xs)
    # The labels of a Series are its times.
    xs = as_floats(by_coordinate(problem, xs, "xs", ts.shape) if getattr(xs, "ndim", None) == 2 else xs, "xs")
    memory = by_label(memory, dynamics.memory.names, "memory", "the path statistics")
    if ts.ndim != 1 or ts.size < 2 or xs.shape != ts.shape + dynamics.memory.shape:
        raise ValueError(
            f"`ts` must hold two or more times and `xs` one state of shape {dynamics.memory.shape} for each; got "
            f"{ts.shape} and {xs.shape}. Use jax.vmap for many paths."
        )
    require(ts, lambda ts: ts[1:] >= ts[:-1], "`ts` must not decrease.")
    return ts, dynamics.memory.whole_path(ts, xs, memory)


def _log_ratio(
    problem: Problem, dynamics: Dynamics, drift: Drift | int | None, against: Drift | int | None, ts: Array, zs: Array
) -> Float[Array, ""]:
    first = other_drift(problem, drift, "drift")
    second = other_drift(problem, against, "against")
    if callable(drift) or callable(against):
        return drifts_log_ratio(dynamics, first, second, ts, zs)
    return experts_log_ratio(dynamics, drift, against, ts, zs)


def girsanov_log_density(
    problem: Problem,
    drift: Drift | int | None,
    ts: Any,
    xs: Any,
    *,
    against: Drift | int | None = None,
    memory: Any = None,
) -> Float[Array, ""]:
    """log dQ[drift] / dQ[against] on one path: int u . dW - int |u|^2 dt / 2, u = sigma^-1 (drift - against).

    `drift` and `against` are each a function of (t, x), an expert's index, or `None` for the average drift.
    `memory` is as in `log_density`. With jumps, an index also brings that expert's, and all else the average model's.

    Between experts and their average this is the ratio of true transition densities, as in `posterior_weights`, so
    the times may lie far apart. A function is held over each step, as in Ito's sum, unless both models are Gaussian.
    """
    dynamics = build(problem).system.dynamics
    ts, zs = _as_path(problem, dynamics, ts, xs, memory)
    return _log_ratio(problem, dynamics, drift, against, ts, zs)


def _spans_horizon(ts: Any, needed: Any) -> Any:
    """Whether a path's times include those needed, from 0 to the horizon, and lie within them."""
    rounding = 1e-5 * needed[-1]
    has_each = (abs(ts - needed[:, None]) <= rounding).any(axis=1).all()
    return has_each & (ts[0] >= -rounding) & (ts[-1] <= needed[-1] + rounding)


@compiled
def _log_density(system: System, solution: Figures, ts: Array, xs: Array, log_survival: Array | None) -> Array:
    """`log_survival` is the log of the mean of exp(-int varsigma dt) given the path, where that is known."""
    dts = jnp.diff(ts)
    segments = system.timeline.clock((ts[:-1] + ts[1:]) / 2).segment

    def trapezoid(rate: Any) -> Array:
        starts, stops = system.timeline.within(ts[:-1], segments, 1), system.timeline.within(ts[1:], segments, -1)
        return (jax.vmap(rate)(starts, xs[:-1], dts) + jax.vmap(rate)(stops, xs[1:], dts)) / 2

    if log_survival is None:
        log_survival = -dts @ trapezoid(functools.partial(step_varsigma, system))
    running = trapezoid(lambda t, x, dt: system.rows.running_values(t, x))
    values = dts @ jnp.where(system.rows.is_open(segments), running, 0)
    at_dates = xs[jnp.argmin(jnp.abs(ts - system.timeline.dates[:, None]), axis=1)]
    values += system.rows.at_dates(at_dates, centred=False)
    found = solution.divergence + log_survival - finite(solution.eta) @ (values - solution.achieved)
    found = jnp.where(is_allowed(system.rows, values) | ~jnp.any(jnp.isinf(solution.eta)), found, -jnp.inf)
    return jnp.where(_spans_horizon(ts, jnp.append(0, system.timeline.dates)), found, jnp.nan)


def log_density(
    solution: Solution, ts: Any, xs: Any, *, against: Drift | int | None = None, memory: Any = None
) -> Float[Array, ""]:
    """The optimum's log density on one path: -int varsigma dt - eta . Y - log omega(0, x0).

    That is against the average drift model; `against` may name an expert or give any drift. For a problem
    with no beliefs it is the barycentre's density. `ts` must include each belief's date. `memory` holds the path
    statistics at each time, as in `Paths`; without it they are those of straight lines between the states.
    """
    problem, (system, figures, _) = solution.problem, optimum(solution)
    ts, xs = _as_path(problem, system, ts, xs, memory)
    if not is_traced(problem.horizon):
        needed = np.array([0.0, *system.timeline.early, float(problem.horizon)])
        message = "`ts` must include 0, the horizon and each belief's date, and lie within the horizon."
        require(ts, lambda ts: _spans_horizon(ts, needed), message)
    value = _log_density(system, figures, ts, xs, exact_log_survival(system.dynamics, ts, xs))
    if against is None:
        return value
    return value + _log_ratio(problem, system.dynamics, None, against, ts, xs)


@compiled_over_paths
def _weighted_divergence(
    dynamics: Dynamics, drift: OtherDrift | None, key: Array, num_paths: int, grid: TimeGrid
) -> Estimate:
    dynamics = dynamics.factorised()
    rate = lambda t, x, dt: step_cost_rate(dynamics, t, x, dt, drift)

    def tally(step: Step) -> Array:
        rates = [(side.weight, rate(side.t, step.x, node_length(step.sides))) for side in step.sides]
        return sum((weight * jnp.where(weight > 0, value, 0) for weight, value in rates), jnp.zeros(()))

    def chunk(key: Array, size: int) -> Array:
        run = simulate(dynamics, grid, brownian(dynamics, key, grid, size), drift=drift, tally=tally)
        # The optimal drift may have no value at the horizon itself.
        last = at_node(trapezoid_sides(dynamics.timeline, grid), -1)[0]
        costs = run.totals + last.weight * jax.vmap(rate, (None, 0, None))(grid.starts.t[-1], run.final, last.weight)
        return jnp.where(jnp.all(jnp.isfinite(run.final), axis=1), costs, jnp.nan)

    costs = in_chunks(chunk, key, num_paths, dynamics.x0.size, None)
    return Estimate(jnp.mean(costs), jax.lax.stop_gradient(jnp.std(costs)) / num_paths**0.5)


def weighted_divergence(
    problem: Problem,
    drift: Drift | int | None,
    *,
    key: PRNGKeyArray,
    num_paths: int = 10_000,
    num_steps: int | None = None,
    grid: GridChoice = "graded",
) -> Estimate:
    """sum_k pi_k KL(Q[drift] || P_k) = E int (varsigma + |sigma^-1 (drift - mu_bar)|^2 / 2) dt, by simulation.

    `drift` is as in `girsanov_log_density`, and the other arguments as in `sample`. It is infinite if the drift
    differs from an expert's where there is no noise, as at a root wall that its paths reach.
    """
    other, key, num_paths = other_drift(problem, drift, "drift"), as_key(key), as_count(num_paths, "num_paths", 2)
    if other is not None and other.expert is not None:
        raise ValueError("With jumps, `drift` must be a function or None: the jumps are then the average model's.")
    system = build(problem, other).system
    steps = build_grid(system.timeline, grid_in(problem, system.timeline, grid), chosen_steps(system, num_steps, other))
    estimate = _weighted_divergence(system.dynamics, other, key, num_paths, steps)
    fault = lambda: find_fault(system.dynamics, other, None, key, num_paths, steps, None)
    return raise_if_broken(estimate, jnp.isnan(estimate.value), fault)


def posterior_weights(problem: Problem, ts: Any, xs: Any) -> Float[Array, " experts"]:
    """The probability of each expert given one observed path, with the problem's weights as the prior.

    The times may be uneven and far apart, with any number of jumps between them. To say that a jump was seen at its
    own time, give that time twice, with the states before and after.

    Raises:
        ValueError: If no expert explains a move, or if a likelihood with no closed form does not settle as it is
            refined. Under `jit` or `vmap` the weights are then NaN.
    """
    dynamics = build(problem).system.without_memory()
    return posterior(dynamics, *_as_path(problem, dynamics, ts, xs))
