"""What every solver returns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import RESULTS, Status, compiled, is_traced, notes_on, replace, require, split_labels, vector_by_label
from .._beliefs import Relative, belief_notes
from .._jumps import Source
from .._system import Answer, Figures, History, Optimum, Policy, System
from .building import as_point, as_solved, labels
from .problem import Problem, times_in, without_dates

Field = Callable[..., Array]
Anchors = tuple[tuple[Relative, Array], ...]  # each relative target, and the number that it became

_ROUNDING = 1e-5  # the share of the horizon by which a time may lie outside it


class Internals(NamedTuple):
    """What the package keeps of a solve, beyond what users see."""

    status: Status
    policy: Policy
    covariance: Float[Array, "beliefs beliefs"]  # of the beliefs' quantities, under the optimum
    shifts: Float[Array, " beliefs"] | None = None  # of the targets of dependent rows
    anchors: Anchors = ()
    cut: Bool[Array, " beliefs"] | None = None  # the rows whose heavy tail was cut
    several_modes: Bool[Array, ""] | None = None  # as far as a learner's search can tell
    stands_in: Bool[Array, ""] | None = None  # whether MonteCarlo answered for the exact solvers


class Solution(eqx.Module):
    """The model closest to the experts that meets the beliefs.

    Attributes:
        problem: The problem solved, with relative targets settled.
        eta: The multipliers, flat and in the beliefs' order. The density is proportional to exp(-eta . Y).
            That of a probability of 0 or 1 is infinite.
        divergence: The minimised sum of pi_k KL(Q || P_k), in nats.
        achieved: The expectation of each belief's quantity under the optimum.
        error: The solver's estimate of the error in `divergence`: the grid's for an exact solver; for a
            learner or `MonteCarlo`, two standard errors plus the time step's bias.
        solver: The name of the solver that was used.
        history: A learner's `loss`, `beliefs` and `eta` at each update; `None` for an exact solver.
    """

    problem: Problem
    eta: Float[Array, " beliefs"]
    divergence: Float[Array, ""]
    achieved: Float[Array, " beliefs"]
    error: Float[Array, ""]
    solver: str = eqx.field(static=True)
    history: History | None
    _internals: Internals

    @property
    def result(self) -> RESULTS:
        """How the solve ended; compare it with `RESULTS.successful`."""
        return self._internals.status.result

    @property
    def message(self) -> str:
        """What went wrong, which beliefs are at fault, and what to try. Empty after a success."""
        return self._internals.status.describe(self.labels, self._internals.shifts)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed."""
        inner = self._internals
        found = notes_on(inner.status, self.labels, inner.shifts, inner.cut, inner.several_modes, inner.stands_in)
        return (*belief_notes(self.problem.beliefs, self.problem.names), *found)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of `eta`."""
        return labels(self.problem)

    def __repr__(self) -> str:
        if is_traced(self) or self.divergence.ndim:
            return super().__repr__()
        eta = np.array2string(np.asarray(self.eta), max_line_width=200, precision=5, threshold=8)
        numbers = f"divergence={float(self.divergence):.6g}, eta={eta}"
        return f"Solution({self.solver}, {numbers}, {self.message or 'successful'})"

    # These are partial functions rather than methods, which `jax.jit` would refuse as unhashable.
    @property
    def drift(self) -> Field:
        """`drift(t, x)`: the optimal drift theta = mu_bar + Sigma grad log omega, at one time and state.

        With path statistics it is `drift(t, x, memory)`, where `memory` is like one entry of `Paths.memory`. So are
        `value` and `omega`. A time outside the horizon is an error or, where `jit` or `vmap` hides it, gives NaN.
        """
        return Partial(_drift, self.problem, self._internals.policy)

    @property
    def value(self) -> Field:
        """`value(t, x)`: the value function L = -log omega. `LearnDrift` has none."""
        return Partial(_value, self.problem, self._internals.policy)

    @property
    def omega(self) -> Field:
        """`omega(t, x)`: the mean of exp(-int varsigma dt - eta . Y) from (t, x) on, under the average drift."""
        return Partial(_omega, self.problem, self._internals.policy)

    @property
    def jump_rate(self) -> Field:
        """`jump_rate(t, x)`: each source's optimal rate, int nu_bar omega(t, x + effect) / omega(t, x)."""
        return Partial(_jump_rate, self.problem, self._internals.policy)

    def moments(self, t: ArrayLike) -> tuple[Array, Array]:
        """The exact mean and covariance of X_t under the optimum. `Riccati` with quadratic beliefs only."""
        return _moments(as_solved(self.problem), self._internals.policy, _as_point(self.problem, t, self.problem.x0)[0])


def internals(solution: Solution) -> Internals:
    return solution._internals


def with_internals(solution: Solution, **changes: Any) -> Solution:
    return replace(solution, _internals=solution._internals._replace(**changes))


def to_solution(problem: Problem, solver: str, answer: Answer, anchors: Anchors = ()) -> Solution:
    eta, divergence, achieved, error, covariance, status = answer.figures
    inner = Internals(status, answer.policy, covariance, answer.shifts, anchors, answer.cut, answer.several_modes)
    return Solution(problem, eta, divergence, achieved, error, solver, answer.history, inner)


def optimum(solution: Solution) -> Optimum:
    inner, numbers = solution._internals, (solution.eta, solution.divergence, solution.achieved, solution.error)
    return Optimum(as_solved(solution.problem), Figures(*numbers, inner.covariance, inner.status), inner.policy)


