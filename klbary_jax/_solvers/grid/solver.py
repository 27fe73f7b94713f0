"""The Feynman-Kac equation for omega in one or two dimensions, by finite differences on two grids.

`fitting` finds a `domain`, `tables` fills it with coefficients, `stepping` solves backwards for a given eta, and
`search` finds eta. `records` explains barriers and drawdowns. `levy` is a shorter route, for jumps that do not read the
state.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base import Status, as_count, compiled, detached, floats_that_fit, replace, require, require_memory
from ..._dual import DualSolution, newton
from ..._simulation import grading_power, time_constants
from ..._system import Answer, Figures, System
from ..base import AbstractSolver, Request
from . import jumps, levy, tuning
from .domain import Domain
from .fitting import fit_domain, may_be_carried, on_axes, reach_of, tied_to_walls
from .policy import AtomPolicy, GridPolicy, HeldPolicy, RecordPolicy
from .ranges import proves_infeasible
from .records import classes, has_peaks, is_monotone, needs, takes
from .search import Task, find_on_grid, prepare, widen_to_fit
from .spikes import at_edges
from .stepping import sweep
from .tables import Size, Tables, time_nodes


def _judge(task: Task, status: Status, coarse: DualSolution, fine: DualSolution, unproved: Array) -> Status:
    """Tell the grid's failures ("inaccurate") from the problem's ("infeasible").

    `unproved` means that a Farkas certificate of infeasibility was sought, and not found.
    """
    first, second = coarse.status, fine.status
    status = status.flag("inaccurate", (fine.extras.floored > tuning.MOST_FLOORED) & ~second.has("infeasible"))
    # Grids that disagree on whether there is an answer are too coarse to judge it.
    status = status.flag("inaccurate", first.ok != second.ok)
    # The fine search began where the coarse one ran off to, and there all rows look dependent or constant.
    ran_off = first.has("infeasible") & second.has("infeasible", "nearly_dependent")
    searched = ran_off & jnp.any(first.culprits & (task.ranges > 0)) & ~jnp.any(coarse.shift != 0)
    # One belief whose target is within its range is feasible. Several need a proof, where the tables can give one.
    unproved = (jnp.sum(first.culprits) == 1) | unproved
    status = status.flag("inaccurate", searched & unproved, first.culprits).flag("infeasible", ran_off, first.culprits)
    status = status.flag("inaccurate", second.has("infeasible")).then(second)
    return status.flag("inaccurate", jnp.max(fine.extras.sides) > tuning.MOST_AT_SIDES)


def _blurred_atoms(tables: Tables, running: tuple[bool, ...], eta: Array, domain: Domain) -> Array | float:
    """The error from atoms of a scalar state's law that lie beside an edge, and on no site."""
    if tables.origin.size > 1 or tables.offsets is None:
        return 0.0

    def moved_by(cells: Array) -> Array:
        indices = jnp.clip(jnp.arange(tables.pieces.shape[-1]) + cells, 0, tables.pieces.shape[-1] - 1)
        moved = {name: getattr(tables, name)[..., indices] for name in ("pieces", "offsets", "dated")}
        return sweep(tables._replace(**moved), running, eta)[0]

    spike = at_edges(moved_by).spike
    return spike if domain.sites is None else jnp.where(domain.sites.spacing > 0, 0, spike)


class _Options(NamedTuple):
    tolerance: float
    chosen: bool  # whether the user chose the grid
    traced: bool


