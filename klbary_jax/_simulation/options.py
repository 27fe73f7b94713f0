"""Checking a user's choice of time steps and scheme, and the grid that it gives."""

from typing import Any, Literal

import diffrax
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import as_floats, compiled, concrete, is_traced, require
from .._calendar import TimeAxis, time_label
from .._system import Dynamics, Timeline
from .._tracing import slopes_optional
from .grids import USUAL_STEPS, TimeGrid, make_grid, steps_per_segment, with_times

GridChoice = Literal["graded", "even"] | ArrayLike | list[float]


def check_times(timeline: Timeline, times: Any, name: str, axis: TimeAxis | None = None) -> Array:
    times = as_floats(times, name)
    times = times if times.ndim else times[None]
    if times.ndim != 1 or not times.size:
        raise ValueError(f"`{name}` must be one time or a flat list of times, not shape {times.shape}.")
    if not is_traced(timeline.horizon):
        end = float(timeline.horizon)
        if axis is not None and not is_traced(times):
            for time in (time for time in np.asarray(times) if not 0 <= time <= end * (1 + 1e-6)):
                limit = (
                    f"before the start {time_label(0, axis)}"
                    if time < 0
                    else f"after the horizon {time_label(end, axis)}"
                )
                raise ValueError(f"`{name}` has {time_label(time, axis)}, {limit}.")
        inside = lambda ts: np.all(np.diff(ts) > 0) and ts[0] >= 0 and ts[-1] <= end * (1 + 1e-6)
        require(times, inside, f"`{name}` must increase, from 0 at the least to the horizon {end:g} at the most.")
    return times


def check_grid(timeline: Timeline, grid: GridChoice) -> str | Array:
    if not isinstance(grid, str):
        times = check_times(timeline, grid, "grid")
        if not is_traced(timeline.horizon):
            spans = lambda ts: ts[0] == 0 and ts[-1] >= float(timeline.horizon) * (1 - 1e-6)
            require(times, spans, "`grid` must start at 0 and end at the horizon.")
        return times
    if grid not in ("graded", "even"):
        raise ValueError(f"`grid` must be 'graded', 'even' or an array of times, not {grid!r}.")
    return grid


@compiled
@slopes_optional()
def reversions(dynamics: Dynamics) -> Array:
    """The Jacobians of the experts' drifts at the start and at a few times, times the horizon."""
    slopes = jax.jacfwd(lambda x, t: dynamics.expert_drifts(t, x))
    x0 = dynamics.boundary.control_point(dynamics.x0, dynamics.horizon / USUAL_STEPS)
    return dynamics.horizon * jax.vmap(slopes, (None, 0))(x0, dynamics.horizon * jnp.array([0, 0.5, 1]))


def fastest_reversion(jacobians: ArrayLike) -> float:
    return np.abs(np.linalg.eigvals(np.nan_to_num(np.asarray(jacobians, float), posinf=0, neginf=0))).max()


def time_constants(dynamics: Dynamics) -> float:
    """How many of the experts' fastest mean reversion the horizon holds; 0 if that is traced."""
    known = concrete(dynamics.dynamics)
    if known is None:
        return 0.0
    with jax.core.eval_context():
        return fastest_reversion(reversions(known))


def check_scheme(dynamics: Dynamics, scheme: Any) -> None:
    remedy = "use diffrax.Euler() or diffrax.ItoMilstein(), or leave it out."
    if isinstance(scheme, diffrax.AbstractWrappedSolver | diffrax.AbstractSRK) or hasattr(scheme, "minimal_levy_area"):
        raise ValueError(
            f"`scheme` {type(scheme).__name__} needs more of the Brownian path than each step's increment; {remedy}"
        )
    if scheme is not None and not isinstance(scheme, diffrax.AbstractItoSolver):
        if not (isinstance(scheme, diffrax.AbstractStratonovichSolver) and dynamics.traits.additive):
            raise ValueError(f"`scheme` must converge to the Ito solution; {remedy}")


@compiled
def build_grid(timeline: Timeline, grid: str | Array, num_steps: int) -> TimeGrid:
    if isinstance(grid, str):
        return make_grid(timeline, steps_per_segment(timeline, num_steps), 3 if grid == "graded" else 1)
    return with_times(timeline, make_grid(timeline, 1, 1), grid[1:-1])[0]
