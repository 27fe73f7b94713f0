"""Solving a problem in which no coefficient reads the state, or its logarithm, and the beliefs are at dates.

The law of the state between two dates is then that of a compound Poisson sum and a normal. `increments` integrates the
coefficients over time, `layout` chooses a lattice, `kernels` finds that law on it, and `sweeps` gives K(eta) from
those. `barriers` adds ruin, and `judging` measures the error.
The lattice is widened, and then refined, while that error is large.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...._base import Status, compiled, detached, in_stages, is_transforming, repeat, require_memory
from ...._dual import DualSolution, newton
from ...._gaussian import depends_on_time, linearity_holds
from ...._simulation import steps_per_segment
from ...._system import Answer, Figures, Rows, System
from ...base import Request
from .. import tuning as grid_tuning
from ..records import sign_of
from . import tuning
from .increments import Increments, increments_of
from .judging import Verdict, check_lattice, judge
from .lattices import Lattice, Steps, tabulate
from .layout import Form, Layout, lay_out
from .policy import barrier_policy_at, policy_at
from .scope import Independent
from .sweeps import cumulants, log_mean

_FLOATS = 64  # for each point and time step, and for each point, date and row


class Options(NamedTuple):
    """Those of `FiniteDifference`."""

    points: int | None
    steps: int | None
    tolerance: float
    max_steps: int

    @property
    def is_chosen(self) -> bool:
        return self.points is not None or self.steps is not None


def _usual_form(system: System, logarithmic: bool, options: Options) -> Form:
    is_steady = system.may_only_jump and not depends_on_time(system.dynamics)
    steps = options.steps or steps_per_segment(
        system.timeline, tuning.STEPS_OF_PURE_JUMPS if is_steady else tuning.STEPS
    )
    points = max(options.points or tuning.POINTS, tuning.LEAST_POINTS)
    return Form(
        logarithmic=logarithmic,
        has_atoms=system.may_only_jump and system.rows.traits.edges_at_dates and not system.memory.size,
        barrier=sign_of(system.memory) if system.memory.size else 0,
        points=1 << (points - 1).bit_length(),
        steps=steps + steps % 2,
    )


class _Attempt(NamedTuple):
    layout: Layout
    lattice: Lattice
    steps: Steps
    found: DualSolution
    verdict: Verdict


def _lattices(both: tuple[Increments, Increments], rows: Rows, layout: Layout, form: Form) -> list[Any]:
    """The answer's own lattice, a coarse one, and one from the rough increments; each with its steps."""
    cases = [(both[0], np.False_), (both[0], np.True_), (both[1], np.False_)]
    if not is_transforming():
        return [tabulate(increments, rows, layout, form, np.asarray(coarse)) for increments, coarse in cases]
    # A loop is compiled once.
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *cases)
    found = jax.lax.map(lambda case: tabulate(case[0], rows, layout, form, case[1]), stacked)
    return [jax.tree.map(lambda each, i=i: each[i], found) for i in range(len(cases))]


@in_stages
def _attempt(
    both: tuple[Increments, Increments], rows: Rows, form: Form, nats: Array, given: Array | None, max_steps: int
) -> _Attempt:
    """Find eta on the lattice whose window leaves out a chance of exp(-nats), unless it is `given`."""
    solving = given is None and rows.count > 0
    terms = rows.terms
    layout = lay_out(both[0], rows, form, nats)
    (lattice, steps), (coarse, _), (rough, _) = _lattices(both, rows, layout, form)
    targets = terms.centred if solving else None
    reach = check_lattice(both[0], layout, lattice, rows.timeline.dates, rows.layout.segment, targets)
    zeros: Any = np.zeros(rows.count, rows.x0.dtype)
    if solving:
        kinds = np.asarray(rows.layout.event, bool), np.asarray(rows.traits.growth > 1), reach.ranges

        def evaluate(eta: Array) -> tuple[Any, None]:
            return cumulants(lattice, eta), None

        found = newton.find_eta(evaluate, terms.centred, terms.offsets, zeros, max_steps, reach.status, *kinds)
    else:
        eta = zeros if given is None else given
        found = DualSolution(eta, cumulants(lattice, eta), None, reach.status, zeros != 0, zeros)
    verdict = judge((lattice, coarse, rough), layout, found, terms.centred, solving, rows.traits.edges_at_dates)
    return _Attempt(layout, lattice, steps, found, verdict)


@compiled
def _could_improve(verdict: Verdict) -> Array:
    size = jnp.abs(verdict.divergence)
    good = jnp.clip(tuning.GOOD_SHARE * size, tuning.NEGLIGIBLE_ERROR, tuning.GOOD_ERROR * jnp.maximum(size, 1))
    return jnp.where(
        verdict.status.ok, verdict.error - verdict.rounding > good, verdict.status.has("inaccurate", "not_converged")
    )


@compiled
def _is_better(new: Verdict, old: Verdict) -> Array:
    return ~old.status.ok | (new.status.ok & (new.error < old.error))


class _Widening(NamedTuple):
    best: Any  # the best `_Attempt` so far, or a blank before the first
    number: Any  # of attempts so far
    go_on: Any