@compiled
def _finish(
    task: Task,
    domains: tuple[Domain, Domain],
    status: Status,
    coarse: DualSolution,
    fine: DualSolution,
    proved: Array,
    given: Array | None,
    options: _Options,
) -> Answer:
    """Extrapolate from the two grids, and keep the fine one's omega. `domains` are the pilot's and the last."""
    tables, running, domain = task.tables, task.running, domains[1]
    bounds = task.terms.centred.shifted(-fine.shift)
    eta, mean = fine.eta if given is None else given, fine.at.mean
    if options.traced and eta.size:
        mean_at = lambda eta: -jax.grad(lambda eta: sweep(tables, running, eta)[0])(eta)
        eta = newton.implicit_eta(fine, mean_at, bounds) if given is None else eta
        mean = mean_at(eta)
    value, (table, log_scale, logs) = fine.extras.swept or sweep(tables, running, eta)
    divergence = newton.divergence_at(value, eta, mean, bounds, given is None)
    targets = detached(task.terms.centred)
    on_grid = lambda each: newton.divergence_at(
        each.at.log_mean, each.eta, each.at.mean, targets.shifted(-each.shift), given is None
    )

    # Halving both steps quarters the error, so a third of the change remains (Richardson).
    correction = ((finest := on_grid(fine)) - on_grid(coarse)) / 3
    eta_correction, covariance = (
        jnp.where(fine.eta * coarse.eta > 0, (fine.eta - coarse.eta) / 3, 0),
        fine.at.covariance,
    )
    if given is not None:
        mean += (fine.at.mean - coarse.at.mean) / 3
    elif options.traced:
        divergence -= jnp.sum(eta_correction * (bounds.binding(eta) - detached(bounds.binding(eta))))
    error = jnp.abs(correction) + eta_correction @ covariance @ eta_correction / 2
    # Upwinding is of first order, and where it swamps the noise two grids may agree on a wrong answer.
    tilt, blur = jnp.sqrt(jnp.abs(fine.eta @ covariance @ fine.eta)), fine.extras.blur
    error += blur * (jnp.minimum(tilt, jnp.sqrt(2 * jnp.abs(finest))) + blur)
    if (sites := domain.sites) is not None:
        # Neither grid can tell on which side of an edge a site lies, if the sites outnumber the cells.
        error += tilt * tuning.SITE_ERROR * (sites.found - sites.spacing) / jnp.ptp(domain.corners)
    if tables.jumps is not None:
        error += tables.jumps.missed * (tilt + tables.jumps.missed)
        error += _blurred_atoms(*detached((tables, running, fine.eta, domain)))
    scale = jnp.maximum(1, jnp.abs(divergence))
    scale = (
        scale if options.chosen else jnp.clip(tuning.WORST_SHARE * jnp.abs(divergence), 1 / tuning.WORST_SHARE, scale)
    )
    status = _judge(task, status.then(task.status), coarse, fine, ~proved)
    status = status.flag("inaccurate", ~(error <= options.tolerance * scale))
    if (atom := tables.jumps and tables.jumps.atom) is not None:
        reach = tuning.ATOM_REACH * jnp.ptp(atom.states) + 4 * jnp.finfo(eta.dtype).eps * jnp.max(jnp.abs(atom.states))
        own = atom.states, logs, jnp.where(atom.exists, reach, -1)
        policy = AtomPolicy(eta, domain, tables.remaining, table, log_scale, *own)  # pyright: ignore[reportArgumentType]
    elif (records := tables.records) is None:
        policy = (GridPolicy if tables.merges is None else HeldPolicy)(eta, domain, tables.remaining, table, log_scale)
    else:
        peaks = (None,) * 3 if records.peaks is None else records.peaks[2:]
        policy = RecordPolicy(eta, domain, tables.remaining, table, log_scale, records.levels, *peaks)
    figures = Figures(
        eta + eta_correction, divergence + correction, mean + task.terms.offsets, error, covariance, status
    )
    return Answer(figures, policy, jnp.where(status.ok, fine.shift, coarse.shift), reach=reach_of(*detached(domains)))


