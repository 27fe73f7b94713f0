"""Simulating a solution, or any model."""

import math
import warnings
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base import (
    RESULTS,
    as_count,
    as_key,
    callers_level,
    compiled,
    concrete,
    detached,
    doing,
    replace,
    require_memory,
)
from .._calendar import read_times
from .._checks import COARSEST_STATE, state_rounding
from .._problem import Model, Solution, build, model_drift, model_problem, optimum, time_axis
from .._simulation import (
    USUAL_STEPS,
    GridChoice,
    TimeGrid,
    build_grid,
    check_scheme,
    check_times,
    raise_if_broken,
    steps_per_segment,
    with_times,
)
from .._system import System, Timeline
from .checks import chosen_steps, grid_in, misses, verdict, warn
from .drawing import Drawn, Source, draw
from .paths import Paths, as_paths, drawn_from

_MOST_KEPT = 2**27  # floats
_MOST_RECHECKED = 100_000  # paths


def compared_models(solution: Solution) -> dict[str, Solution | Model]:
    """Each expert, the average and the optimum, under the names that reports and plots give them."""
    problem = solution.problem
    experts = {f"expert {k}": problem.expert(k) for k in range(len(problem.experts))}
    return {**experts, "average": problem.average(), "optimum": solution}


@compiled
def _with_times(timeline: Timeline, grid: TimeGrid, times: Array) -> tuple[TimeGrid, Array, Array]:
    times = jnp.minimum(times, timeline.horizon)
    grid, places = with_times(timeline, grid, times)
    return grid, times, places


@compiled
def _taken(ts: Array, places: np.ndarray) -> Array:
    return ts[places]


