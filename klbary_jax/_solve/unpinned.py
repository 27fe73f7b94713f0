"""Solving a problem whose beliefs leave values free."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from .._base import Status, compiled, compiled_over_paths, concrete, detached, replace
from .._beliefs import as_plain, free_values
from .._dual import Sampled, Trial, find_pins, guessed, pins_on, unsettled
from .._problem import (
    AbstractSolver,
    Problem,
    Request,
    Solution,
    constraints,
    control_of,
    for_paths,
    internals,
    lifted,
    surveyed,
    with_internals,
)
from .._simulation import brownian, grading_power, in_chunks, make_grid, resolution, steps_per_segment, weigh
from .._solvers import Learner
from .dispatch import choose_and_run, pick

# Paths, and steps against `sample`'s: truer values to start from, against the wait.
_FOR_A_GUESS, _FOR_A_LEARNER = (2048, 0.125), (2**17, 0.5)
_ROUNDS = 3  # of training, each at the values that the last one's paths give
_SETTLED, _ALLOWED = 0.05, 0.1  # in a value's own unit. The belief is missed by about half the square


@compiled_over_paths
def _draw(problem: Problem, guide: Solution | None, num_paths: int, steps: int, key: Array) -> Sampled:
    """Weighted to the barycentre, from the paths of the average drift or of an earlier solution."""
    problem, ready = lifted(problem), tuple(not free_values(belief) for belief in problem.beliefs)
    seen = replace(problem, beliefs=tuple(as_plain(each) if free_values(each) else each for each in problem.beliefs))
    grid, control = make_grid(problem, steps, grading_power(problem)), guide and control_of(guide)
    chunk = lambda key, size: weigh(seen, grid, brownian(seen, key, grid, size), control)[0]
    outcome, sizes = in_chunks(chunk, key, num_paths, problem.x0.size, None), constraints.layout(seen).sizes
    values = outcome.values + constraints.offsets(seen)
    quantities = tuple(values[:, sum(sizes[:j]) : sum(sizes[: j + 1])] for j in range(len(sizes)))
    log_prior = jax.nn.log_softmax(outcome.log_weights(jnp.zeros(sum(sizes))))
    return Sampled(quantities, log_prior, ready, constraints.chances(problem))


def _sampled(problem: Problem, guide: Solution | None, effort: tuple[int, float], key: Array) -> Sampled:
    problem = surveyed(problem)
    steps = steps_per_segment(problem, int(effort[1] * resolution(lifted(problem), None).steps))
    return _draw(problem, guide and for_paths(guide), effort[0], steps, key)


@compiled
def _as_trial(divergence: Array, achieved: Array, status: Status) -> Trial:
    return Trial(divergence, achieved, status.ok)


def _trial(solution: Solution) -> Trial:
    return _as_trial(solution.divergence, solution.achieved, internals(solution).status)


def _unsettled(solution: Solution, allowed: float) -> Array:
    sizes = constraints.layout(solution.problem).sizes
    return unsettled(*detached((solution.problem.beliefs, sizes, _trial(solution))), allowed)


def _learned(problem: Problem, solver: AbstractSolver | None, request: Request, key: Array) -> Solution:
    """A learner is too slow to search with, so the values come from weighted paths."""
    known, solution = concrete(problem) or problem, None
    for number in range(_ROUNDS):
        sampled = _sampled(known, solution and concrete(solution), _FOR_A_LEARNER, jr.fold_in(key, 98 - number))
        found = map(free_values, pins_on(known.beliefs, sampled, traced=False))
        beliefs = tuple(replace(belief, **free) for belief, free in zip(problem.beliefs, found, strict=True))
        solution = choose_and_run(replace(problem, beliefs=beliefs), solver, request)
        if not internals(solution).status.ok or not concrete(_unsettled(solution, _SETTLED).any()):
            break
        request = request._replace(start=concrete(solution))
    assert solution is not None
    return solution


def solve_unpinned(problem: Problem, solver: AbstractSolver | None, request: Request) -> Solution:
    chosen = solver or pick(lifted(problem))
    if isinstance(chosen, Learner):
        if request.key is None or concrete(problem) is None:
            return choose_and_run(problem, chosen, request)  # which says what a learner needs
        solution = _learned(problem, chosen, request, request.key)
    else:
        pilot = _sampled(detached(problem), None, _FOR_A_GUESS, jr.key(0))
        beliefs = guessed(problem.beliefs, pilot.quantities, jnp.exp(pilot.log_prior))
        solve = lambda beliefs: _trial(choose_and_run(replace(problem, beliefs=beliefs), chosen, request))
        beliefs = find_pins(beliefs, constraints.layout(problem).sizes, solve, request.traced)
        solution = choose_and_run(replace(problem, beliefs=beliefs), solver, request)
    far = _unsettled(solution, _ALLOWED)
    return with_internals(solution, status=internals(solution).status.flag("not_converged", far, far))
