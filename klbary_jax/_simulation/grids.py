"""Time grids that crowd towards each belief's date, where the optimal drift may grow without bound."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._system import Clock, System, Timeline, nudge

USUAL_STEPS = 500  # for scenarios and reports


class TimeGrid(NamedTuple):
    starts: Clock  # one for each step; just after it starts, where the problem has breaks
    stops: Float[Array, " steps"]  # likewise, just before it ends
    dts: Float[Array, " steps"]
    ts: Float[Array, " steps+1"]
    ends: Int[Array, " segments"]  # the index in `ts` of each date


def graded(u: ArrayLike, power: int) -> Array:
    """The share of a segment left when a share `u` of its steps is: even at first, like u^power at the end."""
    u = jnp.asarray(u)
    return u if power == 1 else u**power / (0.25 + 0.75 * u ** (power - 1))


def grading_power(system: System) -> int:
    """A belief's edge, or an unbounded disagreement, makes omega change fast near a date: so shorter last steps."""
    if system.may_only_jump:
        return 1  # jumps alone change omega at their own rate
    return 3 if system.rows.traits.edges_at_dates or system.is_singular else 2


def steps_per_segment(timeline: Timeline, num_steps: int) -> int:
    return math.ceil(num_steps / math.sqrt(timeline.segments))


def spaced_nodes(
    timeline: Timeline,
    steps: int,
    spacing: Callable[[Array], Array],
    *,
    parts: int = 1,
    jitter: ArrayLike = 0.0,
    paired: bool = False,
) -> Float[Array, "segments nodes"]:
    """The time left in each segment at its nodes, rising from 0, with a node on each break.

    Without breaks there are `steps * parts` steps, and `spacing` gives the share of the segment that a share of
    them covers. Each break adds `parts` steps, or twice as many if it is `paired` with a node on either side.
    `jitter` moves the other inner nodes by that part of a step.
    """
    lengths, breaks, dtype = timeline.lengths, timeline.breaks, timeline.horizon.dtype
    total = steps + timeline.room * (2 if paired else 1)
    counts = np.arange(total * parts + 1)
    inner = (counts > 0) & (counts < counts[-1])
    if breaks is None or not breaks.room:
        return lengths[:, None] * spacing(jnp.asarray((counts + jitter * inner) / counts[-1], dtype))
    ends, step = timeline.borders, nudge(timeline.horizon)
    times = breaks.by_segment(ends)
    used, left = times > ends[:-1, None], ends[1:, None] - times
    if paired:
        used, left = jnp.repeat(used, 2, axis=1), (left[..., None] + step * jnp.array([-1, 1])).reshape(len(left), -1)
    shares = jnp.linspace(0, 1, 4097, dtype=dtype)
    table = spacing(shares)

    def segment(length: Array, left: Array, used: Array) -> Array:
        places = jnp.where(used, _interpolate(left / length, table, shares), 1)
        # Each break takes the nearest free node, and the nodes between spread out evenly.
        free = total - jnp.sum(used)
        taken = jnp.where(used, jnp.minimum(places * free, free - 1).astype(int) + 1 + jnp.arange(left.size), total)
        fixed = jnp.zeros(counts.size, bool).at[taken * parts].set(True)
        indices = (counts + jitter * (inner & ~fixed)) / parts
        knots = jnp.pad(taken, 1, constant_values=(0, total)).astype(dtype), jnp.pad(places, 1, constant_values=(0, 1))
        nodes = length * _interpolate(_interpolate(indices.astype(dtype), *knots), shares, table)
        nodes = nodes.at[jnp.where(used, taken * parts, counts.size)].set(left, mode="drop").at[-1].set(length)
        return nodes + jax.lax.stop_gradient(jax.lax.cummax(nodes) - nodes)

    return jax.vmap(segment)(lengths, left, used)


@jax.jit
def _interpolate(x: Array, xs: Array, ys: Array) -> Array:
    """`jnp.interp`, which takes gaps of 1e-14 for none."""
    i = jnp.clip(jnp.searchsorted(xs, x) - 1, 0, xs.size - 2)
    return ys[i] + (x - xs[i]) / jnp.where(xs[i + 1] > xs[i], xs[i + 1] - xs[i], 1) * (ys[i + 1] - ys[i])


