"""Choosing a solver, and refining its grid while that helps."""

from .._base import Status, compiled, concrete, replace
from .._problem import AbstractSolver, Problem, Request, Solution, constraints, with_breaks, with_unseen_errors
from .._simulation import check_tails
from .._solvers import FiniteDifference, Learner, LearnValue, Riccati


def _pick(problem: Problem) -> AbstractSolver:
    return next(solver for solver in (Riccati(), FiniteDifference(), LearnValue()) if solver._refusal(problem) is None)


@compiled
def first_fault(before: Status, after: Status) -> Status:
    return before.then(after)


def _needs_finer(solution: Solution) -> bool:
    # A stiff drift looks explosive on a grid that is too coarse.
    status = concrete(solution._status)
    return status is not None and bool(status.has("inaccurate") | status.has("nonfinite_drift"))


def _run(problem: Problem, solver: AbstractSolver, request: Request) -> Solution:
    if (refusal := solver._refusal(problem)) is not None:
        raise ValueError(refusal)
    if isinstance(solver, Learner):
        return solver._solve(problem, request)
    current: AbstractSolver | None = solver
    while True:
        solution = current._solve(problem, request)
        status = check_tails(
            problem, solution._status, solution.eta, solution._covariance, solution.achieved, solution.divergence
        )
        solution = replace(
            solution, _status=first_fault(constraints.check_inputs(problem, request.eta is None), status)
        )
        if not _needs_finer(solution) or (current := current._refined(problem)) is None:
            return solution


def choose_and_run(problem: Problem, solver: AbstractSolver | None, request: Request) -> Solution:
    problem = with_breaks(problem)
    solution = _run(problem, solver or _pick(problem), request)
    can_learn = solver is None and request.key is not None and not request.traced
    if can_learn and solution.solver == "FiniteDifference" and solution._status.has("inaccurate"):
        solution = _run(problem, LearnValue(), request)
    return with_unseen_errors(solution, request.eta is None)
