"""The one entry to every solver: choosing one, settling relative targets, refining, and failing clearly."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from . import _constraints
from ._beliefs import Belief, Relative, Terminal, replace
from ._faults import check_tails
from ._inputs import as_floats, as_key, concrete, is_traced
from ._jit import compiled, is_staging
from ._paths import build_grid, check_steps, control_of, lean
from ._precision import with_unseen_errors
from ._problem import Problem, has_relative, is_relative, recorded, with_breaks
from ._results import SolveError, Status, raise_on_failure
from ._solution import AbstractSolver, Request, Solution
from ._solvers.finite_difference import FiniteDifference
from ._solvers.learners import Learner, LearnValue
from ._solvers.riccati import Riccati
from ._stepping import brownian, in_chunks, weigh
from ._storage import save


def _pick(problem: Problem) -> AbstractSolver:
    return next(solver for solver in (Riccati(), FiniteDifference(), LearnValue()) if solver._refusal(problem) is None)


@compiled
def _first(before: Status, after: Status) -> Status:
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
        solution = replace(solution, _status=_first(_constraints.check_inputs(problem, request.eta is None), status))
        if not _needs_finer(solution) or (current := current._refined(problem)) is None:
            return solution


def _choose_and_run(problem: Problem, solver: AbstractSolver | None, request: Request) -> Solution:
    problem = with_breaks(problem)
    solution = _run(problem, solver or _pick(problem), request)
    can_learn = solver is None and request.key is not None and not request.traced
    if can_learn and solution.solver == "FiniteDifference" and solution._status.has("inaccurate"):
        solution = _run(problem, LearnValue(), request)
    return with_unseen_errors(solution, request.eta is None)


class _Quantity(eqx.Module):
    """What a belief is about, as the function of a plain belief."""

    belief: Belief
    span: Array

    def __call__(self, x: Array) -> Array:
        return self.belief.quantity(self.span, x, self.span)


@compiled
def _scenarios(solution: Solution, steps: int, key: Array) -> tuple[Array, Array]:
    problem, d = solution.problem, solution.problem.x0.size
    grid = build_grid(problem, "graded", steps)
    chunk = lambda key, size: weigh(problem, grid, brownian(key, grid, (size, d)), control_of(solution))[0]
    outcome = in_chunks(chunk, key, 2**17, d, None)
    offset = _constraints.offsets(problem)
    return outcome.values + offset, jax.nn.softmax(outcome.log_weights(solution.eta))


class _Baseline(NamedTuple):
    barycentre: Solution
    draw: Callable[[], tuple[Array, Array]]
    rows: slice

    def moments(self) -> tuple[Array, Array]:
        return self.barycentre.achieved[self.rows], self.barycentre._covariance[self.rows, self.rows]

    def scenarios(self) -> tuple[Array, Array]:
        values, weights = self.draw()
        return values[:, self.rows], weights


def _settle(problem: Problem, solver: AbstractSolver | None, request: Request) -> tuple[Problem, Solution]:
    """Replace relative targets by numbers, from the barycentre: the solution at eta = 0."""
    pending = [j for j, belief in enumerate(problem.beliefs) if has_relative(belief)]
    observed = []
    for belief in (problem.beliefs[j] for j in pending):
        quantity = _Quantity(
            recorded(problem, belief), _constraints.dates(problem)[_constraints.segment_of(problem, belief)]
        )
        quantity = jax.tree.map(lambda node: None if is_relative(node) else node, quantity, is_leaf=is_relative)
        zeros = jnp.zeros(eqx.filter_eval_shape(quantity, problem.x0).shape)
        # A plain belief keeps its form, so that both solves share their compiled code.
        if type(belief).rows is Belief.rows:
            observed.append(replace(belief, lower=zeros, upper=zeros))
        else:
            observed.append(Terminal(quantity, equals=zeros, at=belief.at))
    plain = replace(problem, beliefs=tuple(observed))
    sizes = _constraints.layout(plain).sizes
    key = jr.key(0) if request.key is None else request.key
    at_zero = request._replace(eta=jnp.zeros(sum(sizes)), start=None, on_chunk=None)
    barycentre = _choose_and_run(plain, solver, at_zero)
    draw = functools.cache(lambda: _scenarios(lean(barycentre), check_steps(plain, None) // 2, jr.fold_in(key, 99)))
    beliefs = list(problem.beliefs)
    for i, j in enumerate(pending):
        beliefs[j] = beliefs[j].settled(_Baseline(barycentre, draw, slice(sum(sizes[:i]), sum(sizes[: i + 1]))))
    return replace(problem, beliefs=tuple(beliefs)), barycentre


def _anchors(stated: Problem, settled: Problem) -> tuple[tuple[Relative, Array], ...]:
    pairs = zip(jax.tree.leaves(stated.beliefs, is_leaf=is_relative), jax.tree.leaves(settled.beliefs), strict=True)
    return tuple((leaf, number) for leaf, number in pairs if is_relative(leaf))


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
    settled, barycentre = _settle(problem, solver, request) if has_relative(problem) else (problem, None)
    if barycentre is not None and not is_traced(barycentre._status) and not barycentre._status.ok and throw:
        raise SolveError(f"The barycentre, which relative targets need, failed. {barycentre.message}", barycentre)
    if eta is not None and eta.size != (count := _constraints.count(settled)):
        raise ValueError(f"`eta` needs one number for each of {count} belief rows, not {eta.size}.")
    anchors = _anchors(problem, settled)
    if checkpoint is not None:
        request = request._replace(on_chunk=functools.partial(save, checkpoint))
    solution = replace(_choose_and_run(settled, solver, request._replace(anchors=anchors)), _anchors=anchors)
    if barycentre is not None:
        before = Status(barycentre._status.code, jnp.zeros(solution.eta.shape, bool), barycentre._status.time)
        solution = replace(solution, _status=_first(before, solution._status))
    if checkpoint is not None and solution.history is None and not request.traced:
        save(checkpoint, solution)
    return raise_on_failure(solution, solution._status, solution.labels, solution._shifts) if throw else solution