def _widened(attempt: Any, dtype: Any, traced: bool) -> _Attempt:
    """The best of ever wider windows, which are tried for as long as that helps."""

    def widen(last: _Widening) -> _Widening:
        numbers: Any = jnp if traced else np
        new = attempt(numbers.asarray(tuning.NATS * tuning.WIDENING**last.number, dtype))
        if not traced:
            is_better = last.best is None or bool(_is_better(new.verdict, last.best.verdict))
            return _Widening(
                new if is_better else last.best, last.number + 1, is_better and _could_improve(new.verdict)
            )
        is_better = (last.number == 0) | _is_better(new.verdict, last.best.verdict)
        best = jax.tree.map(functools.partial(jnp.where, is_better), new, last.best)
        return _Widening(best, last.number + 1, is_better & _could_improve(new.verdict))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, np.zeros((), dtype))) if traced else None
    first = _Widening(blank, 0, np.True_)
    return repeat(lambda last: (last.number < tuning.MOST_WINDOWS) & last.go_on, widen, first, traced).best


@compiled
def _figures(
    rows: Rows, lattice: Lattice, best: _Attempt, given: Array | None, options: Options, traced: bool
) -> Figures:
    """With their derivatives, if `traced`."""
    found = best.found
    bounds = rows.terms.centred.shifted(-found.shift)
    eta = found.eta if given is None else given
    value, mean, covariance = found.at
    if traced:

        def mean_at(eta: Array) -> Array:
            return -jax.grad(log_mean, 1)(lattice, eta)

        eta = newton.implicit_eta(found, mean_at, bounds) if given is None and eta.size else eta
        value = log_mean(lattice, eta)
        mean = mean_at(eta)
    divergence = newton.divergence_at(value, eta, mean, bounds, given is None)
    scale = jnp.maximum(1, jnp.abs(divergence))
    if not options.is_chosen:
        scale = jnp.clip(grid_tuning.WORST_SHARE * jnp.abs(divergence), 1 / grid_tuning.WORST_SHARE, scale)
    status = best.verdict.status.flag("inaccurate", ~(best.verdict.error <= options.tolerance * scale))
    return Figures(eta, divergence, mean + rows.terms.offsets, best.verdict.error, covariance, status)


@compiled
def _unless(status: Status, holds: Array) -> Status:
    return status.flag("inaccurate", ~holds)


class _Solved(NamedTuple):
    form: Form
    increments: Increments
    best: _Attempt


def _solve_on(system: System, form: Form, request: Request, max_steps: int, nats: Array | None = None) -> _Solved:
    """In the window that `nats` gives, or else in the best one."""
    timeline = system.timeline
    floats = _FLOATS * form.points * timeline.segments * (form.steps + 2 * timeline.room + system.rows.count)
    require_memory(floats, f"A lattice of {form.points} points", "Lower `num_points`, or use LearnDrift.")
    dynamics = system.without_memory()
    increments = increments_of(dynamics, form.logarithmic, form.steps, np.asarray(False))
    rough = increments_of(detached(dynamics), form.logarithmic, form.steps, np.asarray(True))
    both, rows, given = detached(((increments, rough), system.rows, request.eta))

    def attempt(nats: Array) -> _Attempt:
        return _attempt(both, rows, form, nats, given, max_steps)

    best = _widened(attempt, system.x0.dtype, request.traced) if nats is None else attempt(nats)
    return _Solved(form, increments, best)


def _refined(system: System, solved: _Solved, request: Request, max_steps: int) -> _Solved:
    """On finer lattices, while the error is known to be large and that helps."""
    most = tuning.MOST_POINTS_WITH_DATES if system.timeline.early or solved.form.barrier else tuning.MOST_POINTS
    form = solved.form
    while form.points < most and solved.best.verdict.status.ok and _could_improve(solved.best.verdict):
        more_steps = 2 * form.steps if depends_on_time(system.dynamics) else form.steps
        form = form._replace(points=tuning.REFINEMENT * form.points, steps=more_steps)
        finer = _solve_on(system, form, request, max_steps, solved.best.layout.nats)
        if _is_better(finer.best.verdict, solved.best.verdict):
            solved = finer
        elif system.rows.traits.growth:
            break  # the error is then that of the tail's cut
    return solved


def solve(problem: Independent, request: Request, options: Options) -> Answer:
    system, linearity = problem
    form = _usual_form(system, linearity.logarithmic == (True,), options)
    solved = _solve_on(system, form, request, options.max_steps)
    if not (options.is_chosen or request.traced):
        solved = _refined(system, solved, request, options.max_steps)
    form, increments, best = solved
    lattice = best.lattice
    steps = best.steps
    if request.traced:
        lattice, steps = tabulate(increments, system.rows, best.layout, form, np.asarray(False))
    figures = _figures(system.rows, lattice, best, request.eta, options, request.traced)
    holds = linearity_holds(system.dynamics, linearity)
    if holds is not True:
        figures = figures._replace(status=_unless(figures.status, jnp.asarray(holds)))
    if form.barrier:
        policy = barrier_policy_at(figures.eta, system.rows, increments, lattice, steps, form)
    else:
        policy = policy_at(figures.eta, system.x0, increments, best.layout, lattice, steps, form)
    return Answer(figures, policy, best.found.shift, reach=(2 * tuning.NATS) ** 0.5)