def _solve(system: System, request: Request, size: Size, max_steps: int, options: _Options) -> Answer:
    """Fit a domain, widen it on the coarse grid until it holds the optimum, and then solve on the fine one."""
    frozen, traced, rows = detached(system), options.traced, system.rows
    solving = request.eta is None and rows.count > 0
    first: Any = np.zeros(rows.count, system.x0.dtype) if request.eta is None else detached(request.eta)
    fitted, status = fit_domain(frozen.dynamics, max(2 * size.steps * size.parts, tuning.LEAST_PILOT_STEPS))
    start, remaining = fitted, time_nodes(system.timeline, size.steps, size.parts, grading_power(system))
    if size.wide and request.coarser is not None and isinstance(request.coarser.policy, GridPolicy):
        start = detached(request.coarser.policy.domain)

    def search(domain: Domain) -> DualSolution:
        return find_on_grid(
            prepare(frozen, domain, detached(remaining), size, True, solving), first, solving, None, max_steps
        )

    domain, coarse = widen_to_fit(start, search, traced, size)
    domain = tied_to_walls(domain, system.dynamics) if traced else domain
    task = prepare(system, domain, remaining, size, False, solving)
    curvature = None if traced or size.wide or not solving else coarse.at.covariance
    fine = find_on_grid(detached(task), coarse.eta, solving, curvature, max_steps, not traced)
    # Where some direction has no noise a path cannot be in every cell, so the tables prove nothing either way.
    proved: Any = np.asarray(True)
    if solving and not system.lacks_noise and (traced or coarse.status.is_known("infeasible")):
        proved = proves_infeasible(*detached((task.tables, task.running, task.terms.centred, coarse.eta)))
    return _finish(task, (fitted, domain), status, coarse, fine, proved, request.eta, options)


def _axes(system: System) -> int:
    """The dimensions that set the grid's size: 1 or 2. A path statistic counts as a second dimension."""
    return min(system.x0.size, 2)


def _usual_size(system: System) -> tuple[int, int, int]:
    """The cells, the steps between dates, and an extreme's levels."""
    d, steps = system.x0.size, tuning.STEPS // _axes(system)
    if system.jumps and system.memory.d == 1 and (d == 1 or system.memory.has_extremes):
        return tuning.JUMP_POINTS, tuning.STEPS, tuning.RECORD_FILL[needs(system).smooth] if d > 1 else 0
    if system.memory.has_extremes:
        smooth = needs(system).smooth
        if not has_peaks(system.memory):
            return tuning.RECORD_POINTS[smooth], tuning.STEPS, tuning.RECORD_FILL[smooth]
        many = smooth or classes(system, 0) > tuning.FEW_CLASSES
        return tuning.DRAWDOWN_POINTS[many], tuning.DRAWDOWN_STEPS, tuning.DRAWDOWN_FILL[smooth]
    if system.memory.held:
        return tuning.HELD_POINTS, steps, 0
    if may_be_carried(system):
        # Splitting the axes loses the variance that one takes from the other's mean reversion.
        wanted = min(tuning.STEPS_PER_TIME_CONSTANT * time_constants(system), tuning.MOST_REVERTING_STEPS)
        steps *= 2 ** math.ceil(math.log2(max(wanted / steps, 1)))
    edges = (
        system.rows.traits.edges_at_dates or system.traits.discontinuous
    ) and system.timeline.room <= tuning.MOST_BREAKS_WITH_EDGES
    return tuning.POINTS_2D if d == 2 else tuning.POINTS_WITH_EDGES if edges else tuning.POINTS, steps, 0


def _footprint(system: System, size: Size, traced: bool) -> tuple[float, str]:
    """About how many floats a solve holds, and what they are."""
    d = system.x0.size - system.memory.has_extremes
    levels = (size.steps + system.timeline.room) * size.parts * system.timeline.segments
    each = tuning.CELL_FLOATS + (tuning.TRACED_ROW_FLOATS if traced else tuning.ROW_FLOATS) * system.rows.count
    if system.memory.has_extremes:
        each = classes(system, size.fill) * tuning.CELL_FLOATS / tuning.CELLS_PER_PEAK ** (2 * d - 2)
    kernels = len(system.jumps) * (1.0 + jumps.count_kernels(system)) * size.points**2 if system.jumps else 0
    return float(size.points) ** d * levels * each + kernels, f"A grid of {size.points}^{d} cells and {levels} steps"


