"""The time steps that scenarios take, and the nodes among them that are kept."""

import math
import warnings
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._base import AccuracyWarning, callers_level, compiled, leading, padded, padded_size, replace, require_memory
from .._problem import Problem, times_in
from .._simulation import (
    USUAL_STEPS,
    GridChoice,
    Steps,
    build_grid,
    check_grid,
    compacted,
    make_grid,
    resolution,
    room_for,
    steps_per_segment,
    with_times,
)
from .._system import OtherDrift, System, Timeline

_MOST_KEPT = 2**27  # floats


class Options(NamedTuple):
    """The checked arguments of one call to `sample` or `diagnose`."""

    key: Array
    num_paths: int
    num_steps: int | None = None
    grid: str | Array = "graded"
    save_at: Float[Array, " times"] | None = None
    scheme: diffrax.AbstractSolver | None = None
    mesh: Mesh | None = None
    weighted: bool = True

    @property
    def leaves_steps_to_us(self) -> bool:
        return self.num_steps is None and isinstance(self.grid, str)


class Schedule(NamedTuple):
    """Steps, and the times at which the paths are kept."""

    steps: Steps
    nodes: Int[Array, " padded_times"]
    ts: Float[Array, " times"]
    num_steps: int | None  # that were asked of the grid; `None` if it has only the dates that matter
    length: int  # no fewer than the steps that it has


def grid_in(problem: Problem, timeline: Timeline, grid: GridChoice) -> str | Array:
    return check_grid(timeline, grid if isinstance(grid, str) else times_in(problem, grid, "grid"))


def chosen_steps(
    system: System, num_steps: int | None, drift: OtherDrift | None = None, num_paths: int | None = None
) -> int:
    """The user's count, or else a measured one, as `resolution` gives it."""
    steps, bias = resolution(system, num_steps, drift, num_paths)
    if bias:
        warnings.warn(
            f"The sampler is at fault: even with {steps:,} steps, the scenarios' law is off by about {bias:.2g} "
            "standard deviations. Pass a larger `num_steps`, or shorten the horizon.",
            AccuracyWarning,
            stacklevel=callers_level(),
        )
    return steps


def _grid_length(timeline: Timeline, choice: str | Array, num_steps: int | None) -> int:
    if num_steps is None:
        return timeline.segments
    if isinstance(choice, str):
        return timeline.segments * (steps_per_segment(timeline, num_steps) + timeline.room)
    return timeline.segments * (1 + timeline.room) + choice.size - 2


@compiled
def _with_saved_times(
    timeline: Timeline, choice: str | Array, num_steps: int | None, times: Array, room: int
) -> tuple[Steps, Array, Array]:
    if num_steps is None:
        timeline = replace(timeline, breaks=None)
    grid = make_grid(timeline, 1, 1) if num_steps is None else build_grid(timeline, choice, num_steps)
    times = jnp.minimum(times, timeline.horizon)
    grid, places = with_times(timeline, grid, times)
    steps, nodes = compacted(grid, room)
    return steps, nodes[places], times


@compiled
def _with_own_times(
    timeline: Timeline, choice: str, num_steps: int, stride: int, room: int
) -> tuple[Steps, Array, Array]:
    """Every `stride`-th node is kept, counting back from each segment's end."""
    grid = build_grid(timeline, choice, num_steps)
    each = grid.dts.size // grid.ends.size
    kept = np.append(0, np.add.outer(each * np.arange(grid.ends.size), np.arange(each, 0, -stride)[::-1]))
    steps, nodes = compacted(grid, room)
    return steps, nodes[kept], grid.ts[kept]


def _stride(system: System, options: Options, num_steps: int | None) -> int:
    """Which share of the grid's times to keep. Raises if even that would not fit in memory."""
    d = system.x0.size
    times = _grid_length(system.timeline, options.grid, num_steps) + 1
    stride = 1
    if options.save_at is not None:
        times = options.save_at.size
    elif options.leaves_steps_to_us and num_steps is not None:
        # Steps that were added for accuracy are not all kept, if that would take much memory.
        stride = max(min(math.ceil(options.num_paths * times * d / _MOST_KEPT), num_steps // USUAL_STEPS), 1)
        times //= stride
    what = f"{options.num_paths:,} paths at {times:,} times"
    remedy = "Keep fewer times with `save_at`, or lower `num_paths`."
    require_memory(options.num_paths * (2.0 * times * d + 2), what, remedy)
    return stride


def schedule_for(system: System, options: Options, num_steps: int | None, tight: bool) -> Schedule:
    """A `tight` schedule has little padding, for steps whose tables cost much or whose loop must run over all of it."""
    timeline = system.timeline
    choice = options.grid
    stride = _stride(system, options, num_steps)
    length = _grid_length(timeline, choice, num_steps)
    times: Any = options.save_at
    if times is None and not isinstance(choice, str):
        times = choice
    elif times is None and choice == "even" and timeline.room:
        times = build_grid(replace(timeline, breaks=None), choice, (num_steps or 1) // stride).ts
    if times is None:
        assert isinstance(choice, str) and num_steps is not None
        room = length if tight else room_for(length)
        return Schedule(*_with_own_times(timeline, choice, num_steps, stride, room), num_steps, length)
    size = padded_size(times.size)
    room = length + size if tight else room_for(length + size)
    steps, nodes, ts = _with_saved_times(timeline, choice, num_steps, padded(times, size), room)
    return Schedule(steps, nodes, leading(ts, times.size), num_steps, length + times.size)
