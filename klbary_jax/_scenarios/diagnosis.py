"""Checking a solution on fresh paths, with no reference answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._base import (
    as_count,
    as_key,
    certified_gap,
    compiled,
    detached,
    doing,
    effective_fraction,
    mean_and_error,
    picked,
)
from .._beliefs import Conditional, Distribution, MeanPath, belief_label
from .._problem import Drift, Solution, build, internals, optimum, other_drift, time_axis
from .._simulation import GridChoice, build_grid, raise_if_broken
from .._system import Figures, Rows
from .checks import chosen_steps, grid_in, misses, rough_rows, verdict, warn
from .densities import Estimate
from .drawing import Drawn, Source, draw
from .report import Block, Claims, Report, Shown


def _controlled(values: Array, martingale: Array, weights: Array) -> Estimate:
    """The weighted mean, less the plain mean of a martingale, which is known to be zero."""
    mean = mean_and_error(values, weights)[0]
    terms = weights * weights.size * (values - mean) - martingale
    return Estimate(mean + jnp.mean(terms), jnp.std(terms) / weights.size**0.5)


def _by_line(rows: Rows, shown: Shown, raw: Estimate, weighted: Estimate, values: Array, weights: Array) -> Any:
    """The same, with one line for all the rows of a law. Its value is the distance from that law.

    A conditional belief's lines show the conditional mean itself.
    """
    kept, sizes = [], rows.layout.sizes
    for j, (belief, size) in enumerate(zip(rows.beliefs, sizes, strict=True)):
        first = sum(sizes[:j])
        if isinstance(belief, Conditional):
            own, put = (
                np.s_[first : first + size],
                lambda old, new, at=np.s_[first : first + size - 1]: old.at[at].set(new),
            )
            raw, weighted = (
                Estimate(*map(put, old, belief.estimates(values[:, own], each)))
                for old, each in ((raw, jnp.ones_like(weights)), (weighted, weights))
            )
            shown = shown._replace(
                bounds=shown.bounds.shifted(jnp.zeros_like(shown.eta).at[own].set(-belief.targets(size)))
            )
        if not isinstance(belief, Distribution):
            kept += range(first, first + size)
            continue
        kept.append(first)
        put = lambda pair, *new, first=first: Estimate(*(a.at[first].set(b) for a, b in zip(pair, new, strict=True)))
        raw, weighted = (
            put(old, belief.distance(values[:, first : first + size], each), jnp.sqrt(jnp.sum(each**2)) / 2)
            for old, each in ((raw, jnp.full(weights.size, 1 / weights.size)), (weighted, weights))
        )
        shown = shown._replace(laws=shown.laws.at[first].set(True))
    return jax.tree.map(lambda column: picked(column, kept), (shown, raw, weighted))


def _lines(solution: Solution, sizes: tuple[int, ...]) -> tuple[tuple[str, ...], tuple[Block, ...]]:
    """Each line's label, and the lines that a path's heading gathers."""
    problem, rows, found, blocks = solution.problem, solution.labels, [], []
    for j, belief in enumerate(problem.beliefs):
        if isinstance(belief, MeanPath):
            blocks.append(Block(len(found), belief.name or f"beliefs[{j}] (MeanPath)", tuple(belief.row_names())))
        own = rows[sum(sizes[:j]) : sum(sizes[: j + 1])]
        found += [belief_label(belief, j, problem.names)] if isinstance(belief, Distribution) else own
    return tuple(found), tuple(blocks)


class _Findings(NamedTuple):
    estimates: tuple[Any, ...]  # the first fields of a `Report`
    shown: Shown
    ruled_out: Array
    rough: Array
    broken: Array
    parts: tuple[Estimate, Estimate] | None  # of the divergence: the drift's and the jumps'


@compiled
def _findings(rows: Rows, solved: Figures, drawn: Drawn, expert_weights: Array, singular: bool) -> _Findings:
    assert drawn.outcome is not None and drawn.against is not None
    outcome, (energy, martingale, summed, drifting), count = drawn.outcome, drawn.against, drawn.finite.size
    log_weights = jax.nn.log_softmax(outcome.log_weights(solved.eta))
    weights, values, bounds = jnp.exp(log_weights), outcome.values + rows.offsets, rows.bounds
    corrections = jnp.log(jnp.maximum(weights * count, 1e-20))
    ratios = corrections[:, None] + energy + martingale  # log dQ* / dP_k
    shares = expert_weights / jnp.sum(expert_weights)
    total = lambda each: jnp.sum(jnp.where(shares > 0, shares * each, 0), axis=1, keepdims=True)
    # What the weights add to varsigma beside a wall belongs to no one expert.
    shared = outcome.varsigma - total(summed)[:, 0] if singular else jnp.zeros(count)
    ratios += shared[:, None]
    shown = Shown(bounds, solved.eta, rows.details, jnp.zeros(solved.eta.shape, bool))
    raw, weighted = (Estimate(*mean_and_error(values, each)) for each in (jnp.full(count, 1 / count), weights))
    kept = (bounds.certain != 0) & jnp.isinf(solved.eta) & jnp.any(outcome.allowed)
    weighted = Estimate(jnp.where(kept, bounds.binding(solved.eta), weighted.value), weighted.error * ~kept)
    costs, controls = (jnp.concatenate([total(each), each], axis=1) for each in (ratios, martingale))
    value, error = jax.vmap(_controlled, (1, 1, None))(costs, controls, weights)
    (gap, gap_error), ess = certified_gap(log_weights), effective_fraction(log_weights)
    shown, raw, weighted = _by_line(rows, shown, raw, weighted, values, weights)
    estimates = gap, gap_error, ess, raw, weighted, Estimate(value[0], error[0]), Estimate(value[1:], error[1:])
    rough = rough_rows(*detached((rows.terms, solved, outcome)))
    parts = None
    if drifting is not None:
        # The weights' own share goes to the jumps, so that a model with no diffusion owes nothing to its drift.
        cost, control = jnp.sum(drifting, axis=1) + shared, drifting[:, 1]
        parts = _controlled(cost, control, weights), _controlled(costs[:, 0] - cost, controls[:, 0] - control, weights)
    # The report on a failed solve is still wanted: it carries the reason.
    return _Findings(
        estimates, shown, jnp.mean(log_weights == -jnp.inf), rough, jnp.isnan(gap) & solved.status.ok, parts
    )


@doing("diagnosing")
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
    key, other, solved = as_key(key), other_drift(solution.problem, drift, "drift"), optimum(solution)
    system = solved.system if other is None else build(solution.problem, other).system
    num_paths, choice = as_count(num_paths, "num_paths", 2), grid_in(solution.problem, system.timeline, grid)
    num_steps = chosen_steps(system, num_steps if isinstance(choice, str) else choice.size)
    source, steps = Source(system, solved.policy, other), build_grid(system.timeline, choice, num_steps)
    drawn = draw(source, steps, key, num_paths, mesh, None, compared=True)._replace(xs=None)
    found = _findings(system.rows, solved.figures, drawn, system.weights, system.is_singular)
    first, problem, inner = misses(solved, drawn), solution.problem, internals(solution)
    redraw = lambda finer: draw(detached(source), finer, key, num_paths, mesh, None)
    warn(fault := verdict(solved._replace(system=system), solution.labels, first, num_steps, redraw))
    about = solution.labels, problem.names, problem.beliefs, inner.status, inner.shifts, inner.cut, inner.several_modes
    labels, blocks = _lines(solution, system.rows.layout.sizes)
    found_out = found.shown, found.ruled_out, first, found.rough, fault
    claims = Claims(solution.solver, num_paths, *about, *found_out, blocks, time_axis(problem), found.parts)
    report = Report(*found.estimates, labels, claims)  # pyright: ignore
    return raise_if_broken(report, found.broken, lambda: source.fault(key, num_paths, steps))
