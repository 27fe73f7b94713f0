"""Checking a solution on fresh paths, with no reference answer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._base import (
    as_count,
    as_key,
    certified_gap,
    compiled_over_paths,
    detached,
    effective_fraction,
    mean_and_error,
    optimised,
    replace,
)
from .._beliefs import Distribution, belief_label
from .._problem import (
    Clock,
    Drift,
    Model,
    Problem,
    Solution,
    constraints,
    contested_walls,
    control_of,
    dynamics,
    for_paths,
    frozen_drift,
    internals,
    rate_point,
    surveyed,
)
from .._simulation import (
    GridChoice,
    PathTerms,
    Step,
    brownian,
    build_grid,
    check_grid,
    in_chunks,
    node_length,
    over_sides,
    raise_if_broken,
    weigh,
)
from .checks import chosen_steps, misses, rough_rows, verdict, warn
from .densities import Estimate
from .report import Claims, Report, Shown, misses_in, with_verdict

_LONG = 5e7  # paths times steps times coordinates, beyond which slower compiling pays


def _controlled(values: Array, martingale: Array, weights: Array) -> Estimate:
    """The weighted mean, less the plain mean of a martingale, which is known to be zero."""
    mean = mean_and_error(values, weights)[0]
    terms = weights * weights.size * (values - mean) - martingale
    return Estimate(mean + jnp.mean(terms), jnp.std(terms) / weights.size**0.5)


def _by_line(problem: Problem, shown: Shown, raw: Estimate, weighted: Estimate, values: Array, weights: Array) -> Any:
    """The same, with one line for all the rows of a law. Its value is the distance from that law."""
    rows, kept, labels = constraints.layout(problem), [], []
    for j, (belief, size) in enumerate(zip(problem.beliefs, rows.sizes, strict=True)):
        first = sum(rows.sizes[:j])
        if not isinstance(belief, Distribution):
            kept, labels = [*kept, *range(first, first + size)], [*labels, *rows.labels[first : first + size]]
            continue
        kept, labels = [*kept, first], [*labels, belief_label(belief, j, problem.names)]
        put = lambda pair, *new, first=first: Estimate(*(a.at[first].set(b) for a, b in zip(pair, new, strict=True)))
        raw, weighted = (
            put(old, belief.distance(values[:, first : first + size], each), jnp.sqrt(jnp.sum(each**2)) / 2)
            for old, each in ((raw, jnp.full(weights.size, 1 / weights.size)), (weighted, weights))
        )
        shown = shown._replace(laws=shown.laws.at[first].set(True))
    return *jax.tree.map(lambda column: column[np.asarray(kept, int)], (shown, raw, weighted)), tuple(labels)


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
        # The control is held over the step, while varsigma takes the trapezoid rule as it does in the weights.
        summed = over_sides(step.sides, lambda t: jnp.sum(departures(t) ** 2, axis=1)) / 2
        against = lambda control, move: jnp.sum(control * move) - jnp.sum(held * move, axis=1)
        energy = step.dt * against(step.control / 2, step.control) + summed + step.stretch
        return energy, against(step.control, step.noise), summed

    def chunk(key: Array, size: int) -> tuple[PathTerms, tuple[Array, ...]]:
        control = control_of(solution) if drift is None else other_control
        outcome, run = weigh(problem, steps, brownian(problem, key, steps, size, mesh), control, tally=against_experts)
        return outcome, run.totals

    outcome, (energy, martingale, summed) = in_chunks(chunk, key, num_paths, d, mesh)
    log_weights = jax.nn.log_softmax(outcome.log_weights(solution.eta))
    weights, equal = jnp.exp(log_weights), jnp.full(num_paths, 1 / num_paths)
    values = outcome.values + constraints.offsets(problem)
    ratios = jnp.log(jnp.maximum(weights * num_paths, 1e-20))[:, None] + energy + martingale  # log dQ* / dP_k
    shares = dynamics.shares(problem)
    if contested_walls(problem):
        # What the weights add to varsigma beside a wall belongs to no one expert.
        ratios += (outcome.varsigma - jnp.sum(jnp.where(shares > 0, shares * summed, 0), axis=1))[:, None]
    total = lambda each: jnp.sum(jnp.where(shares > 0, shares * each, 0), axis=1)
    bounds, inner = constraints.bounds(problem), internals(solution)
    shown = Shown(bounds, solution.eta, constraints.row_details(problem), jnp.zeros(solution.eta.shape, bool))
    raw, weighted = (Estimate(*mean_and_error(values, each)) for each in (equal, weights))
    kept = (bounds.certain != 0) & jnp.isinf(solution.eta) & jnp.any(outcome.allowed)
    weighted = Estimate(jnp.where(kept, bounds.binding(solution.eta), weighted.value), weighted.error * ~kept)
    divergence = _controlled(total(ratios), total(martingale), weights)
    to_experts = jax.vmap(_controlled, (1, 1, None))(ratios, martingale, weights)
    (gap, gap_error), ess = certified_gap(log_weights), effective_fraction(log_weights)
    shown, raw, weighted, labels = _by_line(problem, shown, raw, weighted, values, weights)
    about = solution.labels, problem.names, problem.beliefs, inner.status, inner.shifts, inner.cut, inner.several_modes
    checks = misses(*(fixed := detached((solution, outcome)))), rough_rows(*fixed)
    claims = Claims(solution.solver, num_paths, *about, shown, jnp.mean(log_weights == -jnp.inf), *checks)
    return Report(gap, gap_error, ess, raw, weighted, divergence, to_experts, labels, claims)


_diagnose_briefly, _diagnose_at_length = compiled_over_paths(_diagnose), optimised(_diagnose)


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

    Warns:
        AccuracyWarning: As `sample` does. The report's `warnings` repeat a miss.
    """
    if not isinstance(solution, Solution):
        raise ValueError("`solution` must be what `solve` returned.")
    key, drift = as_key(key), None if drift is None else frozen_drift(solution.problem, drift, "drift")
    solution = for_paths(solution)
    if drift is not None:
        solution = replace(solution, problem=surveyed(solution.problem, drift))
    num_paths, choice = as_count(num_paths, "num_paths", 2), check_grid(solution.problem, grid)
    num_steps = chosen_steps(solution.problem, num_steps if isinstance(choice, str) else choice.size)
    run = _diagnose_at_length if num_paths * num_steps * solution.problem.x0.size > _LONG else _diagnose_briefly
    report = run(solution, drift, key, num_paths, choice, num_steps, mesh)
    again = lambda steps: misses_in(_diagnose_at_length(solution, drift, key, num_paths, "graded", steps, mesh))
    warn(missed := verdict(solution, misses_in(report), num_steps, again))
    report = with_verdict(report, missed)
    model = solution if drift is None else Model(solution.problem, drift)
    steps = lambda: build_grid(solution.problem, choice, num_steps)
    # The report on a failed solve is still wanted: it carries the reason.
    return raise_if_broken(report, jnp.isnan(report.gap) & internals(solution).status.ok, model, key, num_paths, steps)