def _is_within(t: Any, horizon: Any) -> Any:
    return (t >= -_ROUNDING * horizon) & (t <= (1 + _ROUNDING) * horizon)


def _within_horizon(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of (problem or system, policy, t, ...) give NaN at a time outside the horizon."""

    @functools.wraps(function)
    def guarded(model: Problem | System, policy: Policy, t: Array, *rest: Any) -> Any:
        inside = _is_within(t, model.horizon)
        # It runs at a valid time in any case, so that no NaN reaches the gradients of other times under `vmap`.
        values = function(model, policy, jnp.where(inside, t, 0), *rest)
        return jax.tree.map(lambda value: jnp.where(inside, value, jnp.nan), values)

    return guarded


def _as_point(problem: Problem, t: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
    t = times_in(problem, t, "t")
    if not is_traced(problem.horizon):
        end = float(problem.horizon)
        require(t, lambda t: _is_within(t, end), f"`t` must lie between 0 and the horizon {end:g}.")
    return as_point(problem, t, x)


def _needs_no_memory(problem: Problem, t: Any) -> bool:
    """Whether there is a memory, and it is that of the start."""
    return _has_memory(problem) and not is_traced(t) and bool(np.all(np.asarray(times_in(problem, t, "t")) == 0))


def _arguments(problem: Problem, t: Any, x: Any, memory: Any) -> tuple[Array, Array, Array | None, bool]:
    """A user's arguments, as the compiled functions below take them."""
    return *_as_point(problem, t, x), _as_memory(problem, memory), _needs_no_memory(problem, t)


def _drift(problem: Problem, policy: Policy, t: ArrayLike, x: ArrayLike, memory: ArrayLike | None = None) -> Array:
    return _optimal_drift(without_dates(problem), policy, *_arguments(problem, t, x, memory))


def _jump_rate(problem: Problem, policy: Policy, t: ArrayLike, x: ArrayLike, memory: ArrayLike | None = None) -> Array:
    return _optimal_rates(without_dates(problem), policy, *_arguments(problem, t, x, memory))


def _value(problem: Problem, policy: Policy, t: ArrayLike, x: ArrayLike, memory: ArrayLike | None = None) -> Array:
    if _has_memory(problem) and not policy.values_memory and not _needs_no_memory(problem, t):
        raise ValueError("With path statistics a learner's value function is known only at t = 0. Use an exact solver.")
    return _value_function(without_dates(problem), policy, *_arguments(problem, t, x, memory))


def _omega(problem: Problem, policy: Policy, t: ArrayLike, x: ArrayLike, memory: ArrayLike | None = None) -> Array:
    return jnp.exp(-_value(problem, policy, t, x, memory))


def _has_memory(problem: Problem) -> bool:
    return any(any(belief.statistics) for belief in problem.beliefs)


def _as_memory(problem: Problem, given: Any) -> Array | None:
    if any(split_labels(given)[1]):
        given = vector_by_label(given, as_solved(problem).memory.names, "memory", "the path statistics")
    return None if given is None else jnp.asarray(given, float)


def _whole_state(system: System, t: Array, x: Array, memory: Array | None, at_start: bool) -> Float[Array, " d"]:
    own = system.without_memory().inside(x.reshape(-1))
    z = system.memory.whole(own, system.memory.checked(memory, at_start))
    return system.memory.caught_up(z, z, t)


@compiled
@_within_horizon
def _optimal_drift(problem: Problem, policy: Policy, t: Array, x: Array, memory: Array | None, at_start: bool) -> Array:
    system = as_solved(problem)
    z = _whole_state(system, t, x, memory, at_start)
    push = system.sigma(t, z).times(policy.control(system, system.timeline.clock(t), z))
    return system.memory.split(system.drift(t, z) + push)[0]


@compiled
@_within_horizon
def _optimal_rates(problem: Problem, policy: Policy, t: Array, x: Array, memory: Array | None, at_start: bool) -> Array:
    system = as_solved(problem)
    z = system.boundary.clipped(_whole_state(system, t, x, memory, at_start).at[: x.size].set(x.reshape(-1)))
    potential = lambda z: policy.potential(system, system.timeline.clock(t), system.boundary.clipped(z))

    def rate(source: Source) -> Array:
        rises = jax.vmap(lambda size: potential(system.after_jump(source, t, z, size)))(source.sizes.middles.ravel())
        tilted = jnp.exp(jnp.log(source.masses.ravel()) + rises - potential(z))
        return source.rate(t, system.before_jump(z)) * jnp.sum(tilted, where=source.masses.ravel() > 0)

    return jnp.asarray([rate(source) for source in system.jumps], z.dtype)


@compiled
@_within_horizon
def _value_function(
    problem: Problem, policy: Policy, t: Array, x: Array, memory: Array | None, at_start: bool
) -> Array:
    """-log omega. A policy measures each row from its centre, and users from its target."""
    system = as_solved(problem)
    z, rows = _whole_state(system, t, x, memory, at_start), system.rows
    ahead = jnp.sum(policy.eta * (rows.bounds.binding(policy.eta) - policy.centres(system)) * rows.share_ahead(t))
    return -policy.log_omega(system, system.timeline.clock(t), z) - ahead


@compiled
@_within_horizon
def _moments(system: System, policy: Policy, t: Array) -> tuple[Array, Array]:
    (mean, covariance), shape, d = (
        policy.moments(system, system.timeline.clock(t)),
        system.memory.shape,
        system.memory.d,
    )
    return mean[:d].reshape(shape), covariance[:d, :d].reshape(2 * shape)
