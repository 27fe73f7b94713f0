"""The Feynman-Kac equation for omega in one or two dimensions, solved on two grids."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base import Status, as_count, compiled, detached, floats_that_fit, rehearse, replace, require, require_memory
from ..._dual import newton
from ..._problem import (
    AbstractSolver,
    Internals,
    Problem,
    Request,
    Solution,
    constraints,
    has_extremes,
    internals,
    memory_of,
    room_for_breaks,
)
from ..._simulation import Tilt, check_tails, time_constants
from . import tuning
from .domain import Domain
from .fitting import fit_domain, may_be_carried, reach_of, tied_to_walls
from .policy import GridPolicy, RecordPolicy
from .ranges import proves_infeasible
from .records import classes, is_monotone, needs, record_of
from .search import Pass, Task, find_on_grid, prepare, widen_to_fit
from .stepping import sweep
from .tables import Size


def _judge(task: Task, status: Status, coarse: Pass, fine: Pass) -> Status:
    """Tell the grid's own failures from the problem's."""
    first, second = coarse.found.status, fine.found.status
    status = status.flag("inaccurate", (fine.floored > tuning.MOST_FLOORED) & ~second.has("infeasible"))
    # Grids that disagree on whether there is an answer are too coarse to judge it.
    status = status.flag("inaccurate", first.ok != second.ok)
    # The fine search began where the coarse one ran off to, and there all rows look dependent or constant.
    ran_off = first.has("infeasible") & second.has("infeasible", "nearly_dependent")
    tables, bounds, found = detached((task.tables, task.bounds, coarse.found))
    searched = ran_off & jnp.any(first.culprits & (task.ranges > 0)) & ~jnp.any(found.shift != 0)
    # One belief whose target is within its range is feasible. Several need a proof, where the tables can give one.
    unproved = (jnp.sum(first.culprits) == 1) | (
        task.roams & ~proves_infeasible(tables, task.running, bounds, found.eta)
    )
    status = status.flag("inaccurate", searched & unproved, first.culprits).flag("infeasible", ran_off, first.culprits)
    status = status.flag("inaccurate", second.has("infeasible")).then(second)
    return status.flag("inaccurate", jnp.max(fine.walls) > tuning.MOST_AT_WALLS)


class _Extrapolated(NamedTuple):
    eta: Array
    divergence: Array
    achieved: Array
    error: Array
    status: Status
    policy: GridPolicy | RecordPolicy
    shifts: Array


@compiled
def _finish(
    task: Task,
    domain: Domain,
    status: Status,
    coarse: Pass,
    fine: Pass,
    given: Array | None,
    tolerance: float,
    chosen: bool,
    traced: bool,
) -> _Extrapolated:
    tables, offset, running = task.tables, task.offset, task.running
    bounds = newton.shifted(task.bounds, -fine.found.shift)
    eta, mean = fine.found.eta if given is None else given, fine.found.at.mean
    if traced and eta.size:
        mean_at = lambda eta: -jax.grad(lambda eta: sweep(tables, running, eta)[0])(eta)
        eta = newton.implicit_eta(fine.found, mean_at, bounds) if given is None else eta
        mean = mean_at(eta)
    value, (table, log_scale) = sweep(tables, running, eta)
    divergence = newton.divergence_at(value, eta, mean, bounds, given is None)

    # Halving both steps quarters the error, so a third of the change remains (Richardson).
    correction = (fine.divergence - coarse.divergence) / 3
    eta_correction = jnp.where(fine.found.eta * coarse.found.eta > 0, (fine.found.eta - coarse.found.eta) / 3, 0)
    if given is None:
        targets = bounds.binding(eta)
        divergence -= jnp.sum(eta_correction * (targets - detached(targets)))
    else:
        mean += (fine.found.at.mean - coarse.found.at.mean) / 3
    error = jnp.abs(correction) + eta_correction @ fine.found.at.covariance @ eta_correction / 2
    # Upwinding is of first order, and where it swamps the noise two grids may agree on a wrong answer.
    pull = jnp.sqrt(jnp.abs(fine.found.eta @ fine.found.at.covariance @ fine.found.eta))
    error += fine.blur * (jnp.minimum(pull, jnp.sqrt(2 * jnp.abs(fine.divergence))) + fine.blur)
    scale = jnp.maximum(1, jnp.abs(divergence))
    scale = scale if chosen else jnp.clip(tuning.WORST_SHARE * jnp.abs(divergence), 1 / tuning.WORST_SHARE, scale)
    poor = ~(error <= tolerance * scale)
    status = _judge(task, status.then(task.status), coarse, fine).flag("inaccurate", poor)
    if (records := tables.records) is None:
        policy = GridPolicy(eta, domain, tables.remaining, table, log_scale)
    else:
        peaks = (None,) * 3 if records.peaks is None else records.peaks[2:]
        policy = RecordPolicy(eta, domain, tables.remaining, table, log_scale, records.levels, *peaks)
    shifts = jnp.where(status.ok, fine.found.shift, coarse.found.shift)
    return _Extrapolated(eta + eta_correction, divergence + correction, mean + offset, error, status, policy, shifts)


def _solve(problem: Problem, request: Request, size: Size, max_steps: int, tolerance: float, chosen: bool) -> Solution:
    """`chosen` says that the user chose the grid."""
    fixed = detached if request.traced else lambda tree: tree
    count, frozen = constraints.count(problem), fixed(problem)
    solving = request.eta is None and count > 0
    first = jnp.asarray(np.zeros(count, problem.x0.dtype)) if request.eta is None else fixed(request.eta)
    fitted, status = fit_domain(frozen, max(2 * size.steps * size.parts, tuning.LEAST_PILOT_STEPS))
    start = fitted
    if request.coarser is not None and isinstance(earlier := internals(request.coarser).policy, GridPolicy):
        start = fixed(earlier.domain)
    search = lambda domain: find_on_grid(
        prepare(frozen, domain, size.halved(), solving), first, solving, None, max_steps
    )
    domain, coarse = widen_to_fit(start, search, request.traced, size.wide)
    task = prepare(problem, domain, size, solving)
    curvature = None if request.traced or size.wide or not solving else coarse.found.at.covariance
    fine = find_on_grid(fixed(task), coarse.found.eta, solving, curvature, max_steps)
    domain = tied_to_walls(domain, problem) if request.traced else domain
    done = _finish(task, domain, status, coarse, fine, request.eta, tolerance, chosen, request.traced)
    tilt = Tilt(done.eta, fine.found.at.covariance, done.achieved, done.divergence)
    status, cut = check_tails(problem, done.status, tilt, reach_of(fitted, domain))
    inner = Internals(status, done.policy, tilt.covariance, done.shifts, cut=cut)
    return Solution(problem, done.eta, done.divergence, done.achieved, done.error, "FiniteDifference", None, inner)


def _axes(problem: Problem) -> int:
    """An extreme counts as a second one."""
    return min(problem.x0.size, 2)


def _usual_size(problem: Problem) -> tuple[int, int, int]:
    """The cells, the steps between dates, and an extreme's levels."""
    d, traits, steps = problem.x0.size, constraints.traits(problem), tuning.STEPS // _axes(problem)
    if (memory := record_of(problem)) is not None:
        smooth = needs(problem).smooth
        if not memory.peaks:
            return tuning.RECORD_POINTS[smooth], tuning.STEPS, tuning.RECORD_FILL[smooth]
        many = smooth or classes(problem, 0) > tuning.FEW_CLASSES
        return tuning.DRAWDOWN_POINTS[many], tuning.DRAWDOWN_STEPS, tuning.DRAWDOWN_FILL[smooth]
    if may_be_carried(problem):
        # Splitting the axes loses the variance that one takes from the other's mean reversion.
        wanted = min(tuning.STEPS_PER_PULL * time_constants(problem), tuning.MOST_PULLED_STEPS)
        steps *= 2 ** math.ceil(math.log2(max(wanted / steps, 1)))
    jumps = (traits.terminal_jumps or traits.dynamics_jump) and room_for_breaks(
        problem
    ) <= tuning.MOST_BREAKS_WITH_JUMPS
    return tuning.POINTS_2D if d == 2 else tuning.POINTS_WITH_JUMPS if jumps else tuning.POINTS, steps, 0