class FiniteDifference(AbstractSolver):
    """The solution of the partial differential equation for omega, in one or two dimensions.

    It is second order in space and time, with indicators too. It finds its own box, solves on a grid and on
    one half as fine, and extrapolates `eta` and `divergence` from the two. It takes one path statistic of a
    one-dimensional state.

    If a scalar state jumps, and no coefficient reads it or its logarithm, its law between two dates comes at once from
    a Fourier transform. That takes any number of jumps, heavy tails and atoms.

    Args:
        num_points: Cells along each axis. By default 96 in two dimensions; in one, 384, or 2,048 if a
            belief at a date, a drift or the volatility is discontinuous. With a minimum, a maximum or a scalar
            state's `jumps`, 1,024; with a drawdown, 192 to 384; with an `At`, 192. For a Fourier transform 2,048,
            and else the next power of two.
        num_steps: Time steps between dates. By default 128 in one dimension, or 160 if a belief at a date is
            discontinuous; 128 with a minimum or a maximum. In two, or with another statistic, 64, or more for a bounded
            or degenerate state that reverts fast. If both sizes are left out they rise while the error is too large.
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

    def _refusal(self, system: System) -> str | None:
        if system.memory.size and not takes(system.memory):
            return (
                "FiniteDifference takes one path statistic, of a one-dimensional state. Use LearnDrift or LearnValue."
            )
        if not is_monotone(system):
            return (
                "FiniteDifference takes a Drawdown or an At of a monotone function only. Use LearnDrift or LearnValue."
            )
        if system.memory.d > 2:
            return f"FiniteDifference takes one or two dimensions, not {system.memory.d}. Use LearnDrift or LearnValue."
        return jumps.refusal(system) if system.jumps else None

    def _size(self, system: System, refinements: int) -> Size:
        d, room = _axes(system), system.timeline.room
        finer = (tuning.JUMP_REFINEMENT if system.jumps else tuning.REFINEMENT[d]) ** refinements
        points, usual, fill = _usual_size(system)
        least = tuning.LEAST_STEPS_WITH_EDGES if system.x0.size == 1 and system.rows.traits.edges_at_dates else 0
        steps = 2 * ((self.num_steps or max(usual * finer, least)) // 2)
        # A finer grid also cuts the steps between breaks, unless those are short already.
        parts = 2 * max(1, min(steps * d // tuning.STEPS, steps // (2 * room))) if room else 2
        cells = self.num_points or min(points * finer, tuning.MOST_POINTS)
        return Size(
            2 * (cells // 2),
            steps // parts,
            parts,
            2 * round(fill / 2 * (cells / points) ** (d / 2)),
            d == 1 and refinements > 0,
            self._chosen,
        )

    @property
    def _chosen(self) -> bool:
        return self.num_points is not None or self.num_steps is not None

    def _solve(self, system: System, request: Request) -> Answer:
        independent = levy.as_independent(system)
        if independent is None:
            return self._solve_by_steps(system, request)
        options = levy.Options(self.num_points, self.num_steps, self.tolerance, self.max_steps)
        answer = levy.solve(independent, request, options)
        # No jump may be clipped under a belief that grows without bound, and only stretched cells hold a heavy tail.
        if system.rows.traits.growth and not request.traced and answer.status.is_known("inaccurate", "not_converged"):
            return self._solve_by_steps(system, request)
        return answer

    def _solve_by_steps(self, system: System, request: Request) -> Answer:
        size = self._size(system, self._refinements)
        floats, what = _footprint(system, size, request.traced)
        require_memory(floats, what, "Lower `num_points`, or use LearnDrift.")
        return _solve(system, request, size, self.max_steps, _Options(self.tolerance, self._chosen, request.traced))

    def _refined(self, system: System) -> "FiniteDifference | None":
        # An extreme with few levels costs no more than a plain axis, and is refined as far.
        most = tuning.MOST_REFINEMENTS[_axes(system)] + 2 * system.memory.has_extremes
        most = 1 if system.jumps else most
        if self._chosen or self._refinements >= most or levy.as_independent(system) is not None:
            return None
        finer = replace(self, _refinements=self._refinements + 1)
        size = self._size(system, self._refinements + 1)
        steps = (size.steps + system.timeline.room) * size.parts * system.timeline.segments
        if system.jumps and not jumps.is_worth_refining(on_axes(system), size.points, steps):
            return None
        floats = _footprint(system, size, False)[0]
        return finer if floats <= min(tuning.MOST_FLOATS, floats_that_fit()) else None
