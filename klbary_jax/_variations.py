"""Other problems of the paper, each reduced to an ordinary one."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ._base import as_floats, as_function, raise_on_failure, replace, require
from ._beliefs import Belief
from ._jumps import of_one_model
from ._problem import (
    Drift,
    Model,
    Problem,
    Solution,
    bare_dynamics,
    build,
    internals,
    model_drift,
    model_problem,
    statement,
    time_axis,
    with_internals,
)
from ._solve import solve
from ._solvers import AbstractSolver, FiniteDifference, Riccati, as_curve, refusal
from ._system import Dynamics, OtherDrift, checked_drift


class _OptimalDrift(eqx.Module):
    solution: Solution

    def __call__(self, t: Array, x: Array) -> Array:
        return self.solution.drift(t, x)


class _ModelDrift(eqx.Module):
    dynamics: Dynamics
    drift: OtherDrift | None

    def __call__(self, t: Array, x: Array) -> Array:
        return self.dynamics.drift(t, x.reshape(-1), self.drift).reshape(x.shape)


def distort(
    model: Solution | Model,
    beliefs: Sequence[Belief],
    solver: AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Solution:
    """Add beliefs to one model, changing it as little as possible (the paper's problem P').

    The solution's `divergence` is KL(new || model). Distorting the barycentre gives the same model as
    solving with the beliefs from the start. The other arguments are those of `solve`.

    Args:
        model: A `Solution`, `problem.expert(k)`, `problem.average()`, or `Model(problem, drift)`.
        beliefs: The beliefs to meet. Any that `model` was solved for are not kept.
    """
    if not isinstance(model, Solution | Model):
        raise ValueError("`model` must be a Solution, problem.expert(k), problem.average() or Model(problem, drift).")
    base = model.problem if isinstance(model, Solution) else model_problem(model)
    dynamics = bare_dynamics(base)
    if base.jumps and isinstance(model, Solution):
        raise ValueError(
            "A solution's jump sizes depend on the state, and an expert's cannot. Solve with all the beliefs at once."
        )
    if isinstance(model, Solution):
        # The history's length would make every solution compile anew.
        expert, remembers = _OptimalDrift(replace(model, history=None)), dynamics.memory.size > 0
    else:
        drift = model_drift(model)
        expert, remembers = _ModelDrift(dynamics.without_memory(), drift), drift is not None and drift.remembers
    if remembers:
        raise ValueError(
            "`model` depends on the path so far, and an expert cannot. Solve with all the beliefs at once."
        )
    problem = Problem(
        [expert],
        diffusion=statement(base).diffusion,
        x0=base.x0,
        horizon=base.horizon,
        beliefs=beliefs,
        names=base.names,
        lower=base.lower,
        upper=base.upper,
        jumps=list(map(of_one_model, statement(base).jumps, dynamics.jumps)),
        start=time_axis(base),
    )
    return solve(problem, solver, key=key, throw=throw)


def two_expert_expansion(problem: Problem, solver: Riccati | FiniteDifference | None = None) -> Solution:
    """The barycentre of two experts to first order in epsilon, the second one's weight.

    With Gamma = |sigma^-1 (mu_2 - mu_1)|^2 / 2 and Upsilon(t, x) = E int_t^T Gamma du under the first expert,
    the value is epsilon Upsilon and the drift is mu_1 + epsilon (mu_2 - mu_1 - Sigma grad Upsilon).
    Both are in error by O(epsilon^2). Upsilon comes from an exact solver, as the value's slope at 0.
    """
    if len(problem.experts) != 2 or problem.beliefs or problem.jumps:
        raise ValueError("The expansion needs a `problem` with two experts and no beliefs or jumps.")
    if not isinstance(solver, Riccati | FiniteDifference | None):
        raise ValueError("`solver` must be Riccati or FiniteDifference.")
    system = build(problem).system
    solver = solver or (Riccati() if refusal(Riccati(), system) is None else FiniteDifference())

    def barycentre(epsilon: Array) -> tuple[Any, Solution]:
        solution = solve(replace(problem, weights=jnp.stack([1 - epsilon, epsilon])), solver, throw=False)
        solution = with_internals(solution, policy=as_curve(internals(solution).policy, system.timeline))
        return eqx.filter((solution.divergence, internals(solution).policy), eqx.is_inexact_array), solution

    _, change, first = jax.jvp(barycentre, (jnp.zeros(()),), (problem.weights[1],), has_aux=True)
    divergence, policy = eqx.apply_updates((first.divergence, internals(first).policy), change)
    expansion = replace(
        with_internals(first, policy=policy), problem=problem, divergence=divergence, error=jnp.nan * first.error
    )
    return raise_on_failure(expansion, internals(expansion).status, ())


def _split(state: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    x, log_volatility = jnp.split(state, 2)
    return x.reshape(shape), log_volatility


def _volatility(given: Any, t: Any, x: Array) -> Array:
    return jnp.broadcast_to(jnp.ravel(jnp.asarray(given(t, x) if callable(given) else given)), (x.size,))


class _EnlargedDrift(eqx.Module):
    drift: Drift
    volatility: Array | Drift
    epsilon: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Array, state: Array) -> Array:
        x, log_volatility = _split(state, self.shape)
        pull = (jnp.log(_volatility(self.volatility, t, x)) - log_volatility) / self.epsilon
        return jnp.concatenate([checked_drift(self.drift, "experts", t, x), pull])


class _EnlargedDiffusion(eqx.Module):
    noise: Array

    def __call__(self, t: Array, state: Array) -> Array:
        log_volatility = jnp.split(state, 2)[1]
        return jnp.concatenate([jnp.exp(log_volatility), jnp.broadcast_to(self.noise, log_volatility.shape)])


class _OnState(eqx.Module):
    fn: Callable[..., Any]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, *time_and_state: Array) -> Any:
        return self.fn(*time_and_state[:-1], _split(time_and_state[-1], self.shape)[0])


def volatility_problem(
    experts: Sequence[Drift],
    volatilities: Sequence[Any],
    weights: Any = None,
    *,
    epsilon: Any,
    x0: Any,
    horizon: Any,
    beliefs: Sequence[Belief] = (),
    noise: Any = 1.0,
    start: Any = None,
) -> Problem:
    """An ordinary `Problem` for experts who disagree on volatility, on the enlarged state (X, Z).

    Expert k says dX = mu_k dt + exp(Z) dW and dZ = (log sigma_k - Z) / epsilon dt + noise dB. The logarithm
    keeps the volatility away from zero. Z starts at the weighted mean of log sigma_k.

    The divergence grows like 1 / epsilon^2 as epsilon shrinks: models with different volatilities are
    infinitely far apart. The other arguments are those of `Problem`, and beliefs see X alone.

    Args:
        experts: The drifts mu_k of X.
        volatilities: Each expert's sigma_k: positive, a scalar or `(d,)`, or a function of (t, x) giving one.
        epsilon: The time that Z takes to reach its target.
        noise: The volatility of Z. It wanders about `noise * sqrt(epsilon / 2)` from its target.
    """
    base = Problem(experts, weights, diffusion=1.0, x0=x0, horizon=horizon, beliefs=beliefs, start=start)
    if bare_dynamics(base).memory.size:
        raise ValueError("State path statistics on the enlarged problem: build a Problem from its fields.")
    if len(volatilities) != len(base.experts):
        raise ValueError(f"`volatilities` needs one entry for each of {len(base.experts)} experts.")
    given = [as_function(v, "volatilities") if callable(v) else as_floats(v, "volatilities") for v in volatilities]
    first = jnp.stack([_volatility(v, jnp.zeros(()), base.x0) for v in given])
    epsilon, noise = as_floats(epsilon, "epsilon"), as_floats(noise, "noise")
    for value, name in ((first, "volatilities"), (epsilon, "epsilon"), (noise, "noise")):
        require(value, lambda v: v > 0, f"`{name}` must be positive.")
    shape = base.x0.shape
    return Problem(
        [_EnlargedDrift(drift, v, epsilon, shape) for drift, v in zip(base.experts, given, strict=True)],
        base.weights,
        diffusion=_EnlargedDiffusion(noise),
        x0=jnp.concatenate([base.x0.reshape(-1), base.weights @ jnp.log(first)]),
        horizon=base.horizon,
        beliefs=[replace(belief, fn=_OnState(belief.fn, shape)) for belief in base.beliefs],
        start=start,
    )
