"""Turning relative targets into numbers, from the barycentre."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from .._base import compiled, replace
from .._beliefs import Baseline, Relative, as_plain, has_relative, is_relative
from .._problem import Problem, Solution, build, internals, optimum
from .._scenarios import weighted_paths
from .._simulation import brownian, build_grid, in_chunks, resolution, weigh
from .._solvers import AbstractSolver, Request
from .._system import Optimum, Steering
from .dispatch import Call, choose_and_run
from .tails import exact_quantile, exact_shortfall

_PATHS = 2**17  # behind a relative target that no exact solver gives: less noise in its target, against the wait


@compiled
def _draw_scenarios(control: Steering, eta: Array, steps: int, key: Array) -> tuple[Array, Array]:
    """The rows' values on weighted paths, and the weights."""
    system, grid = control.system, build_grid(control.system.timeline, "graded", steps)
    chunk = lambda key, size: weigh(system, grid, brownian(system, key, grid, size), control)[0]
    outcome = in_chunks(chunk, key, _PATHS, system.x0.size, None)
    return outcome.values + system.rows.offsets, jax.nn.softmax(outcome.log_weights(eta))


def _weighted_values(solved: Optimum, key: Array) -> tuple[Array, Array]:
    """The same for a solution with no drift, on as many paths as it was found with."""
    drawn, _ = weighted_paths(solved, key, solved.policy.num_paths)  # pyright: ignore[reportAttributeAccessIssue]
    assert drawn.terms is not None
    return drawn.terms.values + solved.system.rows.offsets, jax.nn.softmax(drawn.log_weights)


@dataclasses.dataclass
class _Baseline(Baseline):
    barycentre: Solution
    draw: Callable[[], tuple[Array, Array]]
    rows: slice
    call: Call

    def moments(self) -> tuple[Array, Array]:
        return self.barycentre.achieved[self.rows], internals(self.barycentre).covariance[self.rows, self.rows]

    def scenarios(self) -> tuple[Array, Array]:
        values, weights = self.draw()
        return values[:, self.rows], weights

    def quantile(self, belief: Any) -> Array:
        found = exact_quantile(self.barycentre.problem, belief, self.moments(), self.call)
        return super().quantile(belief) if found is None else found

    def shortfall(self, belief: Any, quantile: Array) -> Array:
        found = exact_shortfall(self.barycentre.problem, belief, quantile, self.call)
        return super().shortfall(belief, quantile) if found is None else found


def resolve_targets(problem: Problem, solver: AbstractSolver | None, request: Request) -> tuple[Problem, Solution]:
    """Replace relative targets by numbers, from the barycentre: the solution at eta = 0."""
    pending = [j for j, belief in enumerate(problem.beliefs) if has_relative(belief)]
    plain = replace(problem, beliefs=tuple(as_plain(problem.beliefs[j]) for j in pending))
    sizes = build(plain).system.rows.layout.sizes
    plain = replace(plain, beliefs=tuple(map(as_plain, plain.beliefs, map(jnp.zeros, sizes))))
    key = jr.key(0) if request.key is None else request.key
    at_zero = request._replace(eta=jnp.zeros(sum(sizes)), start=None)
    barycentre = choose_and_run(plain, Call(solver, at_zero))

    @functools.cache
    def draw() -> tuple[Array, Array]:
        if not internals(barycentre).policy.has_drift:
            return _weighted_values(optimum(barycentre), jr.fold_in(key, 99))
        control = optimum(barycentre).control
        return _draw_scenarios(
            control, barycentre.eta, resolution(control.system, None).steps // 2, jr.fold_in(key, 99)
        )

    beliefs = list(problem.beliefs)
    for i, j in enumerate(pending):
        rows = slice(sum(sizes[:i]), sum(sizes[: i + 1]))
        beliefs[j] = beliefs[j].settled(_Baseline(barycentre, draw, rows, Call(solver, at_zero)))
    return replace(problem, beliefs=tuple(beliefs)), barycentre


def anchors_of(stated: Problem, resolved: Problem) -> tuple[tuple[Relative, Array], ...]:
    pairs = zip(jax.tree.leaves(stated.beliefs, is_leaf=is_relative), jax.tree.leaves(resolved.beliefs), strict=True)
    return tuple((leaf, number) for leaf, number in pairs if is_relative(leaf))