def _steps_and_times(
    timeline: Timeline, choice: str | Array, num_steps: int, save_at: Array | None, stride: int = 1
) -> tuple[TimeGrid, Array, Any]:
    """The grid, the times to keep, and their places in the grid."""
    grid = build_grid(timeline, choice, num_steps)
    if save_at is None and isinstance(choice, str) and choice == "even" and timeline.room:
        save_at = build_grid(replace(timeline, breaks=None), choice, num_steps // stride).ts
    if save_at is None and isinstance(choice, str):
        each = grid.dts.size // grid.ends.size
        kept = np.append(0, np.add.outer(each * np.arange(grid.ends.size), np.arange(each, 0, -stride)[::-1])).astype(
            np.int32
        )
        return grid, grid.ts if stride == 1 else _taken(grid.ts, kept), kept
    return _with_times(timeline, grid, choice if save_at is None else save_at)  # pyright: ignore[reportArgumentType]


def _stride(
    system: System, num_paths: int, num_steps: int, choice: str | Array, save_at: Array | None, ours: bool
) -> int:
    """Which share of the grid's times to keep. Raises if even that would not fit in memory."""
    timeline, d = system.timeline, system.x0.size
    times = timeline.segments * (steps_per_segment(timeline, num_steps) + timeline.room) + 1
    # Steps that were added for accuracy are not all kept, if that would take much memory.
    stride = min(math.ceil(num_paths * times * d / _MOST_KEPT), num_steps // USUAL_STEPS) if ours else 1
    stride = max(stride, 1) if save_at is None else 1
    times = times // stride if isinstance(choice, str) else choice.size
    times = times if save_at is None else save_at.size
    what, remedy = f"{num_paths:,} paths at {times:,} times", "Keep fewer times with `save_at`, or lower `num_paths`."
    require_memory(num_paths * (2.0 * times * d + 2), what, remedy)
    return stride


@compiled
def _weights(drawn: Drawn, eta: Array | None) -> tuple[Float[Array, " paths"], Bool[Array, ""]]:
    """The normalised log weights, and whether any path is broken."""
    found = 0.0 if eta is None or drawn.outcome is None else drawn.outcome.log_weights(eta)
    found = jax.nn.log_softmax(jnp.where(drawn.finite, found, jnp.nan))
    return found, jnp.any(jnp.isnan(found))


@doing("sampling")
def sample(
    model: Solution | Model,
    *,
    key: PRNGKeyArray,
    num_paths: int = 10_000,
    num_steps: int | None = None,
    grid: GridChoice = "graded",
    save_at: Any = None,
    scheme: diffrax.AbstractSolver | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Paths:
    """Simulate a model. With the same key and options, every model of a problem gets the same noise.

    A solution's paths follow its drift, and their weights correct them to the optimum. Other models' paths
    have equal weights.

    Args:
        model: A `Solution`, `problem.expert(k)`, `problem.average()`, or `Model(problem, drift)`.
        key: A JAX random key.
        num_paths: How many scenarios.
        num_steps: Time steps. By default 500, doubled until halving them no longer moves the experts' paths. With
            beliefs at n dates there are about `num_steps / sqrt(n)` between each two.
        grid: `"graded"` shortens the steps towards each belief's date, `"even"` does not; or your own
            times from 0 to the horizon. The paths also step on each date where a coefficient switches.
        save_at: The times or dates to keep, which are added to the grid. By default all of the grid is kept, or
            an even share of it if steps were added for accuracy and would take more than 2^27 numbers.
        scheme: A diffrax solver, such as `diffrax.Euler()`. The default takes Heun's rule for the drift and
            Euler's for the noise, which it skews near a bound where a square-root volatility vanishes.
        mesh: Devices to split the paths across.
        throw: Whether paths that are not finite raise `SolveError`.

    Warns:
        AccuracyWarning: If the weighted scenarios miss the solution's beliefs or divergence, or if no affordable
            number of steps is enough. Neither is checked under `jit` or `vmap`.
    """
    if not isinstance(model, Solution | Model):
        raise ValueError("`model` must be a Solution, problem.expert(k), problem.average() or Model(problem, drift).")
    solved, drift, unknown = None, None, None
    if isinstance(model, Solution):
        system = (solved := optimum(model)).system
    else:
        # An expert's breaks and time steps are the problem's already.
        drift, own = model_drift(model), any(model.drift is expert for expert in model.problem.experts)
        system = build(model_problem(model), unknown := None if own else drift).system
    key, timeline, problem = as_key(key), system.timeline, model.problem
    num_paths, choice, ours = as_count(num_paths, "num_paths"), grid_in(problem, timeline, grid), num_steps is None
    save_at, axis = read_times(save_at, time_axis(problem), "save_at")
    save_at = None if save_at is None else check_times(timeline, save_at, "save_at", axis)
    check_scheme(system, scheme)
    if (rounding := concrete(state_rounding(detached(system.dynamics)))) is not None and np.any(
        np.asarray(rounding) > COARSEST_STATE
    ):
        warnings.warn(f"These scenarios are mostly rounding. {RESULTS[RESULTS.imprecise]}", stacklevel=callers_level())
    num_steps = chosen_steps(system, choice.size if ours and not isinstance(choice, str) else num_steps, unknown)
    stride = _stride(system, num_paths, num_steps, choice, save_at, ours)
    steps, ts, places = _steps_and_times(timeline, choice, num_steps, save_at, stride)
    source = (
        Source(system.dynamics, None, drift, scheme) if solved is None else Source(system, solved.policy, None, scheme)
    )
    drawn = draw(source, steps, key, num_paths, mesh, places)
    log_weights, broken = _weights(drawn._replace(xs=None), solved and solved.figures.eta)
    if solved is not None and isinstance(model, Solution):
        usual, count = detached(source._replace(scheme=None)), min(num_paths, _MOST_RECHECKED)
        redraw = lambda finer: draw(usual, finer, key, count, mesh, None)
        warn(verdict(solved, model.labels, misses(solved, drawn), num_steps, redraw))
    assert drawn.xs is not None
    paths = drawn_from(as_paths(ts, drawn.xs, log_weights, problem.names, system, axis), system.without_memory())
    return raise_if_broken(paths, broken, lambda: source.fault(key, num_paths, steps)) if throw else paths
