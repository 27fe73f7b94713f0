"""The Feynman-Kac equation for omega in one or two dimensions, solved on two grids."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import Status, as_count, compiled, detached, repeat, replace, require, require_memory
from ..._beliefs import Bounds
from ..._dual import Cumulants, Found, newton
from ..._problem import AbstractSolver, Internals, Problem, Request, Solution, constraints, room_for_breaks
from .domain import Frame, find_frame, widened
from .policy import MARGIN, GridPolicy
from .stepping import sweep
from .tables import Size, Tables, tabulate

_MOST_BOXES = 5


class _Task(NamedTuple):
    """All that a search needs. It holds none of the user's functions, so problems share its compiled code."""

    tables: Tables
    bounds: Bounds
    offset: Array
    status: Status
    running: tuple[bool, ...]
    events: Array


class _Pass(NamedTuple):
    """A solve on one grid."""

    found: Found
    divergence: Array
    walls: Float[Array, "2 d"]  # the optimum's mass in each margin
    floored: Array  # the share of omega that is only the floor under it


def _check_tables(problem: Problem, tables: Tables) -> Status:
    times = constraints.dates(problem)[:, None] - tables.remaining[:, 1:]
    running = np.flatnonzero(constraints.layout(problem).running)
    broken = lambda a, keep: jnp.any(~jnp.isfinite(a), axis=tuple(range(keep, a.ndim)))
    status = Status.fine(constraints.count(problem))
    for name, bad in (
        ("nonfinite_drift", broken(tables.levels.up, 2)),
        ("singular_diffusion", broken(tables.levels.varsigma, 2)),
    ):
        status = status.flag(name, bad, time=jnp.maximum(jnp.min(jnp.where(bad, times, jnp.inf)), 0))
    rows = (
        jnp.any(broken(tables.dated, 2), axis=0).at[running].set(jnp.any(broken(tables.levels.running, 3), axis=(0, 1)))
    )
    return status.flag("nonfinite_belief", rows, rows)


def _check_reach(problem: Problem, tables: Tables, status: Status, bounds: Bounds) -> Status:
    """Compare the targets with the range that each quantity takes in the box."""
    rows, d, points = constraints.layout(problem), problem.x0.size, tables.pieces.shape[-1]
    own = tables.dated[np.asarray(rows.segment, int), np.arange(len(rows.segment))]

    def extreme(reduce: Callable[..., Array], margin: int) -> Array:
        window, cells = (..., *[slice(margin, points - margin)] * d), tuple(range(-d, 0))
        over_time = jnp.sum(reduce(tables.levels.running[window], axis=cells), axis=(0, 1))
        return reduce(own[window], axis=(1, *cells)).at[np.flatnonzero(rows.running)].set(over_time)

    least, most = extreme(jnp.min, 0), extreme(jnp.max, 0)
    # A quantity that still grows at the walls could meet its target in a larger box.
    rises = most - extreme(jnp.max, points // 8) > 0.02 * (most - least)
    falls = extreme(jnp.min, points // 8) - least > 0.02 * (most - least)
    beyond = (bounds.uncertainty == 0) & ((rises & (bounds.lower >= most)) | (falls & (bounds.upper <= least)))
    # Constants are left to the search, which allows for their rounding.
    widest = jnp.where(most - least > 1e-5 * jnp.abs(most), 0, jnp.finfo(own.dtype).max / 2)
    return constraints.check_range(status.flag("inaccurate", beyond, beyond), bounds, least - widest, most + widest)


@compiled
def _prepare(problem: Problem, frame: Frame, size: Size, solving: bool) -> _Task:
    tables, rows, offset = (tabulate(problem, frame, size), constraints.layout(problem), constraints.offsets(problem))
    bounds, status = (newton.shifted(constraints.bounds(problem), offset), _check_tables(problem, tables))
    if solving:
        status = _check_reach(problem, tables, status, bounds)
    return _Task(tables, bounds, offset, status, rows.running, jnp.asarray(rows.event, bool))


@compiled
def _search(task: _Task, eta: Array, solving: bool, curvature: Array | None, max_steps: int) -> _Pass:
    """Find eta on one grid. A `curvature` from a coarser grid spares the second derivatives."""
    tables, bounds, offset, status, running, events = task
    d, points = tables.origin.size, tables.pieces.shape[-1]

    def slope(eta: Array) -> tuple[Array, tuple[Array, Array, Any]]:
        log_mean = lambda eta, probes: sweep(tables, running, eta, *probes)[0]
        value, (gradient, shares) = jax.value_and_grad(log_mean, (0, 1))(eta, (jnp.zeros((points,) * d), 0.0))
        return gradient, (value, gradient, shares)

    def cumulants(eta: Array) -> tuple[Cumulants, Any]:
        if curvature is None and eta.size:
            hessian, (value, gradient, shares) = jax.jacfwd(slope, has_aux=True)(eta)
        else:
            hessian, (value, gradient, shares) = (jnp.zeros((0, 0)) if curvature is None else curvature, slope(eta)[1])
        return Cumulants(value, -gradient, (hessian + hessian.T) / 2), shares

    if solving:
        found = newton.find_eta(cumulants, bounds, jnp.abs(offset), eta, max_steps, status, events)
    else:
        found = Found(eta, *cumulants(eta), status, jnp.zeros(eta.shape, bool), jnp.zeros_like(eta))
    density, floored = map(jnp.abs, found.extras)
    density, band = density / jnp.sum(density), int(np.ceil(MARGIN * points))
    along = jnp.stack(
        [jnp.sum(jnp.moveaxis(density, axis, 0).reshape(points, -1), axis=1) for axis in range(d)], axis=1
    )
    walls = jnp.stack([jnp.sum(along[:band], axis=0), jnp.sum(along[-band:], axis=0)])
    bounds = newton.shifted(bounds, -found.shift)
    divergence = newton.divergence_at(found.at.log_mean, found.eta, found.at.mean, bounds, solving)
    return _Pass(found._replace(extras=None), divergence, walls, floored)


@compiled
def _crowded(done: _Pass) -> Array:
    # A target may only look infeasible because it lies beyond the box.
    return (done.walls > 1e-5) | done.found.status.has("infeasible") | done.found.status.has("inaccurate")


def _fit_box(frame: Frame, search: Callable[[Frame], _Pass], traced: bool) -> tuple[Frame, _Pass]:
    """Search again and again, moving out each wall that the optimum comes near."""

    def attempt(carry: tuple[Frame, Any, Any, Any]) -> tuple[Frame, _Pass, Array, Any]:
        frame = widened(carry[0], carry[2])
        done = search(frame)
        return frame, done, _crowded(done), carry[3] + 1

    blank: Any = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, frame)) if traced else None
    go_on = lambda carry: (carry[3] == 0) | (carry[2].any() & (carry[3] < _MOST_BOXES))
    first: Any = frame, blank, np.zeros(frame.sides.shape, bool), 0
    return repeat(go_on, attempt, first, traced)[:2]