def _grid(timeline: Timeline, starts: Clock, dts: Array, ends: Array) -> TimeGrid:
    ts = jnp.append(starts.t, timeline.horizon)
    after, before = timeline.within(ts[:-1], starts.segment, 1), timeline.within(ts[1:], starts.segment, -1)
    return TimeGrid(starts._replace(t=after), before, dts, ts, ends)


def make_grid(timeline: Timeline, steps: int, power: int, jitter: ArrayLike = 0.0) -> TimeGrid:
    """`steps` steps in each segment, and one for each break. `jitter` moves the inner times by that part of a step."""
    # The even part keeps the times distinct in float32.
    even = min(3e-7 * steps, 1.0)
    remaining = spaced_nodes(timeline, steps, lambda u: (1 - even) * graded(u, power) + even * u, jitter=jitter)[
        :, ::-1
    ]
    dates, steps = timeline.dates, remaining.shape[1] - 1
    ts = (dates[:, None] - remaining).at[:, 0].set(jnp.append(0, dates[:-1]))[:, :-1].reshape(-1)
    starts = Clock(ts, remaining[:, :-1].reshape(-1), jnp.repeat(jnp.arange(dates.size), steps))
    return _grid(timeline, starts, -jnp.diff(remaining, axis=1).reshape(-1), steps * jnp.arange(1, dates.size + 1))


def cut_steps(grid: TimeGrid, share: float) -> TimeGrid:
    """Each step as two, of which the first is this share of it."""
    (t, remaining, segment), pair = grid.starts, lambda first, second: jnp.stack([first, second], axis=1).ravel()
    inner = t + share * (grid.stops - t)
    starts = Clock(pair(t, inner), pair(remaining, remaining - share * grid.dts), pair(segment, segment))
    dts, ts = pair(share * grid.dts, (1 - share) * grid.dts), jnp.append(pair(grid.ts[:-1], inner), grid.ts[-1])
    return TimeGrid(starts, pair(inner, grid.stops), dts, ts, 2 * grid.ends)


def with_times(timeline: Timeline, grid: TimeGrid, times: Float[Array, " n"]) -> tuple[TimeGrid, Int[Array, " n"]]:
    """Add times to a grid, and say where they went. One already there adds a step of no length."""
    extra, starts = timeline.clock(times), grid.starts._replace(t=grid.ts[:-1])
    twin = jnp.minimum(jnp.searchsorted(grid.ts, times), grid.dts.size - 1)
    same = grid.ts[twin] == times
    extra = Clock(*(jnp.where(same, old[twin], new) for old, new in zip(starts, extra, strict=True)))
    merged = Clock(*(jnp.concatenate(pair) for pair in zip(starts, extra, strict=True)))
    order = jnp.lexsort((-merged.remaining, merged.segment))
    starts = Clock(*(field[order] for field in merged))
    last = jnp.append(starts.segment[1:] != starts.segment[:-1], True)
    dts = starts.remaining - jnp.where(last, 0, jnp.roll(starts.remaining, -1))
    ends = jnp.searchsorted(starts.segment, jnp.arange(grid.ends.size), side="right")
    places = jnp.argsort(order)[grid.dts.size :]
    return _grid(timeline, starts, dts, ends), places


class Steps(NamedTuple):
    """A grid whose first `used` steps have a length. The rest are padding, so that grids share compiled code."""

    grid: TimeGrid
    used: Int[Array, ""]


def room_for(count: int) -> int:
    """The room for so many steps of a scheme. Padding costs those next to nothing, so there are very few sizes."""
    room = 2048
    while room < count:
        room *= 8
    return room


def compacted(grid: TimeGrid, room: int) -> tuple[Steps, Int[Array, " nodes"]]:
    """The steps that have a length, padded to `room`; and the new index of each of the grid's nodes."""
    nodes = jnp.pad(jnp.cumsum(grid.dts > 0, dtype=jnp.int32), (1, 0))
    count = nodes[-1]
    taken = jnp.minimum(jnp.searchsorted(nodes, np.arange(1, room + 1, dtype=np.int32)), grid.dts.size) - 1
    is_used = jnp.arange(room) < count
    starts = jax.tree.map(lambda field: field[taken], grid.starts)
    starts = Clock(jnp.where(is_used, starts.t, grid.stops[-1]), is_used * starts.remaining, starts.segment)
    ts = jnp.append(jnp.where(is_used, grid.ts[taken], grid.ts[-1]), grid.ts[-1])
    return Steps(TimeGrid(starts, grid.stops[taken], is_used * grid.dts[taken], ts, nodes[grid.ends]), count), nodes
