"""The paper's quantities as pure functions, for `jit`, `vmap` and `grad`.

Densities take one path: its times `ts`, from 0 to the horizon, and its states `xs`. They are logarithms.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._base import as_count, as_floats, as_key, compiled, compiled_over_paths, finite, is_traced, require
from .._problem import (
    Drift,
    Model,
    Problem,
    Solution,
    box_of,
    breaks_of,
    clock_at,
    constraints,
    control_point,
    dynamics,
    for_paths,
    frozen_drift,
    lifted,
    limits,
    memory_of,
    nudge,
    off_roots,
    rate_point,
    recorded,
    root_walls,
    step_varsigma,
    surveyed,
    walls_of,
    within,
)
from .._simulation import (
    GridChoice,
    Step,
    at_node,
    brownian,
    build_grid,
    check_grid,
    in_chunks,
    is_allowed,
    node_length,
    raise_if_broken,
    simulate,
    trapezoid_sides,
)
from .checks import chosen_steps


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error."""

    value: Array
    error: Array


def average_drift(problem: Problem, t: ArrayLike, x: ArrayLike) -> Float[Array, "*state"]:
    """mu_bar(t, x) = sum_k pi_k mu_k(t, x)."""
    return dynamics.flat_drift(problem, None, *dynamics.as_point(problem, t, x)).reshape(problem.x0.shape)


def disagreement(problem: Problem, t: ArrayLike, x: ArrayLike) -> Float[Array, ""]:
    """varsigma(t, x) = sum_k pi_k |sigma^-1 (mu_k - mu_bar)|^2 / 2."""
    return dynamics.local(problem, *dynamics.as_point(problem, t, x)).varsigma


def _as_path(problem: Problem, ts: Any, xs: Any, memory: Any = None) -> tuple[Array, Array]:
    """For the lifted problem."""
    ts, xs = as_floats(ts, "ts"), as_floats(xs, "xs")
    if ts.ndim != 1 or ts.size < 2 or xs.shape != ts.shape + problem.x0.shape:
        raise ValueError(
            f"`ts` must hold two or more times and `xs` one state of shape {problem.x0.shape} for each; got "
            f"{ts.shape} and {xs.shape}. Use jax.vmap for many paths."
        )
    require(ts, lambda ts: ts[1:] >= ts[:-1], "`ts` must not decrease.")
    if (carried := memory_of(problem)) is None:
        if memory is not None:
            raise ValueError("`memory` is for problems with path statistics, and this one has none.")
        return ts, xs.reshape(ts.size, -1)
    memory = carried.along(ts, jax.vmap(carried.read)(xs)) if memory is None else as_floats(memory, "memory")
    if memory.size != ts.size * carried.size:
        raise ValueError(f"`memory` needs a value of {carried.names} for each time, not shape {memory.shape}.")
    return ts, jnp.concatenate([xs.reshape(ts.size, -1), memory.reshape(ts.size, -1)], axis=1)


def _as_drift(problem: Problem, drift: Drift | int | None, name: str) -> Drift | None:
    if drift is None or callable(drift):
        return None if drift is None else frozen_drift(problem, drift, name)
    if not isinstance(drift, int) or not 0 <= drift < len(problem.experts):
        raise ValueError(f"`{name}` must be a drift, an expert's index, or None for the average drift, not {drift!r}.")
    return recorded(problem, lifted(problem).experts[drift])


def _origins(problem: Problem, x: Array, after: Array) -> tuple[Array, Array]:
    """The moves that lead from x to `after`: the direct one, and one by way of each plain wall."""
    box, walls = box_of(problem), walls_of(problem)
    if box is None or walls is None:
        return (after - x)[None], jnp.ones(1, bool)
    mirrored = box.beside(after, -box.distances(after))
    return jnp.concatenate([after[None], mirrored]) - x, jnp.append(True, (walls.slope == 0) & ~walls.natural)


