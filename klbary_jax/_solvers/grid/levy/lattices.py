"""A problem on its lattice: the kernels between its dates, and its beliefs at them.

The points move with the drift. At each date a *window* of them holds the law, and beyond it omega is taken as flat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._base import compiled_to_repeat, detached
from ...._system import Rows
from . import bounds, tuning
from .atoms import is_on_lattice
from .barriers import Passage, barrier_of, passage, passed_shares
from .increments import Increments, Marks
from .kernels import Channels, Measure, kernel, on_lattice, small_drift
from .layout import Form, Layout
from .readings import Reader, Readings, read_lattice

_STEEPEST_TILT = 2.0  # nats in one cell


class Lattice(NamedTuple):
    """All that a search for eta needs. It holds none of the user's functions, so problems share its compiled code."""

    kernels: Channels  # over each segment
    shifts: Int[Array, " segments"]  # from a point and a kernel's entry to the point that they lead to: see `stepped`
    readings: Readings
    varsigma: Float[Array, ""]  # over the horizon
    offsets: Float[Array, "segments points"]  # of each date's points from the path that never jumps


class Steps(NamedTuple):
    """What the kernels from each step's start to its date are made of."""

    spacing: Float[Array, ""]
    origin: Int[Array, ""]  # the index of a jump of zero in the measures
    measures: Measure
    variances: Float[Array, "segments steps"]  # in squared cells
    cumulants: bounds.Cumulants
    middles: Float[Array, "segments steps"]  # of the state's own law at the step's start, less the drift
    firsts: Int[Array, " segments"]  # the first point of each date's window
    passage: Passage | None = None  # towards a barrier


def _first_point(middle: Array, points: int) -> Array:
    return jnp.round(detached(middle)).astype(int) - points // 2


def kernel_of(
    parts: tuple[Measure, Array, bounds.Cumulants], steps: Steps, layout: Layout, form: Form, floor: Array
) -> tuple[Channels, Array]:
    """The kernel over some steps, in a window of its own, and that window's first point."""
    measure, variance, own = parts
    ladder = layout.pool.ladder
    spacing = detached(steps.spacing)
    middle = jnp.mean(bounds.ends(own.values, ladder, layout.nats)) / spacing
    first = _first_point(middle - small_drift(measure), form.points)
    tilts = jnp.clip(spacing * bounds.spread_tilts(own, ladder, layout.nats), -_STEEPEST_TILT, _STEEPEST_TILT)
    return kernel(measure, variance, steps.origin, first, tilts, floor, form.has_atoms), first


def _following_atoms(increments: Increments, spacing: Array) -> Array:
    """The spacing again, with the derivative that keeps the atoms on its points as they grow."""

    def growth(marks: Marks) -> Array:
        fixed = detached(marks)
        weights = jnp.where(is_on_lattice(fixed, spacing), fixed.chances, 0)
        return jnp.stack(
            [jnp.sum(weights), weights @ ((marks.lows - fixed.lows) / jnp.where(weights > 0, fixed.lows, 1))]
        )

    count, total = jnp.sum(increments.summed(growth), axis=(0, 1))
    return spacing * (1 + total / detached(jnp.where(count > 0, count, 1)))


def _by_passage(both: Readings, passed: Float[Array, " points"]) -> Readings:
    """The readings short of a barrier and past it, as the first and the second half of each cell's pieces."""
    return Readings(
        shares=jnp.concatenate([both.shares[0] * (1 - passed), both.shares[1] * passed], axis=1),
        pieces=jnp.concatenate(list(both.pieces), axis=1),
        points=both.points[0],
        broken=jnp.any(both.broken, axis=0),
    )


@compiled_to_repeat
def tabulate(
    increments: Increments, rows: Rows, layout: Layout, form: Form, coarse: Array | np.ndarray
) -> tuple[Lattice, Steps]:
    """If `coarse`, cells, windows and clips are all twice as large, and the least sure masses are left out."""
    points = form.points
    stride = jnp.where(coarse & ~layout.is_exact, 2, 1)
    spacing = stride * layout.spacing
    clips = jnp.ceil(layout.clips / layout.spacing).astype(int)
    cumulants = bounds.cumulants(layout.pool, detached(increments.variances), clips * spacing)
    ladder = layout.pool.ladder
    if form.has_atoms:
        spacing = _following_atoms(increments, spacing)

    def to_date(values: Array) -> Array:
        return jnp.cumsum(values, axis=1)

    def middles(values: Array) -> Array:
        return jnp.mean(bounds.ends(values, ladder, layout.nats), axis=-1)

    measures = increments.summed(lambda marks: on_lattice(marks, spacing, clips, points, form.has_atoms))
    steps = Steps(
        spacing=spacing,
        origin=clips[0],
        measures=jax.tree.map(to_date, measures),
        variances=to_date(increments.variances) / spacing**2,
        cumulants=jax.tree.map(to_date, cumulants),
        middles=middles(bounds.up_to_nodes(cumulants.values)[:, 1:]),
        firsts=jnp.zeros(len(increments.drifts), int),
    )
    floor = tuning.NOISE_FLOOR * jnp.where(coarse, tuning.HIGHER_FLOOR, 1)
    whole = jax.tree.map(lambda each: each[:, -1], (steps.measures, steps.variances, steps.cumulants))
    kernels, starts = jax.vmap(lambda own: kernel_of(own, steps, layout, form, floor))(whole)
    moved = jnp.cumsum(small_drift(whole[0]))
    firsts = _first_point(middles(bounds.up_to_dates(cumulants.values)) / spacing - moved, points).at[0].set(starts[0])
    offsets = spacing * (firsts[:, None] + jnp.arange(points) + moved[:, None])
    steps = steps._replace(firsts=firsts)

    def read_with(memory: Array) -> Readings:
        def read(segment: Array, still: Array, offsets: Array) -> Readings:
            return read_lattice(Reader(rows, segment, form.logarithmic, memory), still, offsets, spacing, layout.barred)

        return jax.vmap(read)(jnp.arange(len(offsets)), bounds.up_to_dates(increments.drifts), offsets)

    if form.barrier:
        barrier = barrier_of(rows, form.barrier)
        distance = (barrier.level - rows.x0[0]) / spacing
        measure = jax.tree.map(lambda each: each[0], whole[0])
        drift = jnp.sum(increments.drifts) / spacing
        way = passage(measure, steps.origin, distance, drift, firsts[0], increments.stride)
        readings = _by_passage(jax.vmap(read_with)(barrier.records[:, None]), passed_shares(way, form.barrier))
        steps = steps._replace(passage=way)
    else:
        readings = read_with(rows.x0[1:])
    shifts = jnp.append(0, firsts[:-1]) + starts - firsts
    return Lattice(kernels, shifts, readings, jnp.sum(increments.varsigma), offsets), steps
