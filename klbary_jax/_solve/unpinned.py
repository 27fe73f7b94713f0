"""Solving a problem whose beliefs leave values free."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from .._base import Status, cached_by_structure, compiled, compiled_over_paths, concrete, detached, replace
from .._beliefs import Belief, Shortfall, as_plain, free_values
from .._dual import Sampled, Trial, find_pins, guessed, nudged, pins_on, unsettled
from .._problem import Problem, Solution, as_solved, build, internals, optimum, with_internals
from .._simulation import brownian, grading_power, in_chunks, make_grid, resolution, steps_per_segment, weigh
from .._solvers import Learner
from .._system import Rows, Steering, System
from .._tracing import STATE, read_switches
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


def _unsettled(solution: Solution, allowed: float, beyond: Trial | None = None) -> Array:
    sizes = as_solved(solution.problem).rows.layout.sizes
    return unsettled(*detached((solution.problem.beliefs, sizes, _trial(solution))), allowed, detached(beyond))


def _beside_atom(solution: Solution, call: Call) -> Solution | None:
    """The solution with the free values a little further on, if a value at risk may have stopped at an atom."""
    problem = detached(solution.problem)
    system = as_solved(problem)
    tails = [each for each in system.rows.beliefs if isinstance(each, Shortfall) and each.free]
    if not any(may_have_atoms(system, each) for each in tails):
        return None
    beliefs = nudged(problem.beliefs, system.rows.layout.sizes, detached(_trial(solution)))
    return choose_and_run(replace(problem, beliefs=beliefs), call)


def may_have_atoms(system: System, belief: Belief) -> bool:
    """Whether a belief's quantity may: if it has flat pieces, or the state jumps where it has no noise."""
    if system.jumps and system.degenerate:
        return True
    return _has_switches(replace(system.with_beliefs([as_plain(belief)]).rows, terms=None))


@cached_by_structure
def _has_switches(rows: Rows) -> bool:
    switches = read_switches(lambda t, z: rows.quantity(rows.beliefs[0], t, z), rows.timeline.horizon, rows.x0)
    return any(switch.depends & STATE for switch in switches)


def pilot_quantities(system: System) -> tuple[Array, ...]:
    """Each belief's quantity on a few paths of the average model."""
    plain = system.with_beliefs([as_plain(each) for each in system.rows.beliefs])
    return _sampled(plain, None, _FOR_A_GUESS, jr.key(0)).quantities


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
    beside = None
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
        beside = _beside_atom(solution, chosen)
    if beside is not None:
        solution = replace(solution, error=solution.error + detached(jnp.abs(beside.divergence - solution.divergence)))
    far = _unsettled(solution, _ALLOWED, beside and _trial(beside))
    return with_internals(solution, status=internals(solution).status.flag("not_converged", far, far))
