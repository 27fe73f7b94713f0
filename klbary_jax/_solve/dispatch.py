"""Choosing a solver, checking its answer, and refining its grid while that helps."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import Interrupted, Status, compiled, concrete, detached, preferring_host, sizes
from .._beliefs import Bounds, Conditional, flag_empty
from .._checks import check_beliefs, with_sizes_checked, with_tails_checked, with_unseen_errors
from .._problem import Anchors, Problem, Solution, build, to_solution
from .._solvers import (
    AbstractSolver,
    FiniteDifference,
    Learner,
    LearnValue,
    Request,
    Riccati,
    Stopped,
    refined,
    refusal,
    run_solver,
)
from .._system import Answer, Figures, System

_STEEP = 1e30  # stands for the infinite slope of the divergence in a certain target

_FINE_SHARE, _FINE_NATS = 0.02, 1e-4  # an error that is small beside the divergence, and one that is small anyway
_MANY_BREAKS = 1024
_LOOSE_NATS = 1e-3
_ROUGH_SHARE = 1.0  # of the divergence: an error that still leaves an answer worth starting from


def _candidates(system: System) -> Iterator[AbstractSolver]:
    """The exact solvers that take it, the better one first."""
    # A grid follows a belief that is not quadratic further out than Riccati's quadrature does, but blurs its edges
    # along a coordinate without noise, and has few cells to spare beside very many time steps.
    riccati_first = system.rows.traits.degree <= 2 or system.degenerate
    riccati_first |= system.timeline.room > _MANY_BREAKS
    exact = (Riccati(), FiniteDifference())[:: 1 if riccati_first else -1]
    return (solver for solver in exact if refusal(solver, system) is None)


def _reasons(system: System) -> str:
    """Why each exact solver refuses the problem, without its advice on which other solver to use."""
    refusals = (refusal(solver, system) or "" for solver in (Riccati(), FiniteDifference()))
    return " ".join(reason.partition(" Use ")[0] for reason in refusals)


def pick(system: System) -> AbstractSolver:
    return next(_candidates(system), LearnValue())


@compiled
def first_fault(before: Status, after: Status) -> Status:
    return before.then(after)


def _needs_finer(answer: Answer, solver: AbstractSolver) -> bool:
    if (known := concrete((answer.status, answer.figures.divergence, answer.figures.error))) is None:
        return False
    status, divergence, error = known[0], float(known[1]), float(known[2])
    if not status.is_known("successful"):
        # On a grid that is too coarse, a stiff drift looks explosive, and a search may stall however long it runs.
        patient = isinstance(solver, FiniteDifference) and solver.max_steps >= FiniteDifference().max_steps
        return status.is_known("inaccurate", "nonfinite_drift", *["not_converged"] * patient)
    return max(error, -divergence) > max(max(_FINE_SHARE, getattr(solver, "tolerance", 0)) * divergence, _FINE_NATS)


def _is_loose(answer: Answer) -> bool:
    """Whether a success is worth a second opinion, though not a finer grid."""
    known = concrete((answer.status, answer.figures.error))
    return known is not None and known[0].is_known("successful") and float(known[1]) > _LOOSE_NATS


def _bears_out(finer: Figures, earlier: Figures) -> bool:
    """Whether a finer grid did no better, as when rounding takes over, and agrees with an earlier success."""
    if not earlier.status.ok or (finer.status.ok and finer.error < earlier.error):
        return False
    return bool(abs(finer.divergence - earlier.divergence) <= 3 * earlier.error)


def _later_attempts(system: System, given: AbstractSolver | None, first: AbstractSolver) -> Iterator[AbstractSolver]:
    """The other exact solver, if the choice is ours, and the first on finer grids."""
    others = [] if given is not None else [each for each in _candidates(system) if type(each) is not type(first)]
    finer = refined(first, system)
    # Riccati's own refinements are cheap, and a grid does no better on what it takes.
    for solver in (finer, *others) if isinstance(first, Riccati) else (*others, finer):
        while solver is not None:
            yield solver
            solver = refined(solver, system)


class _Attempt(NamedTuple):
    solver: AbstractSolver
    answer: Answer

    @property
    def succeeded(self) -> bool:
        return self.answer.status.is_known("successful")


def _run(system: System, given: AbstractSolver | None, request: Request) -> _Attempt:
    first = given or pick(system)
    if (reason := refusal(first, system)) is not None:
        raise ValueError(reason)
    if given is None and isinstance(first, Learner) and request.key is None:
        raise ValueError(
            "No exact solver takes this problem, so LearnValue will simulate paths, and needs `key`, such as "
            f"jax.random.key(0). {_reasons(system)}"
        )
    before = check_beliefs(system, request.eta is None)

    def attempt(solver: AbstractSolver, coarser: Answer | None = None) -> _Attempt:
        answer = with_tails_checked(
            system, run_solver(solver, system, request._replace(before=before, coarser=coarser))
        )
        answer = with_sizes_checked(system, answer)
        status = flag_empty(answer.status, system.rows.beliefs, system.rows.layout.sizes, answer.figures.achieved)
        return _Attempt(solver, answer.with_figures(status=first_fault(before, status)))

    best = attempt(first)
    later = iter(()) if isinstance(first, Learner) else _later_attempts(system, given, first)
    while (_needs_finer(best.answer, first) or _is_loose(best.answer)) and (solver := next(later, None)) is not None:
        found = best.answer.figures
        if type(solver) is not type(first):
            # The other solver is heard only if it does better.
            if (other := attempt(solver)).succeeded and not _needs_finer(other.answer, solver):
                return best if best.succeeded and found.error < other.answer.figures.error else other
            continue
        if not _needs_finer(best.answer, first):
            break
        # A search that ran off names culprits, and its box was widened on a guess.
        useful = found.error < _ROUGH_SHARE * found.divergence and not np.any(found.status.culprits)
        finer = attempt(solver, best.answer if useful else None)
        if _bears_out(finer.answer.figures, found):
            break
        best = finer
    return best


@compiled
def _conditioned(bounds: Bounds, eta: Array, divergence: Array, traced: bool) -> tuple[Array, Array]:
    """A solver holds a certain row's multiplier at a large number, which stands for infinity."""
    signs, targets = jnp.where(bounds.certain * eta > 0, bounds.certain, 0), bounds.binding(bounds.certain)
    if traced:
        divergence -= jnp.sum(_STEEP * signs * (targets - detached(targets)))
    return jnp.where(signs == 0, eta, jnp.where(signs > 0, jnp.inf, -jnp.inf)), divergence