def _footprint(problem: Problem, size: Size, traced: bool) -> tuple[float, str]:
    """About how many floats a solve holds, and what they are."""
    d = problem.x0.size - has_extremes(problem)
    levels = (size.steps + room_for_breaks(problem)) * size.parts * constraints.num_segments(problem)
    each = tuning.CELL_FLOATS + (tuning.TRACED_ROW_FLOATS if traced else tuning.ROW_FLOATS) * constraints.count(problem)
    if has_extremes(problem):
        each = classes(problem, size.fill) * tuning.CELL_FLOATS / tuning.CELLS_PER_PEAK ** (2 * d - 2)
    return float(size.points) ** d * levels * each, f"A grid of {size.points}^{d} cells and {levels} steps"


class FiniteDifference(AbstractSolver):
    """The solution of the partial differential equation for omega, in one or two dimensions.

    It is second order in space and time, with indicators too. It finds its own box, solves on a grid and on
    one half as fine, and extrapolates `eta` and `divergence` from the two. It takes one path statistic of a
    one-dimensional state.

    Args:
        num_points: Cells along each axis. By default 96 in two dimensions; in one, 384, or 2,048 if a
            belief at a date, a drift or the volatility jumps with the state. With an extreme, 1,024, or for a
            drawdown 192 to 384.
        num_steps: Time steps between dates. By default 128 in one dimension; in two, 64, or more for a bounded or
            degenerate state that reverts fast. If both sizes
            are left out they rise while the error is too large.
        tolerance: The largest estimated error in the divergence before extrapolating, relative once the
            divergence exceeds 1.
        max_steps: The most Newton steps for eta.
    """

    num_points: int | None = eqx.field(static=True, default=None)
    num_steps: int | None = eqx.field(static=True, default=None)
    tolerance: float = eqx.field(static=True, default=1e-2)
    max_steps: int = eqx.field(static=True, default=40)
    _refinements: int = eqx.field(static=True, default=0, repr=False)

    def __check_init__(self) -> None:
        as_count(32 if self.num_points is None else self.num_points, "num_points", 32)
        as_count(4 if self.num_steps is None else self.num_steps, "num_steps", 4)
        as_count(self.max_steps, "max_steps")
        require(self.tolerance, lambda value: value > 0, "`tolerance` must be positive.")

    def _refusal(self, problem: Problem) -> str | None:
        if (memory := memory_of(problem)) is not None and not memory.d == len(memory.statistics) == 1:
            return (
                "FiniteDifference takes one path statistic, of a one-dimensional state. Use LearnDrift or LearnValue."
            )
        if memory is not None and not is_monotone(problem, memory):
            return "FiniteDifference takes the drawdown of a monotone function only. Use LearnDrift or LearnValue."
        if memory is None and problem.x0.size > 2:
            return f"FiniteDifference takes one or two dimensions, not {problem.x0.size}. Use LearnDrift or LearnValue."
        return None

    def _size(self, problem: Problem, refinements: int) -> Size:
        d, room = _axes(problem), room_for_breaks(problem)
        finer = tuning.REFINEMENT[d] ** refinements
        points, usual, fill = _usual_size(problem)
        steps = 2 * ((self.num_steps or usual * finer) // 2)
        # A finer grid also cuts the steps between breaks, unless those are short already.
        parts = 2 * max(1, min(steps * d // tuning.STEPS, steps // (2 * room))) if room else 2
        cells = self.num_points or min(points * finer, tuning.MOST_POINTS)
        return Size(
            2 * (cells // 2),
            steps // parts,
            parts,
            2 * round(fill / 2 * (cells / points) ** (d / 2)),
            d == 1 and refinements > 0,
        )

    @property
    def _chosen(self) -> bool:
        return self.num_points is not None or self.num_steps is not None

    def _solve(self, problem: Problem, request: Request) -> Solution:
        size = self._size(problem, self._refinements)
        floats, what = _footprint(problem, size, request.traced)
        require_memory(floats, what, "Lower `num_points`, or use LearnDrift.")
        options = size, self.max_steps, self.tolerance, self._chosen
        own = Request(eta=request.eta, traced=request.traced)
        rehearse(_solve, problem, own, *options)
        return _solve(problem, own._replace(coarser=request.coarser if size.wide else None), *options)

    def _refined(self, problem: Problem) -> "FiniteDifference | None":
        # An extreme with few levels costs no more than a plain axis, and is refined as far.
        most = tuning.MOST_REFINEMENTS[_axes(problem)] + 2 * has_extremes(problem)
        if self._chosen or self._refinements >= most:
            return None
        finer = replace(self, _refinements=self._refinements + 1)
        floats = _footprint(problem, self._size(problem, self._refinements + 1), False)[0]
        return finer if floats <= min(tuning.MOST_FLOATS, floats_that_fit()) else None
