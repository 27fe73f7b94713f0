"""A first look at a problem: scales for the network, how fine a grid it needs, and which events are rare."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from ...._base import compiled_for_once
from ...._simulation import Pushes, Step, TimeGrid, as_pushes, brownian, make_grid, simulate
from ...._system import System
from ...transform import LogTransform, find_transform, softened, tamed, volatility_growth
from .. import tuning
from ..model.features import Edges, Features, crossings, edges


class Pilot(NamedTuple):
    features: Features
    sound: Array  # whether every function stayed finite
    roughness: Float[Array, ""]  # how much the coefficients change in a step, against the step's noise
    disagreement: Float[Array, ""]  # the mean integral of varsigma
    signs: Float[Array, " edges"]  # the sign of each edge function on most paths
    closest: Float[Array, "paths edges"]  # negative where a path crosses to the other side
    pushes: Pushes  # each path's noise
    ts: Float[Array, " times"]  # some times, and some of the states then
    xs: Float[Array, "times paths d"]


def edges_along(
    system: System, grid: TimeGrid, xs: Array, read: Callable[..., Edges] = crossings
) -> tuple[Array, Array]:
    """Each edge function along the paths, and the times at which it matters."""
    values = jax.vmap(jax.vmap(lambda t, x: read(system, t, x)[0], (None, 0)))(grid.ts, xs)
    _, running, segment = read(system, grid.ts[0], xs[0, 0])
    index = jnp.arange(grid.ts.size)[:, None, None]
    return values, jnp.where(running, index <= grid.ends[segment], index == grid.ends[segment])


def standardising(
    system: System, transform: LogTransform, growth: Array | None, ts: Array, xs: Array
) -> tuple[Array, Array]:
    """The paths' track and whitener, as `Features` holds them."""
    knots = jnp.linspace(0, 1 - 1e-6, tuning.TRACK_KNOTS) * system.horizon
    states = xs[jnp.searchsorted(ts[:-1], knots, method="compare_all")]
    transformed = tamed(jax.vmap(jax.vmap(transform))(states), growth)
    track, d = jnp.mean(transformed, axis=1), xs.shape[2]
    centred = (transformed - track[:, None]).reshape(-1, d)
    scale = jnp.sqrt(jnp.mean(centred**2, axis=0))
    # A coordinate that is the same on every path tells the network nothing.
    scale = jnp.where(scale > tuning.STILL * jnp.max(jnp.abs(track), axis=0), scale, jnp.inf)
    correlation = (centred / scale).T @ (centred / scale) / len(centred)
    return track, jnp.linalg.inv(jnp.linalg.cholesky(correlation + tuning.WHITENING_RIDGE * jnp.eye(d))) / scale


@compiled_for_once
def run_pilot(system: System, steps: int, key: Array, use_edges: bool) -> Pilot:
    grid, transform = make_grid(system.timeline, steps, 1), find_transform(system)

    def coefficients(t: Array, x: Array) -> Array:
        kick = system.sigma(t, x).times(jnp.cos(1.0 + jnp.arange(system.noises)))
        return jnp.stack([system.drift(t, x), kick])

    def observe(step: Step) -> tuple[Any, ...]:
        varsigma = system.local(step.clock.t, step.x).varsigma
        return step.x, step.noise, [coefficients(side.t, step.x) for side in step.sides], varsigma

    system = system.factorised()
    run = simulate(system, grid, brownian(system, jr.fold_in(key, 0), grid, tuning.PILOT_PATHS), observe=observe)
    xs, noise, sides, varsigma = jnp.concatenate([run.observed[0], run.final[None]]), *run.observed[1:]
    dts = grid.dts[:, None, None]
    shocks = jnp.sum(jnp.mean((jnp.diff(xs, axis=0) - sides[-1][:, :, 0] * dts) ** 2, axis=1), axis=0) / system.horizon
    if system.lacks_noise:
        # A coordinate without noise of its own has the spread that the others give it.
        silent = jnp.all(sides[-1][:, :, 1] == 0, axis=(0, 1))
        shocks = jnp.where(silent, jnp.var(xs, axis=(0, 1)) / system.horizon, shocks)
        shocks = jnp.where(shocks > 0, shocks, jnp.inf)
    # Within each step: a switch at a break needs no finer grid.
    drifts, kicks = jnp.moveaxis(sides[0][1:] - sides[-1][:-1], 2, 0)
    changes = (drifts**2 * dts[:-1] + 2 * kicks**2) / shocks * (dts[:-1] / jnp.mean(dts))
    sound = jnp.all(jnp.isfinite(varsigma)) & jnp.all(jnp.isfinite(run.final))
    if (roots := system.boundary.roots) is not None:
        transform = softened(transform, system, tuning.ROOT_MARGIN * jnp.mean(roots.box.distances(xs), axis=(0, 1)))
    growth = volatility_growth(system, transform)
    track, whitener = standardising(system, transform, growth, grid.ts, xs)

    used = np.s_[..., : None if use_edges else 0]
    values = edges_along(system, grid, xs, edges)[0][used]
    squares = jnp.diff(values, axis=0) ** 2
    # An edge on a held value has a volatility only while that moves.
    moving = squares != 0 if system.memory.held else jnp.ones_like(squares)
    rates = jnp.sum(squares, axis=(0, 1)) / jnp.sum(moving * dts, axis=(0, 1))
    if system.lacks_noise:
        # One that has no noise of its own moves smoothly, and its steps say nothing of its spread.
        moves, bends = (jnp.mean(jnp.diff(values, order, axis=0) ** 2, axis=(0, 1)) for order in (1, 2))
        rates = jnp.where(bends < moves, jnp.max(jnp.var(values, axis=1), axis=0) / system.horizon, rates)
    edge_scales = jnp.where(rates > 0, jax.lax.rsqrt(rates), 0)
    values, matters = (each[used] for each in edges_along(system, grid, xs))
    signs = jnp.where(jnp.sum(jnp.sign(values) * matters, axis=(0, 1)) < 0, -1.0, 1.0)
    closest = jnp.min(jnp.where(matters, signs * values, jnp.inf), axis=0)
    features, roughness = Features(transform, track, whitener, edge_scales, growth=growth), jnp.sqrt(jnp.mean(changes))
    kept = np.linspace(0, len(xs) - 1, tuning.KEPT_TIMES + 1).astype(int)[1:]
    paths = as_pushes(grid, noise), grid.ts[kept], xs[kept, : tuning.KEPT_PATHS]
    return Pilot(features, sound, roughness, jnp.mean(grid.dts @ varsigma), signs, closest, *paths)