class _Extrapolated(NamedTuple):
    eta: Array
    divergence: Array
    achieved: Array
    error: Array
    status: Status
    policy: GridPolicy
    shifts: Array


@compiled
def _finish(
    task: _Task,
    frame: Frame,
    status: Status,
    coarse: _Pass,
    fine: _Pass,
    given: Array | None,
    tolerance: float,
    traced: bool,
) -> _Extrapolated:
    tables, offset, running = task.tables, task.offset, task.running
    bounds = newton.shifted(task.bounds, -fine.found.shift)
    eta, mean = fine.found.eta if given is None else given, fine.found.at.mean
    if traced and eta.size:
        mean_at = lambda eta: -jax.grad(lambda eta: sweep(tables, running, eta)[0])(eta)
        eta = newton.differentiable(fine.found, mean_at, bounds) if given is None else eta
        mean = mean_at(eta)
    value, (table, log_scale) = sweep(tables, running, eta)
    divergence = newton.divergence_at(value, eta, mean, bounds, given is None)

    # Halving both steps quarters the error, so a third of the change remains (Richardson).
    correction = (fine.divergence - coarse.divergence) / 3
    nudge = jnp.where(fine.found.eta * coarse.found.eta > 0, (fine.found.eta - coarse.found.eta) / 3, 0)
    if given is None:
        targets = bounds.binding(eta)
        divergence -= jnp.sum(nudge * (targets - detached(targets)))
    else:
        mean += (fine.found.at.mean - coarse.found.at.mean) / 3
    error = jnp.abs(correction) + nudge @ fine.found.at.covariance @ nudge / 2
    poor = ~(error <= tolerance * jnp.maximum(1, jnp.abs(divergence))) | (jnp.max(fine.walls) > 1e-3)
    status = status.then(task.status).flag("inaccurate", (fine.floored > 1e-5) & ~fine.found.status.has("infeasible"))
    # Grids that disagree on whether there is an answer are too coarse to judge it.
    status = status.flag("inaccurate", coarse.found.status.ok != fine.found.status.ok)
    # The fine search began where the coarse one ran off to, and there all rows look dependent.
    ran_off = coarse.found.status.has("infeasible") & fine.found.status.has("nearly_dependent")
    status = status.flag("infeasible", ran_off, coarse.found.status.culprits)
    # One belief whose target is within its range is feasible; it is the grid that cannot follow it.
    lone = (jnp.sum(fine.found.status.culprits) == 1) & jnp.any(fine.found.status.culprits & fine.found.free)
    status = (
        status.flag("inaccurate", fine.found.status.has("infeasible") & lone)
        .then(fine.found.status)
        .flag("inaccurate", poor)
    )
    policy = GridPolicy(eta, frame, tables.remaining, table, log_scale)
    return _Extrapolated(
        eta + nudge,
        divergence + correction,
        mean + offset,
        error,
        status,
        policy,
        jnp.where(status.ok, fine.found.shift, coarse.found.shift),
    )


