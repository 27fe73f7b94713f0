"""Checking a solution on fresh paths, with no reference answer."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._base import (
    AccuracyWarning,
    Status,
    as_count,
    as_key,
    callers_level,
    certified_gap,
    compiled,
    concrete,
    detached,
    doing,
    effective_fraction,
    finite,
    is_traced,
    mean_and_error,
    picked,
    replace,
)
from .._beliefs import Conditional, Distribution, MeanPath, belief_label
from .._importance import Drawn, Method, method_for, unpadded
from .._problem import Drift, Solution, build, internals, optimum, other_drift, time_axis
from .._simulation import AgainstExperts, GridChoice, raise_if_broken, resolution
from .._system import Clock, Dynamics, Optimum, OtherDrift, Rows, Steering, System
from .checks import FINER, Claim, Misses, blame_sampler, blame_solution, evidence_of, misses, rough_rows
from .densities import Estimate
from .drawing import Sampler, sampler_for, with_proposal
from .optima import steps_for
from .outcomes import outcomes_of
from .report import Block, Claims, Report, Shown
from .sampling import stepped_fault
from .schedules import Options, grid_in, schedule_for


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


def _by_importance(drawn: Drawn, shares: Array) -> AgainstExperts:
    """The densities against each expert of paths from a proposal, which the steps' own sums leave out.

    The weighted mean of the average model's log densities against the experts is the integral of their disagreement.
    """
    assert drawn.terms is not None
    log_density = finite(drawn.terms.log_density)[:, None]
    if drawn.against is None:
        return AgainstExperts(log_density, 0 * log_density, 0 * log_density)
    own = drawn.against.energy + drawn.against.martingale
    of_the_steps = jnp.sum(shares * (own - drawn.against.disagreement), axis=1, keepdims=True, where=shares > 0)
    return AgainstExperts(own - of_the_steps + log_density, 0 * own, drawn.against.disagreement)


@compiled
def _findings(
    rows: Rows, claim: Claim, drawn: Drawn, expert_weights: Array, singular: bool, steered: bool
) -> _Findings:
    solved = claim.figures
    shares = expert_weights / jnp.sum(expert_weights)
    outcome = drawn.terms
    against = drawn.against if steered else _by_importance(drawn, shares)
    assert outcome is not None and against is not None
    energy, martingale, summed, drifting = against
    count = drawn.log_weights.size
    log_weights = jax.nn.log_softmax(drawn.log_weights)
    weights, values, bounds = jnp.exp(log_weights), outcome.values + rows.offsets, rows.bounds
    corrections = jnp.log(jnp.maximum(weights * count, 1e-20))
    ratios = corrections[:, None] + energy + martingale  # log dQ* / dP_k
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
    if not steered:
        # Each path's density rests on the share that was kept, whose noise is the normaliser's.
        error = jnp.hypot(error, drawn.log_mean_error)
    (gap, gap_error), ess = certified_gap(log_weights), effective_fraction(log_weights)
    shown, raw, weighted = _by_line(rows, shown, raw, weighted, values, weights)
    estimates = gap, gap_error, ess, raw, weighted, Estimate(value[0], error[0]), Estimate(value[1:], error[1:])
    rough = rough_rows(*detached((claim, outcome)))
    parts = None
    if drifting is not None:
        # The weights' own share goes to the jumps, so that a model with no diffusion owes nothing to its drift.
        cost, control = jnp.sum(drifting, axis=1) + shared, drifting[:, 1]
        parts = _controlled(cost, control, weights), _controlled(costs[:, 0] - cost, controls[:, 0] - control, weights)
    # The report on a failed solve is still wanted: it carries the reason.
    return _Findings(
        estimates, shown, jnp.mean(log_weights == -jnp.inf), rough, jnp.isnan(gap) & solved.status.ok, parts
    )


class _Towards(NamedTuple):
    """Another drift, as a control."""

    dynamics: Dynamics
    drift: OtherDrift

    def __call__(self, clock: Clock, x: Array) -> Float[Array, " m"]:
        return self.dynamics.control_between(clock.t, x, self.drift, None)


def _sampler(system: System, solved: Optimum, other: OtherDrift | None, options: Options) -> Sampler:
    """A drift is simulated as it is. A solution that has none is drawn by a proposal, with rejection."""
    control = None
    method = Method()
    if other is not None:
        control = _Towards(system.dynamics, other)
    elif solved.policy.has_drift:
        control = Steering(solved.policy, system)
    elif len(system.experts) == 1:
        method = method_for(system)
    options = options._replace(save_at=None if control is not None else system.timeline.horizon[None])
    num_steps = steps_for(system, method, options)
    tight = method.exact or is_traced((system, solved, other))
    schedule = schedule_for(system, options._replace(num_paths=1), num_steps, tight)
    schedule = schedule._replace(nodes=schedule.steps.grid.ends)
    sampler = sampler_for(system, method, schedule, options, eta=solved.figures.eta, control=control)
    is_compared = control is not None or len(system.experts) > 1
    sampler = sampler._replace(route=replace(sampler.route, compared=is_compared), as_they_come=control is not None)
    return sampler if control is not None else with_proposal(sampler, Claim.of(solved), options, options.num_paths)


def _verdict(
    solution: Solution, system: System, other: OtherDrift | None, options: Options, sampler: Sampler, first: Misses
) -> str | None:
    """What the paths miss, and whose fault that is, which drawing them again with shorter steps shows."""
    known = concrete((first, solution, system, other))
    if known is None or not known[0].beyond.any():
        return None
    first, solution, system, other = known
    solved = optimum(solution)
    what = first.described(solution.labels)
    if sampler.method.exact:
        return blame_solution(what, solved, None)
    more = max(FINER * (sampler.schedule.num_steps or 1), resolution(system, None).steps)
    options = options._replace(num_steps=more, grid="graded")
    again = _sampler(system, solved, other, options).draw(options, options.num_paths)
    finer = misses(Claim.of(solved), evidence_of(again), np.zeros(system.rows.count, bool))
    return blame_solution(what, solved, more) if first.stays_in(finer) else blame_sampler(what, more)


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
    """Simulate a solution's drift, and report its beliefs, divergences, effective sample size and certified gap.

    On paths of any drift theta the weight w = dQ_eta / dQ[theta] is known up to a constant, so
    log mean(w) - mean(log w) estimates KL(Q[theta] || Q_eta). Pass `drift` to certify a drift of your own
    in place of the solution's. A solution by `MonteCarlo` has no drift, and its report is on fresh scenarios. The other
    arguments are those of `sample`.

    Warns:
        AccuracyWarning: If the weighted paths miss the solution's figures. The report's `warnings` repeat that.
    """
    if not isinstance(solution, Solution):
        raise ValueError("`solution` must be what `solve` returned.")
    problem = solution.problem
    key = as_key(key)
    other = other_drift(problem, drift, "drift")
    solved = optimum(solution)
    system = solved.system if other is None else build(problem, other).system
    num_paths = as_count(num_paths, "num_paths", 2)
    num_steps = None if num_steps is None else as_count(num_steps, "num_steps")
    options = Options(key, num_paths, num_steps, grid_in(problem, system.timeline, grid), mesh=mesh)
    sampler = _sampler(system, solved, other, options)
    padded = sampler.draw(options, num_paths)
    drawn = unpadded(padded, num_paths)
    claim = Claim.of(solved)._replace(figures=solved.figures)
    found = _findings(system.rows, claim, drawn, system.weights, system.is_singular, sampler.as_they_come)
    first = misses(Claim.of(solved), evidence_of(detached(padded)), np.zeros(system.rows.count, bool))
    verdict = _verdict(solution, system, other, options, sampler, first)
    if verdict is not None:
        warnings.warn(verdict, AccuracyWarning, stacklevel=callers_level())
    inner = internals(solution)
    labels, blocks = _lines(solution, system.rows.layout.sizes)
    parts = found.parts
    if system.jumps and parts is None:
        unknown = Estimate(*[np.full((), np.nan, system.x0.dtype)] * 2)  # pyright: ignore[reportArgumentType]
        parts = unknown, unknown
    claims = Claims(
        solver=solution.solver,
        num_paths=num_paths,
        rows=solution.labels,
        names=problem.names,
        beliefs=problem.beliefs,
        status=inner.status,
        shifts=inner.shifts,
        cut=inner.cut,
        several_modes=inner.several_modes,
        stands_in=inner.stands_in,
        shown=found.shown,
        ruled_out=found.ruled_out,
        misses=first,
        rough=found.rough,
        outcomes=outcomes_of(detached(solution), system, detached(padded), options, sampler.schedule.num_steps),
        verdict=verdict,
        blocks=blocks,
        axis=time_axis(problem),
        parts=parts,
    )
    report = Report(*found.estimates, labels, claims)  # pyright: ignore

    def fault() -> Status:
        if other is None and not sampler.method.exact:
            return sampler.fault(options, num_paths, padded)
        return stepped_fault(system, system, options, other)

    return raise_if_broken(report, found.broken, fault)
