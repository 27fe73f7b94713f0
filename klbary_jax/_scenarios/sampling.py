"""Simulating a solution, or any model."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._base import (
    RESULTS,
    AccuracyWarning,
    SolveError,
    Status,
    as_count,
    as_key,
    callers_level,
    concrete,
    detached,
    doing,
    is_traced,
    leading,
    on_host,
    replace,
)
from .._calendar import read_times
from .._checks import COARSEST_STATE, state_rounding
from .._importance import Drawn, Method, method_for
from .._problem import Model, Problem, Solution, build, model_drift, model_problem, optimum, time_axis
from .._simulation import GridChoice, are_enough, check_scheme, check_times, raise_if_broken
from .._statistics import Statistic
from .._system import Dynamics, OtherDrift, System
from .drawing import Sampler, sampler_for
from .optima import Drawer, Verdict, is_outlined, method_of, steps_for
from .paths import Paths, as_paths, drawn_from
from .recording import recording
from .schedules import Options, chosen_steps, grid_in, schedule_for


def compared_models(solution: Solution) -> dict[str, Solution | Model]:
    """Each expert, the average and the optimum, under the names that reports and plots give them."""
    problem = solution.problem
    experts = {f"expert {k}": problem.expert(k) for k in range(len(problem.experts))}
    return {**experts, "average": problem.average(), "optimum": solution}


class _Sample(NamedTuple):
    """Scenarios, with padding, and how they were drawn."""

    sampler: Sampler
    drawn: Drawn
    states: Array
    log_weights: Array | None  # normalised, or `None` if they are equal
    fault: Callable[[], Status]
    verdict: Verdict | None = None


def _recording(problem: Problem, statistics: Any, drift: OtherDrift | None = None) -> System:
    """The problem's system, with its own beliefs, on a state that carries the statistics too."""
    if statistics is None:
        return build(problem, drift).system
    system = build(recording(problem, statistics), drift).system
    return system.with_beliefs(system.rows.beliefs[: len(problem.beliefs)])


def stepped_fault(dynamics: Dynamics, system: System, options: Options, drift: OtherDrift | None = None) -> Status:
    """Exact steps break for a whole batch at once. Those of a scheme show when and why."""
    schedule = schedule_for(system, options, chosen_steps(system, options.num_steps), tight=False)
    sampler = sampler_for(dynamics.dynamics, Method(), schedule, options, drift=drift)
    return sampler.fault(options, 1, Drawn(*[None] * 6, broken=np.int32(0)))  # pyright: ignore[reportArgumentType]


def _of_model(system: System, drift: OtherDrift | None, is_expert: bool, options: Options) -> _Sample:
    dynamics = system.dynamics
    shared = method_of(system, options)
    unknown = None if is_expert else drift
    with on_host((system, drift, options.save_at, options.grid)):
        # As the one expert of a model, a drift is open to the proofs that make its steps exact.
        alone = dynamics
        if drift is not None:
            alone = replace(dynamics, experts=(drift.fn,), weights=np.ones(1, dynamics.x0.dtype))
        method = method_for(dynamics if drift and drift.remembers else alone, may_be_exact=shared.exact)
        if drift is not None and drift.remembers:
            method = method._replace(exact=False)
        num_steps = steps_for(system, method, options, unknown)
        schedule = schedule_for(system, options, num_steps, tight=method.exact or is_traced((system, drift)))
    if method.exact:
        sampler = sampler_for(alone, method, schedule, options, outlined=is_outlined(system, shared, options))
    else:
        sampler = sampler_for(dynamics, method, schedule, options, drift=drift)
    drawn = sampler.draw(options, options.num_paths)
    assert drawn.states is not None

    def fault() -> Status:
        if method.exact:
            return stepped_fault(dynamics, system, options, drift)
        return sampler.fault(options, options.num_paths, drawn)

    return _Sample(sampler, drawn, sampler.filled(options, drawn.states), None, fault)


def _of_solution(drawer: Drawer) -> _Sample:
    attempt, verdict = drawer.best_attempt()
    states, log_weights, unmet = drawer.finished(attempt, passed=verdict is None)

    def fault() -> Status:
        if attempt.sampler.method.exact:
            return stepped_fault(drawer.system, drawer.system, drawer.options)
        return attempt.sampler.fault(drawer.options, attempt.num_paths, attempt.drawn)

    return _Sample(attempt.sampler, attempt.drawn, states, log_weights, fault, verdict or unmet)


def _warn_of_rounding(system: System) -> None:
    known = concrete(system.dynamics)
    if known is None:
        return
    with on_host(known):
        if np.any(np.asarray(state_rounding(known)) > COARSEST_STATE):
            message = f"These scenarios are mostly rounding. {RESULTS[RESULTS.imprecise]}"
            warnings.warn(message, stacklevel=callers_level())


def _with_hidden_steps_tested(paths: Paths, sample: _Sample, drift: OtherDrift | None, throw: bool) -> Paths:
    """Steps that could not be measured in advance are tested afterwards. If they are too few, the paths are NaN."""
    num_steps = sample.sampler.schedule.num_steps
    dynamics = sample.sampler.route.dynamics
    if sample.sampler.method.exact or num_steps is None or concrete((dynamics.dynamics, drift)) is not None:
        return paths
    enough = are_enough(dynamics, drift, num_steps)
    spoiled = jax.tree.map(lambda part: jnp.where(enough, part, jnp.nan), (paths.xs, paths.memory, paths.log_weights))
    paths = replace(paths, xs=spoiled[0], memory=spoiled[1], log_weights=spoiled[2])
    return eqx.error_if(paths, ~enough, RESULTS[RESULTS.too_few_steps]) if throw else paths


