"""Checking a solution on fresh paths, with no reference answer."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._base import as_count, as_key, certified_gap, compiled_over_paths, effective_fraction, mean_and_error, replace
from .._dual import deviations
from .._problem import (
    Clock,
    Drift,
    Model,
    Solution,
    constraints,
    contested_walls,
    control_of,
    dynamics,
    frozen_drift,
    internals,
    rate_point,
    surveyed,
    without_history,
)
from .._simulation import (
    GridChoice,
    PathTerms,
    Step,
    brownian,
    build_grid,
    check_grid,
    check_steps,
    in_chunks,
    node_length,
    over_sides,
    raise_if_broken,
    weigh,
)
from .densities import Estimate
from .report import Claims, Report


@compiled_over_paths
def _diagnose(
    solution: Solution,
    drift: Drift | None,
    key: Array,
    num_paths: int,
    grid: str | Array,
    num_steps: int,
    mesh: Mesh | None,
) -> Report:
    problem, d = dynamics.factorised(solution.problem), solution.problem.x0.size
    steps = build_grid(problem, grid, num_steps)

    def other_control(clock: Clock, x: Array) -> Array:
        return dynamics.control_between(problem, clock.t, x, drift, None)

    def against_experts(step: Step) -> tuple[Array, ...]:
        length = node_length(step.sides)
        departures = lambda t: dynamics.local(problem, t, rate_point(problem, step.x, length)).departures
        held = departures(step.clock.t)
        control = step.control - held
        # The control is held over the step, while varsigma takes the trapezoid rule as it does in the weights.
        summed = over_sides(step.sides, lambda t: departures(t) ** 2)
        parts = (step.dt * (control**2 - held**2) + summed) / 2, control * step.noise, summed / 2
        return tuple(jnp.sum(part, axis=1) for part in parts)

    def chunk(key: Array, size: int) -> tuple[PathTerms, tuple[Array, ...]]:
        control = control_of(solution) if drift is None else other_control
        outcome, run = weigh(problem, steps, brownian(problem, key, steps, size, mesh), control, tally=against_experts)
        return outcome, run.totals

    outcome, (energy, martingale, summed) = in_chunks(chunk, key, num_paths, d, mesh)
    log_weights = jax.nn.log_softmax(outcome.log_weights(solution.eta))
    weights, equal = jnp.exp(log_weights), jnp.full(num_paths, 1 / num_paths)
    values = outcome.values + constraints.offsets(problem)
    # log dQ* / dP_k, less its martingale under the simulated model, whose mean is known to be zero.
    relative = jnp.maximum(weights * num_paths, 1e-20)[:, None]
    ratios = jnp.log(relative) + energy + martingale * (1 - 1 / relative)
    shares = dynamics.shares(problem)
    if contested_walls(problem):
        # What the weights add to varsigma beside a wall belongs to no one expert.
        ratios += (outcome.varsigma - jnp.sum(jnp.where(shares > 0, shares * summed, 0), axis=1))[:, None]
    total = jnp.sum(jnp.where(shares > 0, shares * ratios, 0), axis=1)
    bounds, inner = constraints.bounds(problem), internals(solution)
    promised, details = (
        Estimate(solution.achieved, deviations(inner.covariance, bounds)),
        constraints.row_details(problem),
    )
    claims = Claims(
        solution.solver, num_paths, bounds, solution.eta, promised, inner.status, inner.shifts, inner.cut, details
    )
    estimates = ((values, equal), (values, weights), (total, weights), (ratios, weights))
    raw, weighted, divergence, to_experts = (Estimate(*mean_and_error(*pair)) for pair in estimates)
    (gap, gap_error), ess = certified_gap(log_weights), effective_fraction(log_weights)
    return Report(gap, gap_error, ess, raw, weighted, divergence, to_experts, solution.labels, claims)


def diagnose(
    solution: Solution,
    *,
    key: PRNGKeyArray,
    num_paths: int = 20_000,
    num_steps: int | None = None,
    grid: GridChoice = "graded",
    drift: Drift | None = None,
    mesh: Mesh | None = None,
) -> Report:
    """Simulate a solution and report its beliefs, divergences, effective sample size and certified gap.

    On paths of any drift theta the weight w = dQ_eta / dQ[theta] is known up to a constant, so
    log mean(w) - mean(log w) estimates KL(Q[theta] || Q_eta). Pass `drift` to certify a drift of your own
    in place of the solution's. The other arguments are those of `sample`.
    """
    if not isinstance(solution, Solution):
        raise ValueError("`solution` must be what `solve` returned.")
    key, drift = as_key(key), None if drift is None else frozen_drift(solution.problem, drift, "drift")
    if drift is not None:
        solution = replace(solution, problem=surveyed(solution.problem, drift))
    num_paths, num_steps = as_count(num_paths, "num_paths", 2), check_steps(solution.problem, num_steps)
    choice = check_grid(solution.problem, grid)
    report = _diagnose(without_history(solution), drift, key, num_paths, choice, num_steps, mesh)
    model = solution if drift is None else Model(solution.problem, drift)
    steps = lambda: build_grid(solution.problem, choice, num_steps)
    # The report on a failed solve is still wanted: it carries the reason.
    return raise_if_broken(report, jnp.isnan(report.gap) & internals(solution).status.ok, model, key, num_paths, steps)
