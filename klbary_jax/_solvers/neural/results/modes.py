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
from jaxtyping import Array, Float

from ...._base import compiled, compiled_for_once, finite
from ...._simulation import (
    BLOCKS,
    Pushes,
    Step,
    action,
    as_pushes,
    brownian,
    increments,
    make_grid,
    search_pushes,
    simulate,
    stretched,
    uphill,
    weigh,
)
from ...._system import Steering, System
from ...._tracing import slopes_optional
from .. import tuning
from ..model.policy import LearnedPolicy


class Modes(NamedTuple):
    pushes: Pushes  # in standard deviations over the horizon
    heights: Float[Array, " starts"]  # the optimum's log density there, up to a constant


class Finding(NamedTuple):
    several: bool = False  # modes of about one height
    lost: bool = False  # whether one that the learner does not visit holds a share of the mass
    minor: bool = False  # whether that one is so low that it is worth more training, but no refusal
    peaks: Pushes | None = None  # the highest ones, but for the peak nearest to the average drift

    @property
    def refused(self) -> bool:
        return self.lost and not self.minor


def may_have_modes(system: System) -> bool:
    """A Gaussian model with quadratic beliefs has one. Events give no slope to climb, and get pushes of their own."""
    traits, growth = system.traits, system.rows.traits.growth
    if system.jumps:
        return False  # pushes of the noise cannot stand in for jumps
    return not (traits.affine and (growth == 0 or (traits.additive and growth <= 2)))


@compiled
@slopes_optional()
def _climb(system: System, eta: Array, steps: int, starts: Any, rates: Any) -> Modes:
    system, grid = system.factorised(), make_grid(system.timeline, steps, 1)

    def heights(pushes: Pushes) -> tuple[Array, Array]:
        outcome = weigh(system, grid, increments(grid, pushes), None)[0]
        found = outcome.log_weights(finite(eta)) - action(pushes)
        return found, found

    pushes, found = search_pushes(heights, starts, uphill(rates, tuning.CLIMBS), tuning.CLIMBS)
    return Modes(pushes, found[-1])


@compiled_for_once
def _own_pushes(system: System, policy: LearnedPolicy, steps: int, key: Array) -> Pushes:
    system, grid = system.factorised(), make_grid(system.timeline, steps, 1)
    noise, move = brownian(system, key, grid, tuning.STARTS), lambda step: step.noise + step.control * step.dt
    moves = simulate(system, grid, noise, control=Steering(policy, system), observe=move).observed
    return as_pushes(grid, moves)


@compiled_for_once
def _log_weights(system: System, policy: LearnedPolicy, steps: int, modes: Modes) -> Float[Array, " starts"]:
    """Of the optimum against the learner."""
    system, grid = system.factorised(), make_grid(system.timeline, steps, 1)
    control = Steering(policy, system)

    def learned(step: Step) -> Array:
        drift = control(step.clock, step.control_point)
        narrowed = stretched(control, step.clock, step.control_point, step.dt, 0 * step.noise)[1]
        return jnp.sum(drift * (step.noise - drift * step.dt / 2)) + narrowed

    densities = simulate(system, grid, increments(grid, modes.pushes), tally=learned).totals
    return modes.heights + action(modes.pushes) - densities


@compiled
def _own_weights(system: System, policy: LearnedPolicy, eta: Array, steps: int, key: Array) -> Float[Array, " paths"]:
    """The optimum's log density, up to its constant, against the learner's on the learner's paths."""
    system, grid = system.factorised(), make_grid(system.timeline, steps, 1)
    noise = brownian(system, key, grid, tuning.WEIGHING_PATHS)
    return weigh(system, grid, noise, Steering(policy, system))[0].log_weights(eta)


@compiled
def _around(
    system: System, policy: LearnedPolicy, eta: Array, steps: int, push: Array, key: Array
) -> tuple[Array, Array]:
    """On paths whose noise has this push: the optimum's log density against theirs, and against the learner's."""
    system, grid = system.factorised(), make_grid(system.timeline, steps, 1)
    shifts, plain = increments(grid, push[None]), brownian(system, key, grid, tuning.WEIGHING_PATHS)

    def densities(step: Step) -> Array:
        own = shifts[step.number, 0] / jnp.where(step.dt > 0, step.dt, 1)
        drifts = jnp.stack([own, policy.control(system, step.clock, step.control_point)])
        return jnp.sum(drifts * (step.noise - drifts * step.dt / 2), axis=1)

    outcome, run = weigh(system, grid, lambda i: plain(i) + shifts[i], None, tally=densities)
    drawn, learned = outcome.log_weights(eta) - run.totals.T
    return drawn, learned


