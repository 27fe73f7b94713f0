"""An affine problem as numbers: the model's coefficients, its kernels from date to date, and the beliefs' expansions.

Where no function reads the time, each segment is one *cell* with constant coefficients, and its kernel is exact.
Otherwise the segments are cut into cells, which hold the coefficients at two Gauss points for the Magnus rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import Status, compiled, detached, require_memory
from ..._gaussian import (
    Chart,
    Coefficients,
    Composition,
    Kernel,
    LinearModel,
    QuadraticForm,
    cell_borders,
    composed,
    composed_if_finite,
    constant_kernels,
    depends_on_time,
    expanded,
    fitted_chart,
    gauss_points,
    in_halves,
    kernels_to_ends,
    time_constants_in,
)
from ..._system import Rows, System, Timeline
from . import tuning


class Resolution(NamedTuple):
    """How coefficients that change with time are followed."""

    even: int  # cells over the horizon, which the dates and the breakpoints cut further
    parts: int  # into which each of those is then cut. It is even, so that half as many can measure the error


class Cells(NamedTuple):
    """In order of time."""

    remaining: Float[Array, " cells"]  # from each one's end to its segment's date
    lengths: Float[Array, " cells"]
    segments: Int[Array, " cells"]
    coefficients: Coefficients  # with axes over the cells and their points

    @property
    def points(self) -> int:
        return self.coefficients.offset.shape[1]

    def on_pieces(self, at_points: Any) -> Any:
        """The constant coefficients of the *pieces*, which are the cells or their halves."""
        return in_halves(at_points) if self.points == 2 else jax.tree.map(lambda part: part[:, 0], at_points)

    @property
    def piece_lengths(self) -> Float[Array, " pieces"]:
        return jnp.repeat(self.lengths / self.points, self.points)


class Kernels(NamedTuple):
    """They hold the running costs, and are in x - x0."""

    segments: Kernel
    onward: Kernel | None  # from each cell's end to its segment's date, unless the cells are the segments
    time_constants: Float[Array, ""]  # the most in one piece


class Expansion(NamedTuple):
    """The dated rows, each in its date's chart. The running ones are zero here."""

    charts: Chart
    rows: QuadraticForm
    centres: Float[Array, " beliefs"]  # what each row is measured from: its value at its chart's origin


class Tables(NamedTuple):
    x0: Float[Array, " d"]
    dates: Float[Array, " segments"]
    cells: Cells  # their cost is the experts' disagreement
    kernels: Kernels  # of the barycentre
    due: Int[Array, " beliefs"]  # the segment that each row ends with
    dated: Expansion
    running_rows: Int[Array, " running"]
    running: QuadraticForm | None  # their integrands, with axes over the cells, their points and those rows

    @property
    def is_timed(self) -> bool:
        return self.cells.points > 1

    @property
    def has_running_squares(self) -> bool:
        return self.running is not None and self.running.hessian is not None

    @property
    def is_curved(self) -> bool:
        return self.has_running_squares or self.dated.rows.hessian is not None

    @property
    def composition(self) -> Composition:
        """The experts' disagreement is convex, but a running belief's cost need not be."""
        return composed_if_finite if self.has_running_squares else composed

    def cells_at(self, eta: Float[Array, " beliefs"]) -> Cells:
        """With the running beliefs in their cost."""
        if self.running is None:
            return self.cells
        coefficients = self.cells.coefficients
        cost = jax.tree.map(lambda part: jnp.tensordot(eta[self.running_rows], part, (0, 2)), self.running)
        return self.cells._replace(coefficients=coefficients._replace(cost=cost.plus(coefficients.cost)))

    def kernels_at(self, eta: Float[Array, " beliefs"]) -> Kernels:
        if self.running is None:
            return self.kernels
        return _integrated(self.cells_at(eta), self.dates.size, self.composition)

    def costs_at(self, eta: Float[Array, " beliefs"]) -> QuadraticForm:
        """eta . Y at each date."""

        def by_date(part: Array) -> Array:
            return jax.ops.segment_sum((eta * part.T).T, self.due, self.dates.size)

        return jax.tree.map(by_date, self.dated.rows)


def _integrated(cells: Cells, segments: int, compose: Composition) -> Kernels:
    coefficients = cells.on_pieces(cells.coefficients)
    time_constants = time_constants_in(coefficients, cells.piece_lengths, whole=cells.points == 1)
    pieces = constant_kernels(coefficients, cells.piece_lengths, time_constants, compose)
    if cells.points == 1:
        return Kernels(pieces, None, time_constants)
    from_starts = jax.tree.map(lambda part: part[::2], kernels_to_ends(pieces, jnp.repeat(cells.segments, 2), compose))
    first_cells = jnp.searchsorted(cells.segments, jnp.arange(segments))
    is_last = jnp.diff(cells.segments, append=-1) != 0
    return Kernels(
        segments=jax.tree.map(lambda part: part[first_cells], from_starts),
        onward=jax.tree.map(lambda part: jnp.where(is_last, 0, jnp.roll(part, -1, axis=0).T).T, from_starts),
        time_constants=time_constants,
    )


def _borders(timeline: Timeline, resolution: Resolution, is_coarse: Bool[np.ndarray, ""]) -> tuple[Array, Array]:
    """The cells' borders and segments. If `is_coarse`, every other cell is twice as long, and the rest are empty."""
    borders, segments = cell_borders(timeline, timeline.borders, resolution.even)
    places = np.arange(resolution.parts)
    shares = (jnp.where(is_coarse, places - places % 2, places) / resolution.parts).astype(borders.dtype)
    starts = borders[:-1, None] + jnp.diff(borders)[:, None] * shares
    return jnp.append(starts, borders[-1]), jnp.repeat(segments, resolution.parts)


