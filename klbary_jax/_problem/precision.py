"""Errors that no solver sees in its own steps: rounding, changes in time that it missed, and a law's knots."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import Status, compiled, detached, replace
from .._beliefs import Distribution
from . import constraints, dynamics
from .problem import Problem, breaks_of
from .solution import Solution, internals, with_internals

COARSEST_STATE = 0.05  # the rounding of x0, against its travel, beyond which paths are mostly rounding
_HARMLESS = 5e-3  # nats
_WORST_SHARE = 0.2  # of the divergence
_MOST_MISSED = 0.02  # nats, or this share of a larger divergence, from changes in time
_STILL = 8  # times its rounding, within which a row is on its target, or is constant
_BLAMED_SHARE = 0.1
_ERRORS, _ROUNDING = 4, 1e-4  # how far below zero a divergence of zero may come out: in its errors, and in nats


@compiled
def state_rounding(problem: Problem) -> Float[Array, " d"]:
    """The spacing of floats at x0, against how far each coordinate moves. NaN for one that stays."""
    x0, end = dynamics.start(problem), problem.horizon
    spread = jnp.sqrt(end * jnp.diag(dynamics.covariance(problem, end / 2, x0)))
    # A coordinate without noise may start at rest, and be carried off by the others.
    carried = dynamics.flat_drift(problem, None, end / 2, x0 + jnp.where(jnp.all(spread > 0), 0, spread))
    travel = spread + end * jnp.abs(carried)
    return jnp.where(travel > 0, jnp.finfo(x0.dtype).eps * jnp.abs(x0) / travel, jnp.nan)


class _Figures(NamedTuple):
    status: Status
    eta: Array
    divergence: Array
    achieved: Array
    covariance: Array


@compiled
def _unseen(problem: Problem, found: _Figures, on_states: bool, solving: bool) -> tuple[Array, Status]:
    own, eta, divergence, achieved, covariance = found
    # A failed solve's figures say nothing about the rounding.
    eta, variance = jnp.where(own.ok & jnp.isfinite(eta), eta, 0), jnp.where(own.ok, jnp.diag(covariance), 0)
    bounds, eps, size = constraints.bounds(problem), jnp.finfo(eta.dtype).eps, jnp.abs(divergence)
    rounding = eps * jnp.abs(constraints.offsets(problem)) * solving
    near = jnp.minimum(jnp.abs(achieved - bounds.lower), jnp.abs(achieved - bounds.upper)) <= _STILL * rounding
    # A solver that works on states cannot tell a row this still from a constant.
    variance = jnp.where(variance > (_STILL * rounding * on_states) ** 2, variance, jnp.inf) + bounds.uncertainty**2
    rows = jnp.abs(eta) * rounding + jnp.where(near, rounding**2 / (2 * variance), 0)
    lost = jnp.sum(rows)
    status = Status.fine(eta.size).flag(
        "imprecise", lost > jnp.maximum(_HARMLESS, _WORST_SHARE * size), rows > _BLAMED_SHARE * jnp.max(rows, initial=0)
    )
    sensitivity = 2 * size + jnp.sqrt(2 * size)
    if on_states:
        # A coordinate that barely moves may be a constant of the model. If a belief is about it, its row shows that.
        coarse = jnp.nan_to_num(jnp.nanmin(state_rounding(problem)))
        status, lost = status.flag("imprecise", coarse > COARSEST_STATE), lost + coarse * sensitivity / 4
    if (breaks := breaks_of(problem)) is not None:
        missed = breaks.unresolved * (sensitivity + breaks.unresolved)
        status, lost = status.flag("unresolved_time", missed > _MOST_MISSED * jnp.maximum(1, size)), lost + missed
    return lost + sum(each.left_out for each in problem.beliefs if isinstance(each, Distribution)), status


@compiled
def _combined(
    divergence: Array, error: Array, own: Status, lost: Array, found: Status, learned: bool
) -> tuple[Array, Array, Status]:
    # Lost digits make a solver fail in ways that would name the wrong cause.
    first = own.ok | (found.has("imprecise") & ~own.has("invalid_input"))
    found = replace(found, code=jnp.where(first, found.code, 0))
    # No divergence is negative. Within its error it is zero, and beyond that the solve has failed.
    negative = divergence < -(_ERRORS * (error + lost) + _ROUNDING)
    status = found.then(own).flag("training_failed" if learned else "inaccurate", negative)
    return divergence - detached(jnp.where(status.ok, jnp.minimum(divergence, 0), 0)), error + lost, status


def with_unseen_errors(solution: Solution, solving: bool) -> Solution:
    inner = internals(solution)
    figures = _Figures(inner.status, solution.eta, solution.divergence, solution.achieved, inner.covariance)
    unseen = _unseen(*detached((solution.problem, figures)), inner.policy.reads_states, solving)
    learned = solution.solver.startswith("Learn")
    divergence, error, status = _combined(solution.divergence, solution.error, inner.status, *unseen, learned)
    return replace(with_internals(solution, status=status), divergence=divergence, error=error)
