"""Modes of the optimum that a learner's paths never visit, and which no figure from those paths can show.

They are looked for as the pushes of the noise at which the optimum's density peaks, by climbing from many starts. A
peak that the learner finds unlikely is then weighed by importance sampling, since a high one may hold no mass.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Float

from ..._base import compiled, finite
from ..._problem import Problem, Steering, constraints, dynamics
from ..._simulation import Step, TimeGrid, brownian, make_grid, simulate, stretched, weigh
from ..._tracing import slopes_optional
from . import tuning
from .pilot import block_of
from .policy import LearnedPolicy

Pushes = Float[Array, "starts blocks m"]


class Modes(NamedTuple):
    pushes: Pushes  # in standard deviations over the horizon
    heights: Float[Array, " starts"]  # the optimum's log density there, up to a constant


class Finding(NamedTuple):
    several: bool = False  # modes of about one height
    lost: bool = False  # whether one that the learner does not visit holds a share of the mass


def may_have_modes(problem: Problem) -> bool:
    """A Gaussian model with quadratic beliefs has one. Events give no slope to climb, and get pushes of their own."""
    traits = constraints.traits(problem)
    return not (traits.affine and (traits.growth == 0 or (traits.additive and traits.growth <= 2)))


def _increments(problem: Problem, grid: TimeGrid, pushes: Pushes) -> Float[Array, "steps starts m"]:
    rates = jnp.moveaxis(pushes[:, block_of(problem, grid.starts.t)], 1, 0) / jnp.sqrt(problem.horizon)
    return rates * grid.dts[:, None, None]


def _action(pushes: Any) -> Any:
    return (pushes**2).sum(axis=(1, 2)) / (2 * tuning.BLOCKS)


@compiled
@slopes_optional()
def _climb(problem: Problem, eta: Array, steps: int, starts: Any, rates: Any) -> Modes:
    problem, grid = dynamics.factorised(problem), make_grid(problem, steps, 1)

    def heights(pushes: Pushes) -> tuple[Array, Array]:
        outcome = weigh(problem, grid, _increments(problem, grid, pushes), None)[0]
        found = outcome.log_weights(finite(eta)) - _action(pushes)
        return jnp.sum(found), found

    rate = optax.cosine_decay_schedule(1.0, tuning.CLIMBS)
    optimiser = optax.chain(optax.zero_nans(), optax.clip(1.0), optax.adam(rate, b1=0.7, b2=0.9))

    def climb(carry: tuple[Pushes, optax.OptState], _: None) -> tuple[tuple[Pushes, optax.OptState], Array]:
        slopes, found = jax.grad(heights, has_aux=True)(carry[0])
        changes, inner = optimiser.update(-slopes, carry[1])
        return (carry[0] + rates[:, None, None] * jnp.asarray(changes), inner), found

    (pushes, _), found = jax.lax.scan(climb, (starts, optimiser.init(starts)), None, tuning.CLIMBS)
    return Modes(pushes, found[-1])


@compiled
def _own_pushes(problem: Problem, policy: LearnedPolicy, steps: int, key: Array) -> Pushes:
    problem, grid = dynamics.factorised(problem), make_grid(problem, steps, 1)
    noise, move = brownian(problem, key, grid, tuning.STARTS), lambda step: step.noise + step.control * step.dt
    moves = simulate(problem, grid, noise, control=Steering(policy, problem), record=move).records
    own = jnp.einsum("tb,tpm->pbm", jax.nn.one_hot(block_of(problem, grid.starts.t), tuning.BLOCKS), moves)
    return own * tuning.BLOCKS / jnp.sqrt(problem.horizon)


@compiled
def _log_weights(problem: Problem, policy: LearnedPolicy, steps: int, modes: Modes) -> Float[Array, " starts"]:
    """Of the optimum against the learner."""
    problem, grid = dynamics.factorised(problem), make_grid(problem, steps, 1)
    control = Steering(policy, problem)

    def learned(step: Step) -> Array:
        drift = control(step.clock, step.control_point)
        narrowed = stretched(control, step.clock, step.control_point, step.dt, 0 * step.noise)[1]
        return jnp.sum(drift * (step.noise - drift * step.dt / 2)) + narrowed

    densities = simulate(problem, grid, _increments(problem, grid, modes.pushes), tally=learned).totals
    return modes.heights + _action(modes.pushes) - densities


@compiled
def _own_weights(problem: Problem, policy: LearnedPolicy, eta: Array, steps: int, key: Array) -> Float[Array, " paths"]:
    """The optimum's log density, up to its constant, against the learner's on the learner's paths."""
    problem, grid = dynamics.factorised(problem), make_grid(problem, steps, 1)
    noise = brownian(problem, key, grid, tuning.WEIGHING_PATHS)
    return weigh(problem, grid, noise, Steering(policy, problem))[0].log_weights(eta)


