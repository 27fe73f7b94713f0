"""The net under the exact solvers: `MonteCarlo` answers where they cannot be trusted, and no key asks for a learner.

A grid cannot see its own blind spots, such as an atom that it blurs. So its answer to a problem with jumps is tested
against a plain simulation, which shares nothing with it but the problem. Every simulation here has a fixed key.
"""

import math
from collections.abc import Callable

import jax
import jax.core
import jax.random as jr
import numpy as np

from .._base import SolveError, Status, concrete, padded_size, preferring_host
from .._problem import Problem, Solution, build, internals, optimum, with_internals
from .._scenarios import survives_simulation
from .._solvers import AbstractSolver, Learner, LearnValue, MonteCarlo, Request
from .dispatch import first_fault, pick

Solve = Callable[[AbstractSolver | None, Request], Solution]

_AIM = 8e-4  # nats, or this share of a larger divergence: the error that more paths are drawn for
_WORST = 25  # times that, beyond which the exact solver's failure stands
_MOST_GROWTH = 16  # of the paths


def _relative_error(solution: Solution) -> float:
    """The error in units of the aim, or zero where that is hidden."""
    known = concrete((solution.error, solution.divergence))
    return 0.0 if known is None else float(known[0]) / (_AIM * max(1, float(known[1])))


def _by_monte_carlo(solve: Solve, request: Request) -> Solution:
    request = request._replace(key=jr.key(0))
    solution = solve(MonteCarlo(), request)
    excess = _relative_error(solution)
    if excess > 1 and internals(solution).status.is_known("successful"):
        policy = internals(solution).policy
        count = math.ceil(min(excess**2, _MOST_GROWTH) * policy.num_paths)  # pyright: ignore[reportAttributeAccessIssue]
        solution = solve(MonteCarlo(num_paths=padded_size(count)), request)
    return with_internals(solution, stands_in=jax.device_put(np.True_))


def _tested(solution: Solution) -> Solution:
    """A grid's answer, which is `inaccurate` if it has jumps and a simulation contradicts it."""
    known = concrete(solution)
    status = internals(solution).status
    if known is None or solution.solver != "FiniteDifference" or not status.is_known("successful"):
        return solution
    with jax.core.eval_context(), preferring_host():
        if not known.problem.jumps or survives_simulation(optimum(known), jr.key(0)):
            return solution
    return with_internals(solution, status=first_fault(status, Status.fine(solution.eta.size).flag("inaccurate", True)))


def solve_over_net(problem: Problem, solver: AbstractSolver | None, request: Request, solve: Solve) -> Solution:
    """Solve, and turn to a learner or to `MonteCarlo` if the solver was ours to choose and has failed."""
    may_stand_in = solver is None and request.key is None
    if may_stand_in and problem.jumps and isinstance(pick(build(problem).system), Learner):
        return _by_monte_carlo(solve, request)
    causes = ("inaccurate", "not_converged", "nonfinite_drift") if problem.jumps else ("inaccurate",)
    try:
        first = solve(solver, request)
    except SolveError as error:  # of the barycentre, which relative targets need
        if may_stand_in and internals(error.solution).status.is_known(*causes):
            return _by_monte_carlo(solve, request)
        raise
    tested = _tested(first)
    if solver is None and request.key is not None and tested is not first:
        return solve(LearnValue(), request)
    if not (may_stand_in and internals(tested).status.is_known(*causes)):
        return tested
    second = _by_monte_carlo(solve, request)
    is_better = internals(second).status.is_known("successful") and _relative_error(second) < _WORST
    return second if is_better else tested
