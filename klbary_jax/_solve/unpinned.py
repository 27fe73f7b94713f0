"""Solving a problem whose beliefs leave values free."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from .._base import Status, compiled, compiled_over_paths, concrete, detached, replace
from .._beliefs import as_plain, free_values
from .._dual import Sampled, Trial, find_pins, guessed, pins_on, unsettled
from .._problem import Problem, Solution, as_solved, build, internals, optimum, with_internals
from .._simulation import brownian, grading_power, in_chunks, make_grid, resolution, steps_per_segment, weigh
from .._solvers import Learner
from .._system import Steering, System
from .dispatch import Call, choose_and_run, pick

# Paths, and steps against `sample`'s: truer values to start from, against the wait.
_FOR_A_GUESS, _FOR_A_LEARNER = (2048, 0.125), (2**17, 0.5)
_ROUNDS = 3  # of training, each at the values that the last one's paths give
_SETTLED, _ALLOWED = 0.05, 0.1  # in a value's own unit. The belief is missed by about half the square


@compiled_over_paths
def _draw(system: System, guide: Steering | None, num_paths: int, steps: int, key: Array) -> Sampled:
    """Weighted to the barycentre, from the paths of the average drift or of an earlier solution."""
    ready = tuple(not free_values(belief) for belief in system.rows.beliefs)
    seen = system.with_beliefs([as_plain(each) if free_values(each) else each for each in system.rows.beliefs])
    grid = make_grid(system.timeline, steps, grading_power(system))
    chunk = lambda key, size: weigh(seen, grid, brownian(seen, key, grid, size), guide)[0]
    outcome, sizes = in_chunks(chunk, key, num_paths, system.x0.size, None), seen.rows.layout.sizes
    values = outcome.values + seen.rows.offsets
    quantities = tuple(values[:, sum(sizes[:j]) : sum(sizes[: j + 1])] for j in range(len(sizes)))
    log_prior = jax.nn.log_softmax(outcome.log_weights(jnp.zeros(sum(sizes))))
    return Sampled(quantities, log_prior, ready, system.rows.layout.chances)


def _sampled(system: System, guide: Solution | None, effort: tuple[int, float], key: Array) -> Sampled:
    steps = steps_per_segment(system.timeline, int(effort[1] * resolution(system, None).steps))
    return _draw(system, guide and optimum(guide).control, effort[0], steps, key)


@compiled
def _as_trial(divergence: Array, achieved: Array, status: Status) -> Trial:
    return Trial(divergence, achieved, status.ok)


def _trial(solution: Solution) -> Trial:
    return _as_trial(solution.divergence, solution.achieved, internals(solution).status)


def _unsettled(solution: Solution, allowed: float) -> Array:
    sizes = as_solved(solution.problem).rows.layout.sizes
    return unsettled(*detached((solution.problem.beliefs, sizes, _trial(solution))), allowed)


def _learned(problem: Problem, call: Call, key: Array) -> Solution:
    """A learner is too slow to search with, so the values come from weighted paths."""
    known, solution = concrete(problem) or problem, None
    system = build(known).system
    for number in range(_ROUNDS):
        sampled = _sampled(system, solution and concrete(solution), _FOR_A_LEARNER, jr.fold_in(key, 98 - number))
        found = map(free_values, pins_on(known.beliefs, sampled, traced=False))
        beliefs = tuple(replace(belief, **free) for belief, free in zip(problem.beliefs, found, strict=True))
        solution = choose_and_run(replace(problem, beliefs=beliefs), call)
        if not internals(solution).status.ok or not concrete(_unsettled(solution, _SETTLED).any()):
            break
        call = call._replace(request=call.request._replace(start=optimum(concrete(solution) or solution)))
    assert solution is not None
    return solution


def solve_unpinned(problem: Problem, call: Call) -> Solution:
    system, request = build(detached(problem)).system, call.request
    chosen = call._replace(solver=call.solver or pick(system))
    if isinstance(chosen.solver, Learner):
        if request.key is None or concrete(problem) is None:
            return choose_and_run(problem, chosen)  # which says what a learner needs
        solution = _learned(problem, chosen, request.key)
    else:
        pilot = _sampled(system, None, _FOR_A_GUESS, jr.key(0))
        beliefs = guessed(problem.beliefs, pilot.quantities, jnp.exp(pilot.log_prior))
        solve = lambda beliefs: _trial(choose_and_run(replace(problem, beliefs=beliefs), chosen))
        beliefs = find_pins(beliefs, system.rows.layout.sizes, solve, request.traced)
        solution = choose_and_run(replace(problem, beliefs=beliefs), call)
    far = _unsettled(solution, _ALLOWED)
    return with_internals(solution, status=internals(solution).status.flag("not_converged", far, far))
