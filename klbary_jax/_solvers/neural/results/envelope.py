"""Derivatives of a learner's divergence, by the envelope theorem: the optimal drift may be held fixed."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...._base import compiled, concrete, detached, finite, is_staging, is_traced, replace
from ...._beliefs import Quantile
from ...._simulation import brownian, grading_power, make_grid, node_length, over_sides, simulate, weigh
from ...._system import Answer, Steering, System, step_varsigma
from .. import tuning


def _fixed_parts(system: System) -> Any:
    beliefs = [
        belief if isinstance(belief, Quantile) else replace(belief, lower=None, upper=None)
        for belief in system.rows.beliefs
    ]
    jumps = [(source.effect, source.masses if len(source.sizes.masses) > 1 else None) for source in system.jumps]
    return system.diffusion, beliefs, system.x0, system.horizon, system.boundary.box, jumps


def _free_parts(system: System) -> tuple[Any, Array, Any]:
    return system.experts, system.weights, [source.rates for source in system.jumps]


@compiled
def _unseen_moves(system: System, moving: Any) -> tuple[Array, Array]:
    """Whether a small change in the `moving` numbers moves a drift by far more than its slope says, and whether it
    moves one that has no noise."""
    experts, grid, key = _free_parts(system)[0], make_grid(system.timeline, tuning.STEPS[0], 1), jax.random.key(0)
    noise = brownian(system, key, grid, tuning.ENVELOPE_PATHS)
    xs = simulate(system, grid, noise, observe=lambda step: step.x).observed
    ts = grid.ts[:-1, None] + grid.dts[:, None] * jax.random.uniform(key, xs.shape[:2])
    floats, rest = eqx.partition(experts, eqx.is_inexact_array)
    scale = jnp.minimum(system.horizon, jnp.min(jnp.std(xs[-1], axis=0)))
    size = lambda leaf, moves: (
        None if leaf is None else tuning.TRIAL_CHANGE * moves * (jnp.abs(leaf) + scale) * (2 + jnp.sin(leaf)) / 2
    )
    change = jax.tree.map(size, floats, moving, is_leaf=lambda leaf: leaf is None)

    def drifts(floats: Any) -> Array:
        varied = replace(system, experts=eqx.combine(floats, rest))
        return jax.vmap(jax.vmap(lambda t, x: varied.expert_drifts(t, x)))(ts, xs)

    largest = lambda values: jnp.max(jnp.abs(values), axis=(0, 1))
    (before, slope), after = jax.jvp(drifts, (floats,), (change,)), drifts(jax.tree.map(jnp.add, floats, change))
    abrupt = largest(after - before) > tuning.TRIAL_EXCESS * largest(slope) + tuning.TRIAL_ROUNDING * largest(before)
    unreached = lambda t, x, slope: system.sigma(t, x).unreached(slope, jnp.zeros_like(x))
    return jnp.any(abrupt), jnp.any(jax.vmap(jax.vmap(unreached))(ts, xs, slope))


def untraced(system: System) -> System:
    """The numbers behind a problem that `grad` is tracing."""
    if (numbers := concrete(system)) is None or is_staging():
        raise ValueError(
            "A learner decides when to stop in Python, so it cannot run under jit or vmap. "
            "Call it outside them, or use an exact solver."
        )
    if is_traced(_fixed_parts(system)):
        raise ValueError(
            "A learner's divergence has derivatives only with respect to the targets of plain beliefs, the experts' "
            "parameters and rates, and `weights` unless their jumps' sizes differ. Use an exact solver for others."
        )
    moving = jax.tree.map(lambda leaf: np.asarray(is_traced(leaf)), _free_parts(system)[0])
    may_switch = system.traits.discontinuous or system.timeline.room
    abrupt, silent = _unseen_moves(numbers, moving) if may_switch or system.lacks_noise else (False, False)
    if may_switch and abrupt:
        raise ValueError(
            "A learner has no derivative with respect to the date or the level at which a drift jumps. "
            "Use an exact solver."
        )
    if silent:
        raise ValueError("A learner has no derivative with respect to a drift that has no noise. Use an exact solver.")
    return numbers


@compiled
def _slopes(control: Steering, eta: Array, steps: int, key: Array) -> Any:
    """The gradient of the weighted divergence with respect to the experts and weights, on fixed paths."""
    system = control.system
    grid = make_grid(system.timeline, steps, grading_power(system))

    def chunk(key: Array) -> Any:
        outcome, run = weigh(
            system, grid, brownian(system, key, grid, tuning.ENVELOPE_PATHS), control, observe=lambda step: step
        )
        weights = jax.nn.softmax(outcome.log_weights(eta))

        def cost(varied: System, step: Any) -> Array:
            def rate(t: Array) -> Array:
                average = varied.drift(t, step.x)
                # The step's own volatility, which at a root wall is that of half a step later.
                middle = step.x + (system.boundary.roots is not None) * detached(average) * step.dt / 2
                pull = system.sigma(step.clock.t, middle).solve(average)
                return step_varsigma(varied, t, step.x, node_length(step.sides)) - jnp.sum(step.control * pull)

            found = over_sides(step.sides, rate)
            for i, source in enumerate(varied.jumps):
                own = source.rate(step.clock.t + step.dt / 2, varied.before_jump(step.x))
                found += step.dt * (own - step.leap.rates[i] * jnp.log(jnp.where(own > 0, own, 1)))
            return found

        def total(parts: Any) -> Array:
            shares = parts[1] / jnp.sum(parts[1])
            jumps = tuple(
                replace(each, rates=own, shares=shares) for each, own in zip(system.jumps, parts[2], strict=True)
            )
            varied = replace(system, experts=parts[0], weights=parts[1], jumps=jumps)
            return jnp.sum(jax.vmap(jax.vmap(lambda step: cost(varied, step)))(run.observed) @ weights)

        return eqx.filter_grad(total)(_free_parts(system))

    return jax.tree.map(
        lambda slopes: jnp.mean(slopes, axis=0), jax.lax.map(chunk, jax.random.split(key, tuning.ENVELOPE_CHUNKS))
    )


@eqx.filter_custom_vjp
def _sealed(inputs: Any, outputs: Any) -> Any:
    return outputs


@_sealed.def_fwd
def _sealed_forward(perturbed: Any, inputs: Any, outputs: Any) -> Any:
    return outputs, None


@_sealed.def_bwd
def _sealed_backward(residuals: Any, cotangents: Any, perturbed: Any, inputs: Any, outputs: Any) -> Any:
    raise ValueError("Of a learner's solution only `divergence` has derivatives. Use an exact solver for the others.")


def with_derivatives(answer: Answer, known: System, system: System, steps: int, key: Array) -> Answer:
    """Tie the divergence to the traced `system`, whose numbers are `known`. Other derivatives become an error."""
    bounds, found = system.rows.bounds, answer.figures
    if jnp.any(detached(bounds.uncertainty) > 0):
        raise ValueError("A learner's divergence has no derivatives when a belief is soft. Use an exact solver.")
    change = -jnp.sum(finite(found.eta) * bounds.binding(found.eta))
    parts = _free_parts(system)
    if is_traced(parts):
        pairs = zip(
            jax.tree.leaves(_slopes(Steering(answer.policy, known), found.eta, steps, key)),
            jax.tree.leaves(eqx.filter(parts, eqx.is_inexact_array)),
            strict=True,
        )
        change += sum(jnp.sum(slope * leaf) for slope, leaf in pairs)
    eta, achieved, policy = _sealed(change, (found.eta, found.achieved, answer.policy))
    divergence = found.divergence + (change - detached(change))
    return answer.with_figures(divergence=divergence, eta=eta, achieved=achieved)._replace(policy=policy)
