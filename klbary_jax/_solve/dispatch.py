"""Choosing a solver, and refining its grid while that helps."""

from .._base import Status, compiled, concrete
from .._problem import (
    AbstractSolver,
    Problem,
    Request,
    Solution,
    internals,
    refined,
    refusal,
    run_solver,
    surveyed,
    with_internals,
    with_unseen_errors,
)
from .._simulation import check_beliefs
from .._solvers import FiniteDifference, Learner, LearnValue, Riccati


def _pick(problem: Problem) -> AbstractSolver:
    return next(solver for solver in (Riccati(), FiniteDifference(), LearnValue()) if refusal(solver, problem) is None)


@compiled
def first_fault(before: Status, after: Status) -> Status:
    return before.then(after)


def _needs_finer(solution: Solution) -> bool:
    # A stiff drift looks explosive on a grid that is too coarse.
    status = concrete(internals(solution).status)
    return status is not None and bool(status.has("inaccurate", "nonfinite_drift"))


def _run(problem: Problem, solver: AbstractSolver, request: Request) -> Solution:
    if (reason := refusal(solver, problem)) is not None:
        raise ValueError(reason)
    if isinstance(solver, Learner):
        return run_solver(solver, problem, request)
    current: AbstractSolver | None = solver
    before = check_beliefs(problem, request.eta is None)
    while True:
        solution = run_solver(current, problem, request)
        solution = with_internals(solution, status=first_fault(before, internals(solution).status))
        if not _needs_finer(solution) or (current := refined(current, problem)) is None:
            return solution


def choose_and_run(problem: Problem, solver: AbstractSolver | None, request: Request) -> Solution:
    problem = surveyed(problem)
    solution = _run(problem, solver or _pick(problem), request)
    can_learn = solver is None and request.key is not None and not request.traced
    if can_learn and solution.solver == "FiniteDifference" and internals(solution).status.has("inaccurate"):
        solution = _run(problem, LearnValue(), request)
    return with_unseen_errors(solution, request.eta is None)