def _as_paths(sample: _Sample, system: System, problem: Problem, count: int) -> Paths:
    if sample.log_weights is None:
        log_weights = jax.device_put(np.full(count, -np.log(count), system.x0.dtype))
    else:
        log_weights = leading(sample.log_weights, count)
    broken = sample.drawn.broken
    if is_traced(broken) or broken >= 0:
        log_weights = jnp.where(broken >= 0, jnp.nan, log_weights)
    ts = sample.sampler.schedule.ts
    paths = as_paths(ts, sample.states, log_weights, problem.names, system, time_axis(problem))
    return drawn_from(paths, system.without_memory())


@doing("sampling")
def sample(
    model: Solution | Model,
    *,
    key: PRNGKeyArray,
    num_paths: int = 10_000,
    num_steps: int | None = None,
    grid: GridChoice = "graded",
    save_at: Any = None,
    statistics: Sequence[Statistic] | None = None,
    weighted: bool = True,
    scheme: diffrax.AbstractSolver | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Paths:
    """Simulate a model. With the same key and options, the models of a problem share most of their noise.

    A solution's scenarios meet its beliefs within their noise as they come, and exactly with their weights, which are
    all but equal. Other models' scenarios have equal weights.

    Args:
        model: A `Solution`, `problem.expert(k)`, `problem.average()`, or `Model(problem, drift)`.
        key: A JAX random key.
        num_paths: How many scenarios.
        num_steps: Time steps. By default, with `save_at`: none between the saved times if steps can be exact, and else
            the fewest that pass a test. Without it: 500, doubled until they pass. With beliefs at n dates there are
            about `num_steps / sqrt(n)` between each two.
        grid: `"graded"` shortens the steps towards each belief's date, `"even"` does not; or your own
            times from 0 to the horizon. The paths also step on each date where a coefficient switches.
        save_at: The times or dates to keep, which are added to the grid. By default all of the grid is kept, or
            an even share of it if steps were added for accuracy and would take more than 2^27 numbers.
        statistics: Path statistics to record in `memory`, such as `[Integral("rate")]`, besides the beliefs' own.
        weighted: If false, a solution's scenarios are distinct, have equal weights, and meet each belief by themselves.
        scheme: A diffrax solver, such as `diffrax.Euler()`. By default steps are exact where they can be. Elsewhere
            they take Heun's rule for the drift and Euler's for the noise, skewed near a bound where a square root
            vanishes.
        mesh: Devices to split the paths across.
        throw: Whether a failure raises `SolveError`. If not, paths that failed have NaN for their weights, and a
            solution that is at fault gives a warning.

    Raises:
        SolveError: If paths are not finite, or show that the solution is wrong. Under `jit` or `vmap`, where 500 steps
            are taken, equinox raises an error if those are too few.

    Warns:
        AccuracyWarning: If the steps that you chose are too few, or no affordable number is enough.
    """
    if not isinstance(model, Solution | Model):
        raise ValueError("`model` must be a Solution, problem.expert(k), problem.average() or Model(problem, drift).")
    problem = model.problem
    solved = None
    drift = None
    is_expert = False
    if isinstance(model, Solution):
        solved = optimum(model)
        system = solved.system if statistics is None else _recording(problem, statistics)
    else:
        drift = model_drift(model)
        # An expert's breaks and time steps are the problem's already.
        is_expert = any(model.drift is expert for expert in problem.experts)
        system = _recording(model_problem(model), statistics, None if is_expert else drift)
    save_at, axis = read_times(save_at, time_axis(problem), "save_at")
    options = Options(
        key=as_key(key),
        num_paths=as_count(num_paths, "num_paths"),
        num_steps=None if num_steps is None else as_count(num_steps, "num_steps"),
        grid=grid_in(problem, system.timeline, grid),
        save_at=None if save_at is None else check_times(system.timeline, save_at, "save_at", axis),
        scheme=scheme,
        mesh=mesh,
        weighted=bool(weighted),
    )
    check_scheme(system, scheme)
    _warn_of_rounding(detached(system))
    if solved is None:
        drawn = _of_model(system, drift, is_expert, options)
    else:
        assert isinstance(model, Solution)
        drawn = _of_solution(Drawer(solved, system, model.labels, options))
    paths = _as_paths(drawn, system, replace(problem, _axis=axis), options.num_paths)
    if options.leaves_steps_to_us:
        paths = _with_hidden_steps_tested(paths, drawn, drift, throw)
    if drawn.verdict is not None:
        if drawn.verdict.blames_solution and throw:
            raise SolveError(drawn.verdict.message, paths)
        warnings.warn(drawn.verdict.message, AccuracyWarning, stacklevel=callers_level())
    if not throw:
        return paths
    broken_batch = drawn.drawn.broken
    # Comparing a Python number compiles nothing.
    is_broken = broken_batch >= 0 if is_traced(broken_batch) else int(broken_batch) >= 0
    return raise_if_broken(paths, is_broken, drawn.fault)