def _solve(problem: Problem, request: Request, size: Size, max_steps: int, tolerance: float) -> Solution:
    fixed = detached if request.traced else lambda tree: tree
    count, frozen = constraints.count(problem), fixed(problem)
    solving = request.eta is None and count > 0
    first = jnp.asarray(np.zeros(count, problem.x0.dtype)) if request.eta is None else fixed(request.eta)
    frame, status = find_frame(frozen, max(2 * size.steps * size.parts, 128))
    search = lambda frame: _search(_prepare(frozen, frame, size.halved(), solving), first, solving, None, max_steps)
    frame, coarse = _fit_box(frame, search, request.traced)
    task = _prepare(problem, frame, size, solving)
    curvature = None if request.traced else coarse.found.at.covariance
    fine = _search(fixed(task), coarse.found.eta, solving, curvature, max_steps)
    done = _finish(task, frame, status, coarse, fine, request.eta, tolerance, request.traced)
    inner = Internals(done.status, done.policy, fine.found.at.covariance, done.shifts)
    return Solution(problem, done.eta, done.divergence, done.achieved, done.error, "FiniteDifference", None, inner)


class FiniteDifference(AbstractSolver):
    """The solution of the partial differential equation for omega, in one or two dimensions.

    It is second order in space and time, with indicators too. It finds its own box, solves on a grid and on
    one half as fine, and extrapolates `eta` and `divergence` from the two.

    Args:
        num_points: Cells along each axis. By default 96 in two dimensions; in one, 384, or 2,048 if a
            belief at a date jumps.
        num_steps: Time steps between dates. By default 64 in two dimensions and 128 in one. If both sizes
            are left out they rise while the error is too large.
        tolerance: The largest estimated error in the divergence before extrapolating, relative once the
            divergence exceeds 1.
        max_steps: The most Newton steps for eta.
    """

    num_points: int | None = eqx.field(static=True, default=None)
    num_steps: int | None = eqx.field(static=True, default=None)
    tolerance: float = eqx.field(static=True, default=1e-2)
    max_steps: int = eqx.field(static=True, default=40)
    _level: int = eqx.field(static=True, default=0, repr=False)

    def __check_init__(self) -> None:
        as_count(32 if self.num_points is None else self.num_points, "num_points", 32)
        as_count(4 if self.num_steps is None else self.num_steps, "num_steps", 4)
        as_count(self.max_steps, "max_steps")
        require(self.tolerance, lambda value: value > 0, "`tolerance` must be positive.")

    def _refusal(self, problem: Problem) -> str | None:
        if problem.x0.size > 2:
            return f"FiniteDifference takes one or two dimensions, not {problem.x0.size}. Use LearnDrift or LearnValue."
        return None

    def _size(self, problem: Problem) -> Size:
        d, traits, room = problem.x0.size, constraints.traits(problem), room_for_breaks(problem)
        finer = (4 if d == 1 else 2) ** self._level
        steps = 2 * ((self.num_steps or 128 // d * finer) // 2)
        # A finer grid also cuts the steps between breaks, unless those are short already.
        parts = 2 * max(1, min(steps * d // 128, steps // (2 * room))) if room else 2
        default = 96 if d == 2 else 2048 if (traits.sharp or traits.rough) and room <= 1024 else 384
        return Size(2 * ((self.num_points or default * finer) // 2), steps // parts, parts)

    def _solve(self, problem: Problem, request: Request) -> Solution:
        size, d = self._size(problem), problem.x0.size
        levels = (size.steps + room_for_breaks(problem)) * size.parts * (len(constraints.early_dates(problem)) + 1)
        floats = float(size.points) ** d * levels * (24 + (12 if request.traced else 3) * constraints.count(problem))
        require_memory(
            floats, f"A grid of {size.points}^{d} cells and {levels} steps", "Lower `num_points`, or use LearnDrift."
        )
        return _solve(problem, request, size, self.max_steps, self.tolerance)

    def _refined(self, problem: Problem) -> "FiniteDifference | None":
        free = self.num_points is None and self.num_steps is None
        return replace(self, _level=self._level + 1) if free and self._level < 3 - problem.x0.size else None
