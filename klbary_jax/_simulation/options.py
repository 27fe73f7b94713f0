"""Checking a user's choice of time steps and scheme, and the grid that it gives."""

from typing import Any, Literal

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import as_floats, compiled, concrete, detached, is_traced, require
from .._problem import Problem, constraints, control_point, dynamics
from .._tracing import slopes_optional
from .grids import USUAL_STEPS, TimeGrid, make_grid, steps_per_segment, with_times

GridChoice = Literal["graded", "even"] | ArrayLike | list[float]


def check_times(problem: Problem, times: Any, name: str) -> Array:
    times = jnp.atleast_1d(as_floats(times, name))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"`{name}` must be one time or a flat list of times, not shape {times.shape}.")
    if not is_traced(problem.horizon):
        end = float(problem.horizon)
        inside = lambda ts: np.all(np.diff(ts) > 0) and ts[0] >= 0 and ts[-1] <= end * (1 + 1e-6)
        require(times, inside, f"`{name}` must increase, from 0 at the least to the horizon {end:g} at the most.")
    return times


def check_grid(problem: Problem, grid: GridChoice) -> str | Array:
    if not isinstance(grid, str):
        times = check_times(problem, grid, "grid")
        if not is_traced(problem.horizon):
            spans = lambda ts: ts[0] == 0 and ts[-1] >= float(problem.horizon) * (1 - 1e-6)
            require(times, spans, "`grid` must start at 0 and end at the horizon.")
        return times
    if grid not in ("graded", "even"):
        raise ValueError(f"`grid` must be 'graded', 'even' or an array of times, not {grid!r}.")
    return grid


@compiled
@slopes_optional()
def _pulls(problem: Problem) -> Array:
    slopes = jax.jacfwd(lambda x, t: dynamics.expert_drifts(problem, t, x))
    x0 = control_point(problem, dynamics.start(problem), problem.horizon / USUAL_STEPS)
    return problem.horizon * jax.vmap(slopes, (None, 0))(x0, problem.horizon * jnp.array([0, 0.5, 1]))


def time_constants(problem: Problem) -> float:
    """How many of the experts' fastest mean reversion the horizon holds; 0 if that is traced."""
    if (pulls := concrete(_pulls(detached(problem)))) is None:
        return 0.0
    return np.abs(np.linalg.eigvals(np.nan_to_num(np.asarray(pulls, float), posinf=0, neginf=0))).max()


def check_scheme(problem: Problem, scheme: Any) -> None:
    remedy = "use diffrax.Euler() or diffrax.ItoMilstein(), or leave it out."
    if isinstance(scheme, diffrax.AbstractWrappedSolver | diffrax.AbstractSRK) or hasattr(scheme, "minimal_levy_area"):
        raise ValueError(
            f"`scheme` {type(scheme).__name__} needs more of the Brownian path than each step's increment; {remedy}"
        )
    if scheme is not None and not isinstance(scheme, diffrax.AbstractItoSolver):
        if not (isinstance(scheme, diffrax.AbstractStratonovichSolver) and constraints.traits(problem).additive):
            raise ValueError(f"`scheme` must converge to the Ito solution; {remedy}")


def build_grid(problem: Problem, grid: str | Array, num_steps: int) -> TimeGrid:
    if isinstance(grid, str):
        return make_grid(problem, steps_per_segment(problem, num_steps), 3 if grid == "graded" else 1)
    return with_times(problem, make_grid(problem, 1, 1), grid[1:-1])[0]
