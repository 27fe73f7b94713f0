"""Solving a problem that holds a quantile at a value v which may be an atom.

The belief is then P(X < v) <= level <= P(X <= v), and has one row for both. The first solve takes the row as the
equality P(X <= v) = level, which is right if it pushes that chance up. Otherwise this is an active set method: the row
takes each inequality in turn until one binds, or neither does. Every solve has the same form, so none compiles again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import compiled, detached, repeat, replace
from .._beliefs import OfTail
from .._problem import Problem, Solution, build, internals
from .._solvers import Learner
from .._system import System
from .dispatch import Call, pick
from .unpinned import may_have_atoms, pilot_quantities

_MOST_SOLVES = 12
_SAME_COST = 1e-5  # nats, and the share of the divergence, within which two solves show that v is no atom


class _Rows(NamedTuple):
    """The rows that hold a quantile which may be an atom."""

    beliefs: dict[int, slice]  # each belief's index, and its place among these rows
    indices: np.ndarray  # of each among all the rows
    signs: np.ndarray  # of a multiplier that pushes P(X <= v) down


def _tied_rows(system: System, is_learned: bool) -> _Rows:
    rows = system.rows
    sizes = rows.layout.sizes
    beliefs = {}
    indices: list[int] = []
    signs: list[int] = []
    for j, belief in enumerate(rows.beliefs):
        if not (isinstance(belief, OfTail) and belief.holds_quantile and may_have_atoms(system, belief)):
            continue
        count = sizes[j] if belief.counts_below else sizes[j] // 2
        # Training twice takes long, so a learner does it only for an atom that paths show.
        if is_learned and not np.any(pilot_quantities(system)[j] == belief.thresholds(sizes[j])[:count]):
            continue
        beliefs[j] = slice(len(indices), len(indices) + count)
        indices += range(sum(sizes[:j]), sum(sizes[:j]) + count)
        signs += [1 if belief.counts_below else -1] * count
    return _Rows(beliefs, np.array(indices, np.int32), np.array(signs, np.int32))


class _Search(NamedTuple):
    solved: Float[Array, " tied"]  # the `ties` of the last solve
    ties: Float[Array, " tied"]  # those of the next
    was_slack: Bool[Array, " tied"]
    solves: Int[Array, ""]
    done: Bool[Array, ""]


@compiled
def _advance(last: _Search, eta: Array, ok: Array, indices: np.ndarray, signs: np.ndarray) -> _Search:
    pushes = signs * eta[indices]
    is_slack = (last.ties != 0) & ~(last.ties * pushes > 0)
    overreaches = (last.ties == 0) & ((pushes > 0) | ~ok)
    ties = jnp.where(overreaches, 1, jnp.where(is_slack, -last.ties, last.ties))
    # Rows that are slack on both sides at one optimum stay so.
    has_changed = (last.ties != last.solved) | is_slack
    is_confirmed = jnp.all(~has_changed | (is_slack & last.was_slack))
    is_final = ~ok | is_confirmed | ~jnp.any(is_slack)
    done = (is_final & ~jnp.any(overreaches)) | (last.solves + 1 >= _MOST_SOLVES)
    return _Search(last.ties, ties, is_slack, last.solves + 1, done)


def solve_with_ties(problem: Problem, call: Call, solve: Callable[[Problem, Call], Solution]) -> Solution:
    request = call.request
    if request.eta is not None or not any(isinstance(each, OfTail) for each in problem.beliefs):
        return solve(problem, call)
    system = build(detached(problem)).system
    is_learned = isinstance(call.solver or pick(system), Learner)
    if is_learned and request.traced:
        return solve(problem, call)
    rows = _tied_rows(system, is_learned)
    if not rows.beliefs:
        return solve(problem, call)

    def with_ties(problem: Problem, ties: Array | None) -> Problem:
        beliefs = list(problem.beliefs)
        for j, own in rows.beliefs.items():
            beliefs[j] = replace(beliefs[j], ties=None if ties is None else ties[own])
        return replace(problem, beliefs=tuple(beliefs))

    solutions: list[Solution] = []

    def step(last: _Search) -> _Search:
        solutions.append(solve(with_ties(detached(problem), last.ties), call))
        found = detached(solutions[-1])
        return _advance(last, found.eta, internals(found).status.ok, rows.indices, rows.signs)

    none: Any = np.zeros(rows.indices.size, problem.x0.dtype)
    first = _Search(*map(jnp.asarray, (none, none, none != 0, np.int32(0), False)))
    ties = repeat(lambda last: ~last.done, step, first, request.traced).solved
    if request.traced:
        return solve(with_ties(problem, ties), call)
    equality = solutions[0]
    if len(solutions) > 1 and _differ(equality, solutions[-1]):
        return solutions[-1]
    return replace(equality, problem=with_ties(equality.problem, None))


def _differ(first: Solution, second: Solution) -> bool:
    if bool(internals(first).status.ok) != bool(internals(second).status.ok):
        return True
    return abs(float(first.divergence) - float(second.divergence)) > _SAME_COST * (1 + float(first.divergence))
