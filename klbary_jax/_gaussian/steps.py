"""The kernels of a Gaussian model over the steps of a time grid.

Where the coefficients change with time, the steps are cut into *cells* that end on every breakpoint. Each cell takes
the commutator-free Magnus rule of order four (Blanes and Moan), which is two intervals of constant coefficients. So it
is stable however fast the mean reversion is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._system import Timeline
from .kernels import Kernel, composed, constant_kernels, identity_kernel
from .linear_models import LinearModel

_FEWEST_CELLS = 128  # twice the steps on which a problem's coefficients are known to be cubics
_GAUSS_POINTS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_NEARER_WEIGHT = 0.5 + 3**0.5 / 3  # of the nearer Gauss point's coefficients, in each half of a cell


def cells_for(time_constants: float) -> int:
    """The even cells that a horizon of so many time constants needs: one of a few counts, with a cell for each."""
    cells = _FEWEST_CELLS
    while cells < time_constants:
        cells *= 4
    return cells


def _breakpoints(timeline: Timeline) -> Float[Array, " breaks"]:
    breaks = timeline.breaks
    if breaks is None:
        return jnp.zeros(0, timeline.horizon.dtype)
    if timeline.segments * breaks.room < breaks.switches.size + breaks.bursts.size:
        return jnp.ravel(breaks.by_segment(timeline.borders))
    return jnp.minimum(jnp.append(breaks.switches, breaks.bursts), timeline.horizon)


def _half_cell_kernels(model: LinearModel, borders: Float[Array, " cells+1"], segments: Int[Array, " cells"]) -> Kernel:
    """The kernels of both halves of each cell, in order of time."""
    lengths = jnp.diff(borders)
    points = borders[:-1, None] + lengths[:, None] * _GAUSS_POINTS.astype(lengths.dtype)
    at_points = jax.vmap(model.coefficients)(jnp.ravel(points), jnp.repeat(segments, 2))

    def blended(values: Array) -> Array:
        pairs = values.reshape(-1, 2, *values.shape[1:])
        return (pairs[:, ::-1] + _NEARER_WEIGHT * (pairs - pairs[:, ::-1])).reshape(values.shape)

    return constant_kernels(jax.tree.map(blended, at_points), jnp.repeat(lengths / 2, 2))


def _timed_kernels(model: LinearModel, ts: Float[Array, " steps+1"], segments: Array, cells: int) -> Kernel:
    timeline = model.dynamics.timeline
    even = timeline.horizon * (np.arange(1, cells) / cells).astype(ts.dtype)
    borders = jnp.sort(jnp.clip(jnp.concatenate([ts, even, _breakpoints(timeline)]), ts[0], ts[-1]))
    # The step in which each cell lies. A step of no length has no cells.
    owners = jnp.minimum(jnp.searchsorted(ts, borders[:-1], side="right") - 1, segments.size - 1)
    halves = _half_cell_kernels(model, borders, segments[owners])
    owners = jnp.repeat(owners, 2)
    begins_step = jnp.diff(owners, prepend=-1) > 0

    def extend(so_far: Kernel, entry: tuple[Kernel, Array]) -> tuple[Kernel, Kernel]:
        half, begins = entry
        longer = composed(jax.tree.map(lambda part: jnp.where(begins, 0, part), so_far), half)
        return longer, longer

    start = identity_kernel(jax.tree.map(lambda part: part[0], halves))
    running = jax.lax.scan(extend, start, (halves, begins_step))[1]
    last = jnp.searchsorted(owners, jnp.arange(segments.size), side="right") - 1
    has_cells = owners[last] == jnp.arange(segments.size)
    return jax.tree.map(lambda part: jnp.where(has_cells, part[last].T, 0).T, running)


def step_kernels(
    model: LinearModel,
    ts: Float[Array, " steps+1"],
    lengths: Float[Array, " steps"],
    segments: Int[Array, " steps"],
    cells: int = _FEWEST_CELLS,
) -> Kernel:
    """The stacked kernels of the steps between the times `ts`. Each step lies within one segment.

    They hold the model's running costs, and not its dated ones. `cells` comes from `cells_for`.
    """
    if model.is_timed:
        return _timed_kernels(model, ts, segments, cells)
    borders = model.dynamics.timeline.borders
    by_segment = jax.vmap(model.coefficients)((borders[:-1] + borders[1:]) / 2, jnp.arange(borders.size - 1))
    return constant_kernels(jax.tree.map(lambda part: part[segments], by_segment), lengths)
