"""Simulating a solution, or any model."""

import math
import warnings
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._base import RESULTS, as_count, as_key, concrete, detached, optimised, replace, require_memory
from .._problem import (
    COARSEST_STATE,
    Model,
    Solution,
    constraints,
    control_of,
    for_paths,
    memory_of,
    onto_roots,
    room_for_breaks,
    state_rounding,
    surveyed,
    without_breaks,
)
from .._simulation import (
    USUAL_STEPS,
    GridChoice,
    PathTerms,
    TimeGrid,
    brownian,
    build_grid,
    check_grid,
    check_scheme,
    check_times,
    in_chunks,
    raise_if_broken,
    simulate,
    steps_per_segment,
    weigh,
    with_times,
)
from .checks import Misses, chosen_steps, misses, verdict, warn
from .paths import Paths, drawn_from

_MOST_KEPT = 2**27  # floats
_MOST_RECHECKED = 100_000  # paths


def compared_models(solution: Solution) -> dict[str, Solution | Model]:
    """Each expert, the average and the optimum, under the names that reports and plots give them."""
    problem = solution.problem
    experts = {f"expert {k}": problem.expert(k) for k in range(len(problem.experts))}
    return {**experts, "average": problem.average(), "optimum": solution}


def _steps_and_times(
    model: Solution | Model, grid: str | Array, num_steps: int, save_at: Array | None, stride: int = 1
) -> tuple[TimeGrid, Array, Array]:
    problem = model.problem
    steps = build_grid(problem, grid, num_steps)
    if save_at is None and isinstance(grid, str) and grid == "even" and room_for_breaks(problem):
        save_at = build_grid(without_breaks(problem), grid, num_steps // stride).ts
    if save_at is None and isinstance(grid, str):
        each = steps.dts.size // steps.ends.size
        kept = np.append(0, np.add.outer(each * np.arange(steps.ends.size), np.arange(each, 0, -stride)[::-1]))
        return steps, steps.ts[kept], jnp.asarray(kept)
    times = jnp.minimum(jnp.asarray(grid if save_at is None else save_at), problem.horizon)
    steps, places = with_times(problem, steps, times)
    return steps, times, places


@optimised
def _sample(
    model: Solution | Model,
    key: Array,
    num_paths: int,
    grid: str | Array,
    num_steps: int,
    save_at: Array | None,
    scheme: Any,
    mesh: Mesh | None,
    stride: int = 1,
) -> tuple[Paths, Array, Misses | None]:
    problem, d = model.problem, model.problem.x0.size
    steps, ts, places = _steps_and_times(model, grid, num_steps, save_at, stride)

    def chunk(key: Array, size: int) -> tuple[Array, Array, PathTerms | None]:
        noise = brownian(problem, key, steps, size, mesh)
        if isinstance(model, Model):
            outcome, log_weights = None, jnp.zeros(size)
            run = simulate(problem, steps, noise, drift=model.drift, save=places, scheme=scheme)
        else:
            outcome, run = weigh(problem, steps, noise, control_of(model), save=places, scheme=scheme)
            log_weights = outcome.log_weights(model.eta)
        return (
            jnp.moveaxis(run.saved, 0, 1),
            jnp.where(jnp.all(jnp.isfinite(run.final), axis=1), log_weights, jnp.nan),
            outcome,
        )

    xs, log_weights, outcome = in_chunks(chunk, key, num_paths, d, mesh)
    xs, memory = onto_roots(problem, xs), memory_of(problem)
    xs, kept = (xs.reshape(*xs.shape[:2], *problem.x0.shape), None) if memory is None else memory.split(xs)
    paths = Paths(ts, xs, jax.nn.log_softmax(log_weights), problem.names, kept, memory)
    found = misses(*detached((model, outcome))) if isinstance(model, Solution) else None
    return paths, jnp.any(jnp.isnan(paths.log_weights)), found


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
        save_at: The times to keep, which are added to the grid. By default all of the grid is kept, or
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
    stated = model.problem
    own = isinstance(model, Model) and any(model.drift is expert for expert in model.problem.experts)
    model = for_paths(model)
    if isinstance(model, Model):
        model = replace(model, problem=surveyed(model.problem, None if own else model.drift))
    problem, key = model.problem, as_key(key)
    num_paths, choice, ours = as_count(num_paths, "num_paths"), check_grid(problem, grid), num_steps is None
    save_at = None if save_at is None else check_times(problem, save_at, "save_at")
    check_scheme(problem, scheme)
    if (rounding := concrete(state_rounding(problem))) is not None and np.any(np.asarray(rounding) > COARSEST_STATE):
        warnings.warn(f"These scenarios are mostly rounding. {RESULTS[RESULTS.imprecise]}", stacklevel=2)
    num_steps = choice.size if ours and not isinstance(choice, str) else num_steps
    num_steps = chosen_steps(problem, num_steps, model.drift if isinstance(model, Model) and not own else None)
    dates = constraints.num_segments(problem)
    times = dates * (steps_per_segment(problem, num_steps) + room_for_breaks(problem)) + 1
    # Steps that were added for accuracy are not all kept, if that would take much memory.
    stride = min(math.ceil(num_paths * times * problem.x0.size / _MOST_KEPT), num_steps // USUAL_STEPS) if ours else 1
    stride = max(stride, 1) if save_at is None else 1
    times = times // stride if isinstance(choice, str) else choice.size
    times = times if save_at is None else save_at.size
    size = num_paths * (2.0 * times * problem.x0.size + 2)
    require_memory(
        size, f"{num_paths:,} paths at {times:,} times", "Keep fewer times with `save_at`, or lower `num_paths`."
    )
    paths, broken, found = _sample(model, key, num_paths, choice, num_steps, save_at, scheme, mesh, stride)
    if isinstance(model, Solution) and found is not None:
        ends, count = problem.horizon[None], min(num_paths, _MOST_RECHECKED)
        again = lambda steps: _sample(model, key, count, "graded", steps, ends, None, mesh)[2] or found
        warn(verdict(model, found, num_steps, again))
    paths = drawn_from(paths, replace(stated, beliefs=()))
    steps = lambda: _steps_and_times(model, choice, num_steps, save_at)[0]
    return raise_if_broken(paths, broken, model, key, num_paths, steps, scheme) if throw else paths
