"""Time grids that crowd towards each belief's date, where the optimal drift may grow without bound."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from . import _constraints
from ._problem import Problem

USUAL_STEPS = 500  # for scenarios and reports


class Clock(NamedTuple):
    """A time, with what is left of its segment kept apart: `end - t` has no digits left near the end."""

    t: Float[Array, "*times"]
    remaining: Float[Array, "*times"]
    segment: Int[Array, "*times"]


class Grid(NamedTuple):
    starts: Clock  # one for each step
    dts: Float[Array, " steps"]
    ts: Float[Array, " steps+1"]
    ends: Int[Array, " segments"]  # the index in `ts` of each date


def clock_at(problem: Problem, t: Array) -> Clock:
    """A date belongs to the segment that it ends."""
    dates = _constraints.dates(problem)
    segment = jnp.sum(t[..., None] > dates[:-1], axis=-1)
    return Clock(t, jnp.maximum(dates[segment] - t, 0), segment)


def segment_lengths(problem: Problem) -> Float[Array, " segments"]:
    return jnp.diff(_constraints.dates(problem), prepend=0)


def graded(u: ArrayLike, power: int) -> Array:
    """The share of a segment left when a share `u` of its steps is: even at first, like u^power at the end."""
    u = jnp.asarray(u)
    return u if power == 1 else u**power / (0.25 + 0.75 * u ** (power - 1))


def steps_per_segment(problem: Problem, num_steps: int) -> int:
    return math.ceil(num_steps / math.sqrt(len(_constraints.early_dates(problem)) + 1))


def make_grid(problem: Problem, steps: int, power: int, jitter: ArrayLike = 0.0) -> Grid:
    """`steps` steps in each segment. `jitter` moves the inner times by that part of a step."""
    count = np.arange(steps, -1, -1)
    u = jnp.asarray((count + jitter * ((count > 0) & (count < steps))) / steps, problem.horizon.dtype)
    # The even part keeps the times distinct in float32.
    even = min(3e-7 * steps, 1.0)
    left = (1 - even) * graded(u, power) + even * u
    dates, lengths = _constraints.dates(problem), segment_lengths(problem)
    remaining = lengths[:, None] * left
    ts = (dates[:, None] - remaining).at[:, 0].set(jnp.append(0, dates[:-1]))[:, :-1].reshape(-1)
    segment = jnp.repeat(jnp.arange(dates.size), steps)
    starts = Clock(ts, remaining[:, :-1].reshape(-1), segment)
    ends = steps * jnp.arange(1, dates.size + 1)
    return Grid(starts, -jnp.diff(remaining, axis=1).reshape(-1), jnp.append(ts, problem.horizon), ends)


def with_times(problem: Problem, grid: Grid, times: Float[Array, " n"]) -> tuple[Grid, Int[Array, " n"]]:
    """Add times to a grid, and say where they went. One already there adds a step of no length."""
    extra = clock_at(problem, times)
    twin = jnp.minimum(jnp.searchsorted(grid.ts, times), grid.dts.size - 1)
    same = grid.ts[twin] == times
    extra = Clock(*(jnp.where(same, old[twin], new) for old, new in zip(grid.starts, extra, strict=True)))
    merged = Clock(*(jnp.concatenate(pair) for pair in zip(grid.starts, extra, strict=True)))
    order = jnp.lexsort((-merged.remaining, merged.segment))
    starts = Clock(*(field[order] for field in merged))
    last = jnp.append(starts.segment[1:] != starts.segment[:-1], True)
    dts = starts.remaining - jnp.where(last, 0, jnp.roll(starts.remaining, -1))
    ends = jnp.searchsorted(starts.segment, jnp.arange(grid.ends.size), side="right")
    places = jnp.argsort(order)[grid.dts.size :]
    return Grid(starts, dts, jnp.append(starts.t, problem.horizon), ends), places