class Call(NamedTuple):
    """One call to `solve`: what solvers are told, and what only its solutions need."""

    solver: AbstractSolver | None
    request: Request
    anchors: Anchors = ()
    checkpoint: Callable[[Solution], None] | None = None  # is given a learner's solution so far


def _placement(system: System, given: AbstractSolver | None, request: Request) -> AbstractContextManager[object]:
    """A small exact solve is thousands of tiny steps in a row, which suit the host. A traced one cannot move."""
    is_small = system.x0.size <= sizes().host_dimensions
    if is_small and not request.traced and not isinstance(given or pick(system), Learner):
        return preferring_host()
    return nullcontext()


def choose_and_run(problem: Problem, call: Call) -> Solution:
    (system, problem), request, solving = build(problem), call.request, call.request.eta is None
    wrapped = lambda solver, answer: to_solution(problem, type(solver).__name__, answer, call.anchors)
    learner, keep = call.solver or LearnValue(), call.checkpoint
    request = request if keep is None else request._replace(on_chunk=lambda answer: keep(wrapped(learner, answer)))
    try:
        with _placement(system, call.solver, request):
            solver, answer = _run(system, call.solver, request)
        # Where cells are too coarse, paths may do.
        on_cells = answer.policy.reads_states and not answer.policy.learned
        if (
            on_cells
            and call.solver is None
            and request.key is not None
            and not request.traced
            and answer.status.is_known("inaccurate")
        ):
            solver, answer = _run(system, learner, request)
    except Stopped as stopped:
        raise Interrupted(wrapped(learner, stopped.answer)) from None
    with _placement(system, solver, request):
        answer = with_unseen_errors(system, answer, solving)
    if solving and (any(system.rows.layout.chances) or any(isinstance(each, Conditional) for each in problem.beliefs)):
        eta, divergence = _conditioned(
            system.rows.bounds, answer.figures.eta, answer.figures.divergence, request.traced
        )
        answer = answer.with_figures(eta=eta, divergence=divergence)
    return wrapped(solver, answer)