@compiled
def _girsanov(
    problem: Problem, drift: Drift | None, against: Drift | None, ts: Array, xs: Array, observed: bool = False
) -> Array:
    """A path that was `observed` is no run of the sampler: its times are any, and its states are taken as they are."""

    def term(t: Array, dt: Array, x: Array, after: Array) -> Array:
        (moves, possible), base = _origins(problem, x, after), dynamics.flat_drift(problem, against, t, x)
        point = (off_roots if observed else control_point)(problem, x, dt)
        control = dynamics.control_between(problem, t, point, drift, against)
        noises = dynamics.sigma(problem, t, point).solve(moves - base * dt)
        ratios = jnp.sum(control * (noises - control * dt / 2), axis=1)
        if len(moves) > 1:
            odds = jax.nn.log_softmax(-jnp.sum(noises**2, axis=1) / (2 * jnp.where(dt > 0, dt, 1)), where=possible)
            ratios = jax.nn.logsumexp(odds + ratios, where=possible, keepdims=True)
        return jnp.where(jnp.any(jnp.isinf(control)), -jnp.inf, ratios[0])

    # Just after each start, so that one on a switch date gets the new coefficients.
    starts = ts[:-1] + (0 if breaks_of(problem) is None else nudge(jnp.maximum(problem.horizon, jnp.abs(ts[:-1]))))
    return jnp.sum(jax.vmap(term)(starts, jnp.diff(ts), xs[:-1], xs[1:]))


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
    `memory` is as in `log_density`.
    """
    drifts = _as_drift(problem, drift, "drift"), _as_drift(problem, against, "against")
    return _girsanov(lifted(problem), *drifts, *_as_path(problem, ts, xs, memory))


@compiled
def _log_density(solution: Solution, ts: Array, xs: Array) -> Array:
    problem, dts = solution.problem, jnp.diff(ts)
    segments = clock_at(problem, (ts[:-1] + ts[1:]) / 2).segment

    def trapezoid(rate: Any) -> Array:
        starts, stops = within(problem, ts[:-1], segments, 1), within(problem, ts[1:], segments, -1)
        return (jax.vmap(rate)(starts, xs[:-1], dts) + jax.vmap(rate)(stops, xs[1:], dts)) / 2

    varsigma = trapezoid(functools.partial(step_varsigma, problem))
    running = trapezoid(lambda t, x, dt: constraints.running_values(problem, t, x))
    values = dts @ jnp.where(constraints.is_open(problem, segments), running, 0)
    for segment, date in enumerate(constraints.dates(problem)):
        values += constraints.dated_values(problem, segment, xs[jnp.argmin(jnp.abs(ts - date))])
    found = solution.divergence - dts @ varsigma - finite(solution.eta) @ (values - solution.achieved)
    return jnp.where(is_allowed(problem, values) | ~jnp.any(jnp.isinf(solution.eta)), found, -jnp.inf)


def log_density(
    solution: Solution, ts: Any, xs: Any, *, against: Drift | int | None = None, memory: Any = None
) -> Float[Array, ""]:
    """The optimum's log density on one path: -int varsigma dt - eta . Y - log omega(0, x0).

    That is against the average drift model; `against` may name an expert or give any drift. For a problem
    with no beliefs it is the barycentre's density. `ts` must include each belief's date. `memory` holds the path
    statistics at each time, as in `Paths`; without it they are those of straight lines between the states.
    """
    problem = solution.problem
    ts, xs = _as_path(problem, ts, xs, memory)
    if not is_traced(problem.horizon):
        needed = [0.0, *constraints.early_dates(problem), float(problem.horizon)]
        covers = lambda ts: [min(abs(ts - date)) <= 1e-5 * needed[-1] for date in needed]
        require(ts, covers, "`ts` must include 0, the horizon and each belief's date.")
    against = _as_drift(problem, against, "against")
    value = _log_density(for_paths(solution), ts, xs)
    return value if against is None else value + _girsanov(lifted(problem), None, against, ts, xs)


@compiled_over_paths
def _weighted_divergence(model: Model, key: Array, num_paths: int, grid: str | Array, num_steps: int) -> Estimate:
    problem, d = dynamics.factorised(model.problem), model.problem.x0.size
    steps = build_grid(problem, grid, num_steps)

    def plain_rate(t: Array, x: Array) -> Array:
        control = dynamics.control_between(problem, t, x, model.drift, None)
        return dynamics.local(problem, t, x).varsigma + jnp.sum(control**2) / 2

    def rate(t: Array, x: Array, dt: Array) -> Array:
        if (roots := root_walls(problem)) is None:
            return plain_rate(t, x)
        # The rate's mean is infinite if it grows like 1 / y at a wall that paths reach.
        found, point = limits(problem, roots, t, x, model.drift, plain_rate), rate_point(problem, x, dt)
        touches = roots.box.distances(x) < roots.box.distances(point) / 2
        return jnp.where(jnp.any((found.c > 0) & (2 * found.a <= found.s) & touches), jnp.inf, plain_rate(t, point))

    def tally(step: Step) -> Array:
        rates = [(side.weight, rate(side.t, step.x, node_length(step.sides))) for side in step.sides]
        return sum((weight * jnp.where(weight > 0, value, 0) for weight, value in rates), jnp.zeros(()))

    def chunk(key: Array, size: int) -> Array:
        run = simulate(problem, steps, brownian(problem, key, steps, size), drift=model.drift, tally=tally)
        # The optimal drift may have no value at the horizon itself.
        last = at_node(trapezoid_sides(problem, steps), -1)[0]
        costs = run.totals + last.weight * jax.vmap(rate, (None, 0, None))(steps.starts.t[-1], run.final, last.weight)
        return jnp.where(jnp.all(jnp.isfinite(run.final), axis=1), costs, jnp.nan)

    costs = in_chunks(chunk, key, num_paths, d, None)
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
    drift, key = _as_drift(problem, drift, "drift"), as_key(key)
    problem = surveyed(lifted(problem), drift)
    model = Model(problem, drift)
    num_paths, num_steps, choice = (
        as_count(num_paths, "num_paths", 2),
        chosen_steps(problem, num_steps, drift),
        check_grid(problem, grid),
    )
    estimate = _weighted_divergence(model, key, num_paths, choice, num_steps)
    steps = lambda: build_grid(problem, choice, num_steps)
    return raise_if_broken(estimate, jnp.isnan(estimate.value), model, key, num_paths, steps)


def posterior_weights(problem: Problem, ts: Any, xs: Any) -> Float[Array, " experts"]:
    """The probability of each expert given one observed path, with the problem's weights as the prior.

    The likelihood is Euler's, so the observations should be close against the drifts' own time scale.
    """
    (ts, xs), problem = _as_path(problem, ts, xs), lifted(problem)
    evidence = jnp.stack([_girsanov(problem, expert, None, ts, xs, True) for expert in problem.experts])
    evidence = jnp.where(problem.weights > 0, evidence, 0)
    require(evidence, jnp.isfinite, "The experts must be finite along `xs`, with noise wherever they differ.")
    return jax.nn.softmax(evidence + jnp.log(problem.weights))
