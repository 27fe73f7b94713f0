"""The kernels of a Gaussian model over the steps of a time grid.

Where the coefficients change with time, the steps are cut into *cells* that end on every breakpoint. Each cell takes
the commutator-free Magnus rule of order four (Blanes and Moan), which is two intervals of constant coefficients. So it
is stable however fast the mean reversion is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._system import Timeline, nudge
from .kernels import Composition, Kernel, composed, constant_kernels, identity_kernel, time_constants_in
from .linear_models import LinearModel

_FEWEST_CELLS = 128  # twice the steps on which a problem's coefficients are known to be cubics
_HALVINGS = 12  # of the last cell
_GAUSS_POINTS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_NEARER_WEIGHT = 0.5 + 3**0.5 / 3  # of the nearer Gauss point's coefficients, in each half of a cell


def cells_for(time_constants: float) -> int:
    """The even cells that a horizon of so many time constants needs: one of a few counts, with a cell for each."""
    cells = _FEWEST_CELLS
    while cells < time_constants:
        cells *= 4
    return cells


def breakpoints(timeline: Timeline) -> Float[Array, " breaks"]:
    """Each time at which a coefficient may switch, in no order. Some are there twice, or are ends of segments."""
    breaks = timeline.breaks
    if breaks is None:
        return jnp.zeros(0, timeline.horizon.dtype)
    if timeline.segments * breaks.room < breaks.switches.size + breaks.bursts.size:
        return jnp.ravel(breaks.by_segment(timeline.borders))
    return jnp.minimum(jnp.append(breaks.switches, breaks.bursts), timeline.horizon)


def cell_borders(
    timeline: Timeline, ts: Float[Array, " steps+1"], cells: int
) -> tuple[Float[Array, " cells+1"], Int[Array, " cells"]]:
    """The times `ts` with the breakpoints and the ends of some even `cells`, and the step in which each cell lies.

    Every step has a cell, if only one of no length. The cells shrink towards the last time, where a fast mean reversion
    remembers only the latest coefficients.
    """
    even = timeline.horizon * (np.arange(1, cells) / cells).astype(ts.dtype)
    shrinking = ts[-1] - timeline.horizon * (0.5 ** np.arange(1, _HALVINGS + 1) / cells).astype(ts.dtype)
    chosen = jnp.append(even, shrinking)
    switches = breakpoints(timeline)
    if switches.size:
        # A cell within rounding of a switch might be read on the wrong side, which the derivative in its date shows.
        is_crowding = jnp.min(jnp.abs(chosen[:, None] - switches), axis=1) <= nudge(timeline.horizon)
        chosen = jnp.where(is_crowding, timeline.horizon, chosen)
    borders = jnp.append(ts, jnp.clip(jnp.append(chosen, switches), ts[0], ts[-1]))
    order = jnp.argsort(borders)
    return borders[order], jnp.minimum(jnp.cumsum(order[:-1] < ts.size) - 1, ts.size - 2)


def gauss_points(starts: Float[Array, "*cells"], lengths: Float[Array, "*cells"]) -> Float[Array, "*cells 2"]:
    """The two times in each cell at which the Magnus rule reads the coefficients."""
    return starts[..., None] + lengths[..., None] * _GAUSS_POINTS.astype(lengths.dtype)


def in_halves(at_points: Any) -> Any:
    """From coefficients with axes over cells and their Gauss points, to the constant ones of all the half cells."""

    def blended(pairs: Array) -> Array:
        return jax.lax.collapse(pairs[:, ::-1] + _NEARER_WEIGHT * (pairs - pairs[:, ::-1]), 0, 2)

    return jax.tree.map(blended, at_points)


def kernels_to_ends(parts: Kernel, steps: Int[Array, " parts"], compose: Composition = composed) -> Kernel:
    """The kernel from the start of each of some stacked parts to the end of the step in which it lies."""

    def extend(onward: Kernel, entry: tuple[Kernel, Array]) -> tuple[Kernel, Kernel]:
        part, is_last = entry
        longer = compose(part, jax.tree.map(lambda each: jnp.where(is_last, 0, each), onward))
        return longer, longer

    end = identity_kernel(jax.tree.map(lambda each: each[0], parts))
    return jax.lax.scan(extend, end, (parts, jnp.diff(steps, append=-1) != 0), reverse=True)[1]


def _timed_kernels(model: LinearModel, ts: Float[Array, " steps+1"], segments: Array, cells: int) -> Kernel:
    borders, steps = cell_borders(model.dynamics.timeline, ts, cells)
    lengths = jnp.diff(borders)
    at_points = jax.vmap(jax.vmap(model.coefficients, (0, None)))(gauss_points(borders[:-1], lengths), segments[steps])
    coefficients = in_halves(at_points)
    lengths = jnp.repeat(lengths / 2, 2)
    halves = constant_kernels(coefficients, lengths, time_constants_in(coefficients, lengths, whole=False))
    first_halves = 2 * jnp.searchsorted(steps, jnp.arange(segments.size))
    return jax.tree.map(lambda each: each[first_halves], kernels_to_ends(halves, jnp.repeat(steps, 2)))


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