def _is_curved(rows: Rows, running: bool) -> bool:
    degrees = rows.without(()).traits.degrees
    return any(
        degrees[j] > 1 for j, belief in enumerate(rows.beliefs) if belief.running == running and j not in rows.silent
    )


def require_room(system: System, resolution: Resolution, left_out: tuple[int, ...]) -> None:
    """Refuse tables that would not fit in memory."""
    pieces = system.timeline.segments
    if depends_on_time(system.dynamics, system.rows):
        borders = jax.eval_shape(lambda timeline: _borders(timeline, resolution, np.asarray(False))[0], system.timeline)
        pieces = 2 * borders.size
    rows = system.rows.without(left_out)
    matrices = tuning.MATRICES + sum(rows.layout.running) * _is_curved(rows, running=True)
    require_memory(pieces * matrices * system.x0.size**2, "Riccati's tables", "Lower `num_steps`, or use LearnDrift.")


@compiled
def tabulate(
    system: System, resolution: Resolution, is_coarse: Bool[np.ndarray, ""], left_out: tuple[int, ...] = ()
) -> Tables:
    """Each function's Taylor expansion at x0, which is exact. The beliefs that are `left_out` get zeros."""
    require_room(system, resolution, left_out)
    timeline = system.timeline
    rows = system.rows.without(left_out)
    running_rows = np.flatnonzero(rows.layout.running).astype(np.int32)
    if depends_on_time(system.dynamics, system.rows):
        borders, segments = _borders(timeline, resolution, is_coarse)
        times = gauss_points(borders[:-1], jnp.diff(borders))
    else:
        borders = timeline.borders
        segments = jnp.arange(timeline.segments)
        times = (borders[:-1, None] + borders[1:, None]) / 2

    def integrands(t: Array, segment: Array) -> QuadraticForm | None:
        if not running_rows.size:
            return None
        t = timeline.within(t, segment)
        is_open = rows.is_open(segment).astype(t.dtype)
        return expanded(
            lambda x: rows.running_part(t, x, is_open)[running_rows], rows.x0, _is_curved(rows, running=True)
        )

    coefficients = jax.vmap(jax.vmap(LinearModel(system.dynamics, weighted=True).coefficients, (0, None)))(
        times, segments
    )
    cells = Cells(timeline.dates[segments] - borders[1:], jnp.diff(borders), segments, coefficients)
    dated = expanded(lambda x: rows.dated_part(None, x), system.x0, _is_curved(rows, running=False))
    return Tables(
        x0=system.x0,
        dates=timeline.dates,
        cells=cells,
        kernels=_integrated(cells, timeline.segments, composed),
        due=jnp.asarray(rows.layout.segment, np.int32),
        dated=Expansion(Chart(jnp.tile(system.x0, (timeline.segments, 1))), dated, rows.offsets),
        running_rows=jnp.asarray(running_rows),
        running=jax.vmap(jax.vmap(integrands, (0, None)))(times, segments),
    )


def tabulate_both(
    system: System, resolution: Resolution, left_out: tuple[int, ...] = ()
) -> tuple[Tables, Tables | None]:
    """The tables and, unless they are exact, those on cells twice as long. One program makes both."""
    tables = tabulate(system, resolution, np.asarray(False), left_out)
    return tables, tabulate(system, resolution, np.asarray(True), left_out) if tables.is_timed else None


@compiled
def recentred(rows: Rows, tables: Tables, eta: Float[Array, " beliefs"]) -> Expansion:
    """The dated rows, expanded again in the charts that suit these multipliers."""
    fixed, eta = detached((tables, eta))
    variances = jnp.sum(jnp.diagonal(fixed.kernels.segments.covariance, axis1=1, axis2=2), axis=0)
    spreads = jnp.where(variances > 0, jnp.sqrt(variances), 1)
    # One at a time, since a batched call to LAPACK can hang.
    charts = jax.lax.map(lambda cost: fitted_chart(fixed.x0, spreads, cost), fixed.costs_at(eta))

    def values(z: Array) -> Array:
        return rows.at_dates(jax.vmap(Chart.state, (0, None))(charts, z), centred=False)

    form = expanded(values, jnp.zeros_like(fixed.x0), curved=True)
    centres = detached(form.constant)
    is_running = np.asarray(rows.layout.running, bool)
    return Expansion(
        charts, form._replace(constant=form.constant - centres), jnp.where(is_running, rows.offsets, centres)
    )


def check_tables(tables: Tables) -> Status:
    """Flag the first cell in which one of the user's functions is not finite."""
    cells = tables.cells
    starts = jnp.maximum(tables.dates[cells.segments] - cells.remaining - cells.lengths, 0)

    def is_broken(*parts: Any) -> Bool[Array, " cells"]:
        numbers = [leaf.reshape(starts.size, -1) for leaf in jax.tree.leaves(parts)]
        return ~jnp.all(jnp.isfinite(jnp.hstack([starts[:, None], *numbers])), axis=1)

    offset, matrix, covariance, disagreement = cells.coefficients
    status = Status.fine(tables.due.size)
    for name, broken in (
        ("nonfinite_drift", is_broken(offset, matrix) & ~is_broken(covariance)),
        ("singular_diffusion", is_broken(covariance, disagreement)),
        ("nonfinite_belief", is_broken(tables.running)),
    ):
        status = status.flag(name, broken, time=jnp.min(jnp.where(broken, starts, jnp.inf)))
    broken = ~jnp.isfinite(tables.dated.rows.constant + jnp.sum(tables.dated.rows.linear, axis=1))
    return status.flag("nonfinite_belief", broken, broken)
