"""The one entry to every solver."""

import functools
import os
from typing import Any

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._base import (
    SolveError,
    Status,
    as_floats,
    as_host_floats,
    as_key,
    doing,
    is_staging,
    is_traced,
    raise_on_failure,
    split_labels,
    vector_by_label,
)
from .._beliefs import has_relative
from .._dual import has_free
from .._problem import Problem, Solution, internals, labels, optimum, with_internals
from .._solvers import AbstractSolver, Request
from .._storage import save
from .dispatch import Call, choose_and_run, first_fault
from .net import solve_over_net
from .relative import anchors_of, resolve_targets
from .ties import solve_with_ties
from .unpinned import solve_unpinned


def solve(
    problem: Problem,
    solver: AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | None = None,
    eta: Any = None,
    start: Solution | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Solution:
    """Find the model closest to the experts that meets the beliefs.

    With an exact solver or `MonteCarlo` it composes with `jit`, `vmap` and `grad`. With a learner, `grad` of the
    divergence works with respect to targets, weights and the experts' parameters.

    Args:
        problem: The experts, weights and beliefs.
        solver: If left out: `Riccati` or `FiniteDifference` where one applies, and else `LearnValue`. With no
            `key`, `MonteCarlo` stands in where they cannot be trusted, and for a problem with jumps that neither takes.
        key: A JAX random key. Learners and `MonteCarlo` need one.
        eta: Multipliers to solve at, in place of those that meet the beliefs.
        start: An earlier solution for a learner to start from.
        checkpoint: A file that a learner saves to after each chunk of training. Resume with
            `start=load(checkpoint, problem)`.
        mesh: Devices for a learner or `MonteCarlo` to split its paths across.
        throw: Whether a failure raises `SolveError`, or is only recorded in `solution.result`.

    Raises:
        ValueError: If the solver cannot take the problem. The message names one that can.
        SolveError: If the solve fails. Its `.solution` is the best one found.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"`problem` must be a Problem, not {type(problem).__name__}.")
    if not isinstance(solver, AbstractSolver | None):
        raise ValueError(f"`solver` must be a solver object, such as LearnValue(), not {solver!r}.")
    if not isinstance(start, Solution | None) or (start is not None and start.problem.x0.shape != problem.x0.shape):
        raise ValueError("`start` must be a Solution whose state has the shape of x0.")
    if any(split_labels(eta)[1]):
        eta = vector_by_label(eta, labels(problem), "eta", "the beliefs' rows")
    eta = None if eta is None else as_floats(as_host_floats(eta, "eta").reshape(-1), "eta")
    key = None if key is None else as_key(key)
    request = Request(key, eta, start and optimum(start), mesh, traced=is_traced((problem, eta)) or is_staging())
    with doing("solving"):
        return _solve(problem, solver, request, checkpoint, throw)


def _solve_with(
    problem: Problem,
    solver: AbstractSolver | None,
    request: Request,
    checkpoint: str | os.PathLike[str] | None,
    throw: bool,
) -> Solution:
    """Settle the relative targets and the free values, and solve."""
    resolved, barycentre = resolve_targets(problem, solver, request) if has_relative(problem) else (problem, None)
    earlier = None if barycentre is None else internals(barycentre).status
    if barycentre is not None and throw and not is_traced(earlier) and barycentre.message:
        raise SolveError(f"The barycentre, which relative targets need, failed. {barycentre.message}", barycentre)
    if (eta := request.eta) is not None and eta.size != (count := len(labels(resolved))):
        raise ValueError(f"`eta` needs one number for each of {count} belief rows, not {eta.size}.")
    call = Call(
        solver,
        request,
        anchors_of(problem, resolved),
        None if checkpoint is None else functools.partial(save, checkpoint),
    )
    solution = solve_with_ties(resolved, call, solve_unpinned if has_free(resolved.beliefs) else choose_and_run)
    status = internals(solution).status
    if earlier is not None:
        status = first_fault(Status(earlier.code, jnp.zeros(solution.eta.shape, bool), earlier.time), status)
    return with_internals(solution, status=status)


def _solve(
    problem: Problem,
    solver: AbstractSolver | None,
    request: Request,
    checkpoint: str | os.PathLike[str] | None,
    throw: bool,
) -> Solution:
    solve_with = functools.partial(_solve_with, problem, checkpoint=checkpoint, throw=throw)
    solution = solve_over_net(problem, solver, request, solve_with)
    status = internals(solution).status
    if checkpoint is not None and not request.traced:
        # A solve that failed before any training must not replace an earlier run's work.
        trained = internals(solution).policy.learned and solution.history is not None
        if status.ok or trained or not os.path.exists(os.path.expanduser(checkpoint)):
            save(checkpoint, solution)
    return raise_on_failure(solution, status, solution.labels, internals(solution).shifts) if throw else solution