@compiled
def _around(
    problem: Problem, policy: LearnedPolicy, eta: Array, steps: int, push: Array, key: Array
) -> tuple[Array, Array]:
    """On paths whose noise has this push: the optimum's log density against theirs, and against the learner's."""
    problem, grid = dynamics.factorised(problem), make_grid(problem, steps, 1)
    shifts, plain = _increments(problem, grid, push[None]), brownian(problem, key, grid, tuning.WEIGHING_PATHS)

    def densities(step: Step) -> Array:
        own = shifts[step.number, 0] / jnp.where(step.dt > 0, step.dt, 1)
        drifts = jnp.stack([own, policy.control(problem, step.clock, step.control_point)])
        return jnp.sum(drifts * (step.noise - drifts * step.dt / 2), axis=1)

    outcome, run = weigh(problem, grid, lambda i: plain(i) + shifts[i], None, tally=densities)
    drawn, learned = outcome.log_weights(eta) - run.totals.T
    return drawn, learned


def _log_mean(logs: Any) -> float:
    return float(np.logaddexp.reduce(np.where(np.isnan(logs), -np.inf, logs)) - np.log(np.size(logs)))


def _holds_mass(
    problem: Problem, policy: LearnedPolicy, eta: Array, steps: int, key: Array, own: Any, suspects: Any
) -> bool:
    """Whether paths around these pushes find mass where the weights exceed any that the learner's own paths have."""
    seen = np.asarray(_own_weights(problem, policy, eta, steps, key), float)
    around = lambda push: np.asarray(_around(problem, policy, eta, steps, push, jr.fold_in(key, 1)), float)
    # A fixed push finds only part of a narrow mode's mass. The learner's own mode shows how much it misses.
    missed = max(_log_mean(seen) - _log_mean(around(own)[0]), 0)
    least = _log_mean(seen) + np.log(tuning.LEAST_LOST_MASS) - 2 * missed
    unseen = lambda drawn, learned: _log_mean(np.where(learned > np.nanmax(seen) + 1, drawn, -np.inf))
    return any(unseen(*around(push)) > least for push in suspects)


def _distinct(modes: Modes, among: np.ndarray) -> list[np.ndarray]:
    """The highest few that differ from each other."""
    found: list[np.ndarray] = []
    for push in np.asarray(modes.pushes)[among][np.argsort(-np.asarray(modes.heights)[among])]:
        found += [push] * all(_action((push - other)[None])[0] > tuning.SAME_MODE for other in found)
    return found[: tuning.MOST_WEIGHED]


def _joined(modes: list[Modes]) -> Modes:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *modes)


def _high(heights: Any) -> np.ndarray:
    return heights > np.max(heights, where=np.isfinite(heights), initial=-np.inf) - tuning.LOWEST_MODE


def search(problem: Problem, policy: LearnedPolicy, eta: Array, steps: int, key: Array, effort: float = 1) -> Finding:
    m, rng = dynamics.noises(problem), np.random.default_rng(np.asarray(jr.key_data(key)))
    shape, (gentle, bold) = (tuning.STARTS, tuning.BLOCKS, m), tuning.CLIMB_RATES
    floats = lambda value, shape: np.broadcast_to(value, shape).astype(eta.dtype)
    climb = lambda starts, rate: _climb(problem, eta, steps, floats(starts, shape), floats(rate, shape[:1]))
    # The first start of each search is the average drift's own path, where training begins.
    sizes = np.append(0, np.geomspace(*tuning.START_SIZES, tuning.STARTS - 1))[:, None, None]
    rates, searches = np.where(sizes.ravel() > 0, bold, gentle), math.ceil(effort * np.clip(m / 2, *tuning.SEARCHES))
    far = _joined([climb(sizes * rng.standard_normal((tuning.STARTS, 1, m)), rates) for _ in range(searches)])
    if np.all(_action(far.pushes - far.pushes[0])[_high(far.heights)] < tuning.SAME_MODE):
        return Finding()
    modes = _joined([climb(_own_pushes(problem, policy, steps, key), gentle), far])
    log_weights = np.asarray(_log_weights(problem, policy, steps, modes), float)
    if not (own := log_weights[: tuning.STARTS][np.isfinite(log_weights[: tuning.STARTS])]).size:
        return Finding(several=True)
    least, usual = np.quantile(own, [0, 0.5])
    unseen = log_weights > usual + 2 * (usual - least) + tuning.UNSEEN_MODE
    suspects, main = (
        _distinct(modes, _high(modes.heights) & unseen),
        modes.pushes[np.nanargmax(modes.heights[: tuning.STARTS])],
    )
    return Finding(several=True, lost=bool(suspects) and _holds_mass(problem, policy, eta, steps, key, main, suspects))
