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
from .._system import Dynamics, Figures, OtherDrift, System, nudge, step_cost_rate, step_varsigma
from .checks import chosen_steps, grid_in
from .likelihoods import step_log_likelihood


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


@compiled
def _girsanov(
    dynamics: Dynamics,
    drift: OtherDrift | None,
    against: OtherDrift | None,
    ts: Array,
    xs: Array,
    observed: bool = False,
) -> Array:
    """A path that was `observed` is no run of the sampler: its times are any, and its states are taken as they are."""

    def term(t: Array, dt: Array, x: Array, after: Array) -> Array:
        (moves, possible), base = dynamics.boundary.moves(x, after), dynamics.drift(t, x, against)
        point = (dynamics.boundary.off_roots if observed else dynamics.boundary.control_point)(x, dt)
        control = dynamics.control_between(t, point, drift, against)
        noises = dynamics.sigma(t, point).solve(moves - base * dt)
        ratios = jnp.sum(control * (noises - control * dt / 2), axis=1)
        if len(moves) > 1:
            odds = jax.nn.log_softmax(-jnp.sum(noises**2, axis=1) / (2 * jnp.where(dt > 0, dt, 1)), where=possible)
            ratios = jax.nn.logsumexp(odds + ratios, where=possible, keepdims=True)
        return jnp.where(jnp.any(jnp.isinf(control)), -jnp.inf, ratios[0])

    def with_jumps(*step: Array) -> Array:
        return step_log_likelihood(dynamics, drift, *step) - step_log_likelihood(dynamics, against, *step)

    # Just after each start, so that one on a switch date gets the new coefficients.
    starts = ts[:-1] + (
        0 if dynamics.timeline.breaks is None else nudge(jnp.maximum(dynamics.horizon, jnp.abs(ts[:-1])))
    )
    return jnp.sum(jax.vmap(with_jumps if dynamics.jumps else term)(starts, jnp.diff(ts), xs[:-1], xs[1:]))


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
    """
    drifts = other_drift(problem, drift, "drift"), other_drift(problem, against, "against")
    dynamics = build(problem).system.dynamics
    return _girsanov(dynamics, *drifts, *_as_path(problem, dynamics, ts, xs, memory))


def _spans_horizon(ts: Any, needed: Any) -> Any:
    """Whether a path's times include those needed, from 0 to the horizon, and lie within them."""
    rounding = 1e-5 * needed[-1]
    has_each = (abs(ts - needed[:, None]) <= rounding).any(axis=1).all()
    return has_each & (ts[0] >= -rounding) & (ts[-1] <= needed[-1] + rounding)


@compiled
def _log_density(system: System, solution: Figures, ts: Array, xs: Array) -> Array:
    dts = jnp.diff(ts)
    segments = system.timeline.clock((ts[:-1] + ts[1:]) / 2).segment

    def trapezoid(rate: Any) -> Array:
        starts, stops = system.timeline.within(ts[:-1], segments, 1), system.timeline.within(ts[1:], segments, -1)
        return (jax.vmap(rate)(starts, xs[:-1], dts) + jax.vmap(rate)(stops, xs[1:], dts)) / 2

    varsigma = trapezoid(functools.partial(step_varsigma, system))
    running = trapezoid(lambda t, x, dt: system.rows.running_values(t, x))
    values = dts @ jnp.where(system.rows.is_open(segments), running, 0)
    at_dates = xs[jnp.argmin(jnp.abs(ts - system.timeline.dates[:, None]), axis=1)]
    values += system.rows.at_dates(at_dates, centred=False)
    found = solution.divergence - dts @ varsigma - finite(solution.eta) @ (values - solution.achieved)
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
    value, base = _log_density(system, figures, ts, xs), other_drift(problem, against, "against")
    return value if base is None else value + _girsanov(system.dynamics, None, base, ts, xs)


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


@compiled
def _likelihoods(dynamics: Dynamics, experts: list[OtherDrift], ts: Array, xs: Array) -> Float[Array, " experts"]:
    each = lambda *step: jnp.stack([step_log_likelihood(dynamics, expert, *step) for expert in experts])
    steps = jax.vmap(each)(ts[:-1], jnp.diff(ts), xs[:-1], xs[1:])
    return jnp.sum(steps - jnp.max(steps, axis=1, keepdims=True), axis=0)


def posterior_weights(problem: Problem, ts: Any, xs: Any) -> Float[Array, " experts"]:
    """The probability of each expert given one observed path, with the problem's weights as the prior.

    The likelihood is Euler's, so the observations should be close against the drifts' own time scale. With jumps
    it allows one between two observations, or several of one fixed size.
    """
    dynamics = build(problem).system.without_memory()
    ts, xs = _as_path(problem, dynamics, ts, xs)
    experts = [OtherDrift(each, expert=k if dynamics.jumps else None) for k, each in enumerate(dynamics.experts)]
    if dynamics.jumps:
        # Not against the average model, which may rule out a jump that one expert allows.
        evidence = jnp.where(problem.weights > 0, _likelihoods(dynamics, experts, ts, xs), -jnp.inf)
        message = "No expert explains a move in `xs`. Between two observations there must be at most one jump."
        require(jnp.max(evidence), jnp.isfinite, message)
    else:
        evidence = jnp.stack([_girsanov(dynamics, expert, None, ts, xs, True) for expert in experts])
        evidence = jnp.where(problem.weights > 0, evidence, 0)
        require(evidence, jnp.isfinite, "The experts must be finite along `xs`, with noise wherever they differ.")
    return jax.nn.softmax(evidence + jnp.log(problem.weights))
