"""Choosing a solver, and refining its grid while that helps."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array

from .._base import Status, compiled, concrete, detached, replace
from .._problem import (
    AbstractSolver,
    Problem,
    Request,
    Solution,
    constraints,
    internals,
    is_degenerate,
    lifted,
    refined,
    refusal,
    room_for_breaks,
    run_solver,
    surveyed,
    with_internals,
    with_unseen_errors,
)
from .._simulation import check_beliefs
from .._solvers import FiniteDifference, Learner, LearnValue, Riccati

_STEEP = 1e30  # stands for the infinite slope of the divergence in a certain target

_FINE_SHARE, _FINE_NATS = 0.02, 1e-4  # an error that is small beside the divergence, and one that is small anyway
_MANY_BREAKS = 1024
_LOOSE_NATS = 1e-3
_ROUGH_SHARE = 1.0  # of the divergence: an error that still leaves an answer worth starting from


def _candidates(problem: Problem) -> Iterator[AbstractSolver]:
    """The exact solvers that take it, the better one first."""
    # A grid follows a belief that is not quadratic further out than Riccati's quadrature does, but blurs its edges
    # along a coordinate without noise, and has few cells to spare beside very many time steps.
    riccati_first = constraints.traits(problem).belief_degree <= 2 or is_degenerate(problem, memory_counts=False)
    riccati_first |= room_for_breaks(problem) > _MANY_BREAKS
    exact = (Riccati(), FiniteDifference())[:: 1 if riccati_first else -1]
    return (solver for solver in exact if refusal(solver, problem) is None)


def pick(problem: Problem) -> AbstractSolver:
    return next(_candidates(problem), LearnValue())


@compiled
def first_fault(before: Status, after: Status) -> Status:
    return before.then(after)


def _needs_finer(solution: Solution, solver: AbstractSolver) -> bool:
    if (known := concrete((internals(solution).status, solution.divergence, solution.error))) is None:
        return False
    status, divergence, error = known[0], float(known[1]), float(known[2])
    if not status.ok:
        # On a grid that is too coarse, a stiff drift looks explosive, and a search may stall however long it runs.
        patient = isinstance(solver, FiniteDifference) and solver.max_steps >= FiniteDifference().max_steps
        return bool(status.has("inaccurate", "nonfinite_drift", *["not_converged"] * patient))
    return max(error, -divergence) > max(max(_FINE_SHARE, getattr(solver, "tolerance", 0)) * divergence, _FINE_NATS)


def _is_loose(solution: Solution) -> bool:
    """Whether a success is worth a second opinion, though not a finer grid."""
    known = concrete((internals(solution).status, solution.error))
    return known is not None and bool(known[0].ok) and float(known[1]) > _LOOSE_NATS


def _bears_out(finer: Solution, earlier: Solution) -> bool:
    """Whether a finer grid did no better, as when rounding takes over, and agrees with an earlier success."""
    if not internals(earlier).status.ok or (internals(finer).status.ok and finer.error < earlier.error):
        return False
    return bool(abs(finer.divergence - earlier.divergence) <= 3 * earlier.error)


def _later_attempts(problem: Problem, given: AbstractSolver | None, first: AbstractSolver) -> Iterator[AbstractSolver]:
    """The other exact solver, if the choice is ours, and the first on finer grids."""
    others = [] if given is not None else [each for each in _candidates(problem) if type(each) is not type(first)]
    finer = refined(first, problem)
    # Riccati's own refinements are cheap, and a grid does no better on what it takes.
    for solver in (finer, *others) if isinstance(first, Riccati) else (*others, finer):
        while solver is not None:
            yield solver
            solver = refined(solver, problem)


def _run(problem: Problem, given: AbstractSolver | None, request: Request) -> Solution:
    first = given or pick(problem)
    if (reason := refusal(first, problem)) is not None:
        raise ValueError(reason)
    if isinstance(first, Learner):
        return run_solver(first, problem, request)
    before = check_beliefs(problem, request.eta is None)

    def attempt(solver: AbstractSolver, coarser: Solution | None = None) -> Solution:
        solution = run_solver(solver, problem, request._replace(coarser=coarser))
        return with_internals(solution, status=first_fault(before, internals(solution).status))

    best, later = attempt(first), _later_attempts(problem, given, first)
    while (_needs_finer(best, first) or _is_loose(best)) and (solver := next(later, None)) is not None:
        if type(solver) is not type(first):
            # The other solver is heard only if it does better.
            other = attempt(solver)
            if internals(other).status.ok and not _needs_finer(other, solver):
                return best if internals(best).status.ok and best.error < other.error else other
            continue
        if not _needs_finer(best, first):
            break
        finer = attempt(solver, best if best.error < _ROUGH_SHARE * best.divergence else None)
        if _bears_out(finer, best):
            break
        best = finer
    return best


@compiled
def _conditioned(problem: Problem, eta: Array, divergence: Array, traced: bool) -> tuple[Array, Array]:
    """A solver holds a certain row's multiplier at a large number, which stands for infinity."""
    bounds = constraints.bounds(problem)
    signs, targets = jnp.where(bounds.certain * eta > 0, bounds.certain, 0), bounds.binding(bounds.certain)
    if traced:
        divergence -= jnp.sum(_STEEP * signs * (targets - detached(targets)))
    return jnp.where(signs == 0, eta, jnp.where(signs > 0, jnp.inf, -jnp.inf)), divergence


def choose_and_run(problem: Problem, solver: AbstractSolver | None, request: Request) -> Solution:
    stated = surveyed(problem)
    problem, request = lifted(stated), request._replace(stated=stated)
    solution = _run(problem, solver, request)
    can_learn = solver is None and request.key is not None and not request.traced
    on_cells = solution.solver == "FiniteDifference" or (solution.solver == "Riccati" and solution.history is not None)
    if can_learn and on_cells and internals(solution).status.has("inaccurate"):
        solution = _run(problem, LearnValue(), request)
    solution = with_unseen_errors(solution, request.eta is None)
    if request.eta is None and any(constraints.chances(problem)):
        eta, divergence = _conditioned(problem, solution.eta, solution.divergence, request.traced)
        solution = replace(solution, eta=eta, divergence=divergence)
    return solution if problem is stated else replace(solution, problem=stated)
