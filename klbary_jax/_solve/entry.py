"""The one entry to every solver."""

import functools
import os
from typing import Any

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._base import SolveError, Status, as_floats, as_key, is_staging, is_traced, raise_on_failure, replace
from .._beliefs import has_relative
from .._problem import AbstractSolver, Problem, Request, Solution, constraints
from .._storage import save
from .dispatch import choose_and_run, first_fault
from .relative import anchors_of, settle_targets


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

    With an exact solver it composes with `jit`, `vmap` and `grad`. With a learner, `grad` of the divergence
    works with respect to targets, weights and the experts' parameters.

    Args:
        problem: The experts, weights and beliefs.
        solver: If left out: `Riccati` where it applies, then `FiniteDifference`, then `LearnValue`.
        key: A JAX random key. Only learners need one.
        eta: Multipliers to solve at, in place of those that meet the beliefs.
        start: An earlier solution for a learner to start from.
        checkpoint: A file that a learner saves to after each chunk of training. Resume with
            `start=load(checkpoint, problem)`.
        mesh: Devices for a learner to split its paths across.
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
    eta = None if eta is None else jnp.ravel(as_floats(eta, "eta"))
    request = Request(
        None if key is None else as_key(key), eta, start, mesh, None, is_traced((problem, eta)) or is_staging()
    )
    settled, barycentre = settle_targets(problem, solver, request) if has_relative(problem) else (problem, None)
    if barycentre is not None and not is_traced(barycentre._status) and not barycentre._status.ok and throw:
        raise SolveError(f"The barycentre, which relative targets need, failed. {barycentre.message}", barycentre)
    if eta is not None and eta.size != (count := constraints.count(settled)):
        raise ValueError(f"`eta` needs one number for each of {count} belief rows, not {eta.size}.")
    anchors = anchors_of(problem, settled)
    if checkpoint is not None:
        request = request._replace(on_chunk=functools.partial(save, checkpoint))
    solution = replace(choose_and_run(settled, solver, request._replace(anchors=anchors)), _anchors=anchors)
    if barycentre is not None:
        before = Status(barycentre._status.code, jnp.zeros(solution.eta.shape, bool), barycentre._status.time)
        solution = replace(solution, _status=first_fault(before, solution._status))
    if checkpoint is not None and solution.history is None and not request.traced:
        save(checkpoint, solution)
    return raise_on_failure(solution, solution._status, solution.labels, solution._shifts) if throw else solution
