"""The barycentre's quantiles and shortfalls, from an exact solver.

At eta = 0, the rows of a belief that holds its quantile at v give P(X <= v). So the quantile is a root in v. It is
bracketed, and then found by the Illinois rule on the normal score of that chance, which is nearly linear. Where the
chance stands still the law has atoms, and bisection finds one up to rounding. The derivative is implicit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from .._base import compiled, concrete, detached, repeat, replace
from .._beliefs import TIE_ROUNDING, OfTail
from .._problem import Problem, build, internals
from .._solvers import FiniteDifference, Riccati, refusal
from .dispatch import Call, choose_and_run, pick

_CLOSE = 2e-4  # in the normal score: a truer quantile, against solves that only chase rounding
_LEVEL = 1e-5  # a change in that score which is none
_MOST_SOLVES = 80

Values = Float[Array, " n"]


def _probe(problem: Problem, belief: OfTail, value: Values, call: Call) -> Callable[[Problem, Values], Array] | None:
    """The means of the belief's rows as a function of the problem and of v, which are NaN if the solve fails.

    It is `None` if no exact solver takes those rows.
    """
    system = build(detached(replace(problem, beliefs=(belief.probing(value),)))).system
    solver = call.solver or pick(system)
    if not isinstance(solver, Riccati | FiniteDifference) or refusal(solver, system) is not None:
        return None
    at_zero = Call(solver, call.request._replace(eta=jnp.zeros(system.rows.count)))

    def means(problem: Problem, value: Values) -> Array:
        solution = choose_and_run(replace(problem, beliefs=(belief.probing(value),)), at_zero)
        return _checked(solution.achieved, internals(solution).status.ok)

    return means


@compiled
def _checked(values: Array, ok: Array) -> Array:
    return jnp.where(ok, values, jnp.nan)


def _unless_failed(values: Values) -> Values | None:
    has_failed = concrete(jnp.any(jnp.isnan(detached(values))))
    return None if has_failed is not None and has_failed else values


class _Search(NamedTuple):
    """The bracket's ends are infinite until they are found. A miss is a normal score, less that of the level."""

    trying: Values
    ends: Float[Array, "2 n"]
    misses: Float[Array, "2 n"]
    weights: Float[Array, "2 n"]  # of the misses, which the Illinois rule halves at an end that stays
    has_atoms: Bool[Array, " n"]
    stride: Values  # outwards, while an end is missing
    done: Bool[Array, " n"]
    solves: Int[Array, ""]


@compiled
def _start(mean: Values, covariance: Array, level: Array) -> tuple[_Search, Values]:
    deviation = jnp.sqrt(jnp.maximum(jnp.diag(covariance), jnp.finfo(mean.dtype).tiny))
    ends = jnp.stack([jnp.full_like(mean, -jnp.inf), jnp.full_like(mean, jnp.inf)])
    no = jnp.zeros(mean.shape, bool)
    trying = mean + deviation * ndtri(level)
    return _Search(trying, ends, ends, jnp.ones_like(ends), no, deviation / 2, no, jnp.zeros((), int)), deviation


def _round_between(low: Values, high: Values) -> Values:
    """A number near the middle with few binary digits, as the atoms of counts have."""
    unit = 2 ** jnp.floor(jnp.log2((high - low) / 2))
    return jnp.where((low < 0) & (high > 0), 0, unit * jnp.round((low + high) / (2 * unit)))


@compiled
def _advance(last: _Search, below: Values, level: Array, deviation: Values) -> _Search:
    eps = jnp.finfo(below.dtype).eps
    miss = ndtri(jnp.clip(below, eps, 1 - eps)) - ndtri(level)
    replaces = jnp.stack([miss < 0, miss >= 0])
    is_inside = (below > eps) & (below < 1 - eps)
    has_atoms = last.has_atoms | (is_inside & jnp.any(replaces & (jnp.abs(miss - last.misses) < _LEVEL), axis=0))
    low, high = ends = jnp.where(replaces, last.trying, last.ends)
    misses = jnp.where(replaces, miss, last.misses)
    weights = jnp.where(replaces, 2, last.weights / 2)
    pulls = jnp.abs(misses) * jnp.minimum(weights, 1)
    # Solvers take a state within a few floats of an edge to be on it.
    hair = TIE_ROUNDING / 2 * eps * jnp.maximum(jnp.abs(high), deviation / 1000)

    # A secant that stalls may be closing in on a lone atom.
    bisects = has_atoms | (last.solves >= 12)
    trying = jnp.where(bisects, _round_between(low, high), low + (high - low) * pulls[0] / jnp.sum(pulls, axis=0))
    # A new upper end may be the atom itself, which a value just before it shows.
    is_fresh = replaces[1] & (last.ends[1] - last.trying > 2 * hair)
    trying = jnp.where(bisects & is_fresh, high - hair, trying)
    trying = jnp.where(jnp.isinf(low), high - last.stride, jnp.where(jnp.isinf(high), low + last.stride, trying))

    is_root = (jnp.abs(miss) < _CLOSE) & ~has_atoms
    is_atom = jnp.isfinite(high) & (high - low <= 1.5 * hair)
    found = jnp.where(is_root, last.trying, jnp.where(is_atom, high, trying))
    has_failed = jnp.isnan(below) | (last.solves >= _MOST_SOLVES)
    found = jnp.where(last.done, last.trying, jnp.where(has_failed, jnp.nan, found))
    done = last.done | is_root | is_atom | has_failed
    has_atoms = jnp.where(last.done, last.has_atoms, has_atoms | is_atom)
    return _Search(found, ends, misses, weights, has_atoms, 2 * last.stride, done, last.solves + 1)


def exact_quantile(problem: Problem, belief: OfTail, moments: tuple[Array, Array], call: Call) -> Values | None:
    """The quantile at the belief's level, if an exact solver finds it. `moments` are those of its quantity."""
    level = belief.level
    first, deviation = _start(*detached((*moments, level)))
    means = _probe(problem, belief, first.trying, call)
    if means is None:
        return None

    def below(problem: Problem, value: Values) -> Values:
        chances = means(problem, value)[: value.size]
        return chances if belief.counts_below else 1 - chances

    def step(last: _Search) -> _Search:
        return _advance(last, detached(below(detached(problem), last.trying)), detached(level), deviation)

    last = repeat(lambda last: ~jnp.all(last.done), step, first, call.request.traced)
    found = _unless_failed(last.trying)
    if found is None or not call.request.traced:
        return found
    density = jax.jvp(lambda value: below(detached(problem), value), (found,), (jnp.ones_like(found),))[1]
    miss = below(problem, found) - level
    return found - (miss - detached(miss)) / jnp.where(last.has_atoms, jnp.inf, detached(density))


def exact_shortfall(problem: Problem, belief: OfTail, quantile: Values, call: Call) -> Values | None:
    """The shortfall is the least of its row's mean over v. So it has no derivative through the quantile."""
    quantile = detached(quantile)
    means = _probe(problem, belief, quantile, call)
    return None if means is None else _unless_failed(means(problem, quantile)[quantile.size :])