def _log_mean(logs: Any) -> float:
    return float(np.logaddexp.reduce(np.where(np.isnan(logs), -np.inf, logs)) - np.log(np.size(logs)))


def _holds_unseen_mass(seen: np.ndarray, missed: float, drawn: np.ndarray, learned: np.ndarray) -> bool:
    """Whether the paths with weights above all those `seen` hold a share of the whole mass, and of the mass nearby.

    The first allows twice for the nats that a fixed push has `missed`. In many dimensions those are so many that one
    stray path would meet it.
    """
    unseen = _log_mean(np.where(learned > np.nanmax(seen) + 1, drawn, -np.inf))
    return bool(unseen > max(_log_mean(seen) - 2 * missed, _log_mean(drawn)) + np.log(tuning.LEAST_LOST_MASS))


def _first_with_mass(
    system: System, policy: LearnedPolicy, eta: Array, steps: int, key: Array, own: Any, suspects: Modes
) -> float | None:
    """The height of the first suspect around which paths find mass, with weights above any of the learner's own."""
    seen = np.asarray(_own_weights(system, policy, eta, steps, key), float)
    around = lambda push: np.asarray(_around(system, policy, eta, steps, push, jr.fold_in(key, 1)), float)
    # A fixed push finds only part of a narrow mode's mass. The learner's own mode shows how much it misses.
    missed = max(_log_mean(seen) - _log_mean(around(own)[0]), 0)
    lost = (height for push, height in zip(*suspects, strict=True) if _holds_unseen_mass(seen, missed, *around(push)))
    return next(lost, None)


def _distinct(modes: Modes, among: np.ndarray) -> Modes:
    """The highest few that differ from each other."""
    kept: list[int] = []
    for i in np.flatnonzero(among)[np.argsort(-modes.heights[among])]:
        kept += [i] * bool(np.all(action(modes.pushes[kept] - modes.pushes[i]) > tuning.SAME_MODE))
    return jax.tree.map(lambda each: each[kept[: tuning.MOST_WEIGHED]], modes)


def _joined(modes: list[Modes]) -> Modes:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *modes)


def _top(heights: Any) -> float:
    return np.max(heights, where=np.isfinite(heights), initial=-np.inf)


def _high(heights: Any) -> np.ndarray:
    return heights > _top(heights) - tuning.LOWEST_MODE


def search(system: System, policy: LearnedPolicy, eta: Array, steps: int, key: Array, effort: float = 1) -> Finding:
    m, rng = system.noises, np.random.default_rng(np.asarray(jr.key_data(key)))
    shape, (gentle, bold) = (tuning.STARTS, BLOCKS, m), tuning.CLIMB_RATES
    floats = lambda value, shape: np.broadcast_to(value, shape).astype(eta.dtype)
    climb = lambda starts, rate: _climb(system, eta, steps, floats(starts, shape), floats(rate, shape[:1]))
    # The first start of each search is the average drift's own path, where training begins.
    sizes = np.append(0, np.geomspace(*tuning.START_SIZES, tuning.STARTS - 1))[:, None, None]
    rates, searches = np.where(sizes.ravel() > 0, bold, gentle), math.ceil(effort * np.clip(m / 2, *tuning.SEARCHES))
    far = _joined([climb(sizes * rng.standard_normal((tuning.STARTS, 1, m)), rates) for _ in range(searches)])
    # A volatility that grows the way the beliefs pull can make a mode further that way, which few random starts find.
    length = np.sqrt(2 * action(far.pushes[0]))
    if length > 0 and not system.traits.additive:
        far = _joined([far, climb(sizes * far.pushes[0] / length, rates)])
    others = _high(far.heights) & ~(action(far.pushes - far.pushes[0]) < tuning.SAME_MODE)
    if not others.any():
        return Finding()
    found = Finding(several=True, peaks=_distinct(far, others).pushes)
    modes = _joined([climb(_own_pushes(system, policy, steps, key), gentle), far])
    log_weights = np.asarray(_log_weights(system, policy, steps, modes), float)
    if not (own := log_weights[: tuning.STARTS][np.isfinite(log_weights[: tuning.STARTS])]).size:
        return found
    least, usual = np.quantile(own, [0, 0.5])
    unseen = log_weights > usual + 2 * (usual - least) + tuning.UNSEEN_MODE
    if not (suspects := _distinct(modes, _high(modes.heights) & unseen)).heights.size:
        return found
    main = modes.pushes[np.nanargmax(modes.heights[: tuning.STARTS])]
    if (height := _first_with_mass(system, policy, eta, steps, key, main, suspects)) is None:
        return found
    return found._replace(lost=True, minor=bool(height < _top(modes.heights) - tuning.MINOR_MODE))
