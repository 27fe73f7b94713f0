"""The paper's quantities as pure functions, for `jit`, `vmap` and `grad`.

Densities take one path: its times `ts`, from 0 to the horizon, and its states `xs`. They are logarithms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._base import as_count, as_floats, as_key, compiled, compiled_over_paths, is_traced, require
from .._problem import (
    Drift,
    Model,
    Problem,
    Solution,
    clock_at,
    constraints,
    dynamics,
    frozen_drift,
    recorded,
    with_breaks,
    within,
    without_history,
)
from .._simulation import (
    GridChoice,
    Step,
    at_node,
    brownian,
    build_grid,
    check_grid,
    check_steps,
    in_chunks,
    over_sides,
    raise_if_broken,
    simulate,
    trapezoid_sides,
)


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


def _as_path(problem: Problem, ts: Any, xs: Any) -> tuple[Array, Array]:
    ts, xs = as_floats(ts, "ts"), as_floats(xs, "xs")
    if ts.ndim != 1 or ts.size < 2 or xs.shape != ts.shape + problem.x0.shape:
        raise ValueError(
            f"`ts` must hold two or more times and `xs` one state of shape {problem.x0.shape} for each; got "
            f"{ts.shape} and {xs.shape}. Use jax.vmap for many paths."
        )
    require(ts, lambda ts: ts[1:] >= ts[:-1], "`ts` must not decrease.")
    return ts, xs.reshape(ts.size, -1)


def _as_drift(problem: Problem, drift: Drift | int | None, name: str) -> Drift | None:
    if drift is None or callable(drift):
        return None if drift is None else frozen_drift(problem, drift, name)
    if not isinstance(drift, int) or not 0 <= drift < len(problem.experts):
        raise ValueError(f"`{name}` must be a drift, an expert's index, or None for the average drift, not {drift!r}.")
    return recorded(problem, problem.experts[drift])


@compiled
def _girsanov(problem: Problem, drift: Drift | None, against: Drift | None, ts: Array, xs: Array) -> Array:
    def term(t: Array, dt: Array, x: Array, dx: Array) -> Array:
        base = dynamics.flat_drift(problem, against, t, x)
        parts = jnp.stack([dynamics.flat_drift(problem, drift, t, x) - base, dx - base * dt])
        control, noise = dynamics.sigma(problem, t, x).solve(parts)
        return jnp.sum(control * (noise - control * dt / 2))

    starts = within(problem, ts[:-1], clock_at(problem, (ts[:-1] + ts[1:]) / 2).segment, 1)
    return jnp.sum(jax.vmap(term)(starts, jnp.diff(ts), xs[:-1], jnp.diff(xs, axis=0)))


def girsanov_log_density(
    problem: Problem, drift: Drift | int | None, ts: Any, xs: Any, *, against: Drift | int | None = None
) -> Float[Array, ""]:
    """log dQ[drift] / dQ[against] on one path: int u . dW - int |u|^2 dt / 2, u = sigma^-1 (drift - against).

    `drift` and `against` are each a function of (t, x), an expert's index, or `None` for the average drift.
    """
    drifts = _as_drift(problem, drift, "drift"), _as_drift(problem, against, "against")
    return _girsanov(problem, *drifts, *_as_path(problem, ts, xs))


@compiled
def _log_density(solution: Solution, ts: Array, xs: Array) -> Array:
    problem, dts = solution.problem, jnp.diff(ts)
    segments = clock_at(problem, (ts[:-1] + ts[1:]) / 2).segment

    def trapezoid(rate: Any) -> Array:
        starts, stops = within(problem, ts[:-1], segments, 1), within(problem, ts[1:], segments, -1)
        return (jax.vmap(rate)(starts, xs[:-1]) + jax.vmap(rate)(stops, xs[1:])) / 2

    varsigma = trapezoid(lambda t, x: dynamics.local(problem, t, x).varsigma)
    running = trapezoid(lambda t, x: constraints.running_values(problem, t, x))
    values = dts @ jnp.where(constraints.is_open(problem, segments), running, 0)
    for segment, date in enumerate(constraints.dates(problem)):
        values += constraints.dated_values(problem, segment, xs[jnp.argmin(jnp.abs(ts - date))])
    return solution.divergence - dts @ varsigma - solution.eta @ (values - solution.achieved)


def log_density(solution: Solution, ts: Any, xs: Any, *, against: Drift | int | None = None) -> Float[Array, ""]:
    """The optimum's log density on one path: -int varsigma dt - eta . Y - log omega(0, x0).

    That is against the average drift model; `against` may name an expert or give any drift. For a problem
    with no beliefs it is the barycentre's density. `ts` must include each belief's date.
    """
    problem = solution.problem
    ts, xs = _as_path(problem, ts, xs)
    if not is_traced(problem.horizon):
        needed = [0.0, *constraints.early_dates(problem), float(problem.horizon)]
        covers = lambda ts: [min(abs(ts - date)) <= 1e-5 * needed[-1] for date in needed]
        require(ts, covers, "`ts` must include 0, the horizon and each belief's date.")
    against = _as_drift(problem, against, "against")
    value = _log_density(without_history(solution), ts, xs)
    return value if against is None else value + _girsanov(problem, None, against, ts, xs)


@compiled_over_paths
def _weighted_divergence(model: Model, key: Array, num_paths: int, grid: str | Array, num_steps: int) -> Estimate:
    problem, d = dynamics.factorised(model.problem), model.problem.x0.size
    steps = build_grid(problem, grid, num_steps)

    def rate(t: Array, x: Array) -> Array:
        here = dynamics.local(problem, t, x)
        control = dynamics.sigma(problem, t, x).solve(dynamics.flat_drift(problem, model.drift, t, x) - here.average)
        return here.varsigma + jnp.sum(control**2) / 2

    def tally(step: Step) -> Array:
        return over_sides(step.sides, lambda t: rate(t, step.x))

    def chunk(key: Array, size: int) -> Array:
        run = simulate(problem, steps, brownian(key, steps, (size, d)), drift=model.drift, tally=tally)
        # The optimal drift may have no value at the horizon itself.
        last = at_node(trapezoid_sides(problem, steps), -1)[0]
        return run.totals + last.weight * jax.vmap(rate, (None, 0))(steps.starts.t[-1], run.final)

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

    `drift` is as in `girsanov_log_density`, and the other arguments as in `sample`.
    """
    drift, key = _as_drift(problem, drift, "drift"), as_key(key)
    problem = with_breaks(problem, drift)
    model = Model(problem, drift)
    num_paths, num_steps, choice = (
        as_count(num_paths, "num_paths", 2),
        check_steps(problem, num_steps),
        check_grid(problem, grid),
    )
    estimate = _weighted_divergence(model, key, num_paths, choice, num_steps)
    steps = lambda: build_grid(problem, choice, num_steps)
    return raise_if_broken(estimate, ~jnp.isfinite(estimate.value), model, key, num_paths, steps)


def posterior_weights(problem: Problem, ts: Any, xs: Any) -> Float[Array, " experts"]:
    """The probability of each expert given one observed path, with the problem's weights as the prior.

    The likelihood is Euler's, so the observations should be close against the drifts' own time scale.
    """
    ts, xs = _as_path(problem, ts, xs)
    evidence = jnp.stack([_girsanov(problem, expert, None, ts, xs) for expert in problem.experts])
    evidence = jnp.where(problem.weights > 0, evidence, 0)
    require(evidence, jnp.isfinite, "The experts and `diffusion` must be finite and invertible along `xs`.")
    return jax.nn.softmax(evidence + jnp.log(problem.weights))
