"""A first look at a problem: scales for the network, how fine a grid it needs, and how to reach rare events."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from .. import _dynamics
from .._jit import compiled
from .._problem import Problem
from .._stepping import Step, brownian, simulate
from .._time import Grid, make_grid
from .features import TRACK_KNOTS, Features, edges
from .warp import find_warp

PILOT_PATHS = 1024
_BLOCKS = 16
_SCOUT_SHARE = 8  # one path in this many


class Pilot(NamedTuple):
    features: Features
    sound: Array  # whether every function stayed finite
    roughness: Float[Array, ""]  # how much the coefficients change in a step, against the step's noise
    sides: Float[Array, " edges"]  # the sign of each edge function on most paths
    closest: Float[Array, "paths edges"]  # negative where a path crosses to the other side
    pushes: Float[Array, "paths blocks d"]  # each path's noise, averaged over blocks of time


def _block(problem: Problem, t: Array) -> Array:
    return jnp.minimum((t / problem.horizon * _BLOCKS + 1e-3).astype(int), _BLOCKS - 1)


def _edges_along(problem: Problem, grid: Grid, xs: Array) -> tuple[Array, Array]:
    """Each edge function along the paths, and the times at which it matters."""
    values = jax.vmap(jax.vmap(lambda t, x: edges(problem, t, x)[0], (None, 0)))(grid.ts, xs)
    _, running, segment = edges(problem, grid.ts[0], xs[0, 0])
    index = jnp.arange(grid.ts.size)[:, None, None]
    return values, jnp.where(running, index <= grid.ends[segment], index == grid.ends[segment])


@compiled
def run_pilot(problem: Problem, steps: int, key: Array, use_edges: bool) -> Pilot:
    d, grid, warp = problem.x0.size, make_grid(problem, steps, 1), find_warp(problem)

    def coefficients(t: Array, x: Array) -> Array:
        kick = _dynamics.sigma(problem, t, x).times(jnp.cos(1.0 + jnp.arange(d)))
        return jnp.stack([_dynamics.flat_drift(problem, None, t, x), kick])

    def record(step: Step) -> tuple[Any, ...]:
        varsigma = _dynamics.local(problem, step.clock.t, step.x).varsigma
        return step.x, step.noise, [coefficients(side.t, step.x) for side in step.sides], varsigma

    problem = _dynamics.factorised(problem)
    run = simulate(problem, grid, brownian(jr.fold_in(key, 0), grid, (PILOT_PATHS, d)), record=record)
    xs, noise, sides, varsigma = jnp.concatenate([run.records[0], run.final[None]]), *run.records[1:]
    dts = grid.dts[:, None, None]
    shocks = jnp.sum(jnp.mean((jnp.diff(xs, axis=0) - sides[-1][:, :, 0] * dts) ** 2, axis=1), axis=0) / problem.horizon
    # Within each step: a jump at a break needs no finer grid.
    drifts, kicks = jnp.moveaxis(sides[0][1:] - sides[-1][:-1], 2, 0)
    changes = (drifts**2 * dts[:-1] + 2 * kicks**2) / shocks * (dts[:-1] / jnp.mean(dts))
    sound = jnp.all(jnp.isfinite(varsigma)) & jnp.all(jnp.isfinite(run.final))
    warped = jax.vmap(jax.vmap(warp))(
        xs[jnp.searchsorted(grid.ts, jnp.linspace(0, 1 - 1e-6, TRACK_KNOTS) * problem.horizon, method="compare_all")]
    )
    track = jnp.mean(warped, axis=1)
    centred = (warped - track[:, None]).reshape(-1, d)
    scale = jnp.sqrt(jnp.mean(centred**2, axis=0))
    correlation = (centred / scale).T @ (centred / scale) / len(centred)
    whitener = jnp.linalg.inv(jnp.linalg.cholesky(correlation + 1e-5 * jnp.eye(d))) / scale

    values, matters = _edges_along(problem, grid, xs)
    if not use_edges:
        values, matters = values[..., :0], matters[..., :0]
    # An edge function's volatility is measured where it is near zero, since that is where it is used.
    near = 1 / (1e-3 + (values[1:] + values[:-1]) ** 2 / jnp.mean(values**2, axis=(0, 1)))
    rates = jnp.sum(near * jnp.diff(values, axis=0) ** 2, axis=(0, 1)) / jnp.sum(near * dts, axis=(0, 1))
    edge_scales = jnp.where(rates > 0, jax.lax.rsqrt(rates), 0)
    sides = jnp.where(jnp.sum(jnp.sign(values) * matters, axis=(0, 1)) < 0, -1.0, 1.0)
    closest = jnp.min(jnp.where(matters, sides * values, jnp.inf), axis=0)
    pushes = (
        jnp.einsum("tb,tpd->pbd", jax.nn.one_hot(_block(problem, grid.starts.t), _BLOCKS), noise)
        * _BLOCKS
        / problem.horizon
    )
    return Pilot(
        Features(warp, track, whitener, edge_scales), sound, jnp.sqrt(jnp.mean(changes)), sides, closest, pushes
    )


@compiled
def _cheapest_pushes(problem: Problem, steps: int, pushes: Any, edge: Any, sides: Any) -> Array:
    """From each start, the push of least energy that reaches the edge, by repeated linearising."""
    grid = make_grid(problem, steps, 1)

    def margin(push: Array, edge: Array, side: Array) -> Array:
        noise = push[_block(problem, grid.starts.t), None] * grid.dts[:, None, None]
        run = simulate(problem, grid, noise, record=lambda step: step.x)
        values, matters = _edges_along(problem, grid, jnp.concatenate([run.records, run.final[None]]))
        return jnp.min(jnp.where(matters, side * values, jnp.inf)[:, 0, edge])

    def improve(push: Array, edge: Array, side: Array) -> Array:
        value, slope = jax.value_and_grad(margin)(push, edge, side)
        size = jnp.linalg.norm(slope)
        length = (jnp.sum(slope * push) - value) / size
        # Going half a standard deviation past the edge lands most scouts beyond it.
        unit = jnp.sqrt(_BLOCKS / problem.horizon)
        return (jnp.maximum(length, -9 * unit) - unit / 2) * slope / size

    return jax.lax.fori_loop(0, 4, lambda _, pushes: jax.vmap(improve)(pushes, edge, sides), pushes)


def find_scouts(problem: Problem, steps: int, pilot: Pilot) -> Float[Array, "scouts blocks d"] | None:
    """Pushes that carry a few training paths over the edges that the pilot hardly crossed."""
    closest = np.asarray(pilot.closest)
    frequency = np.mean(closest < 0, axis=0)
    rare = [edge for edge in np.argsort(frequency)[:16] if frequency[edge] < 0.02]
    if not rare:
        return None
    # Several starts, since an event may be reached in more than one way.
    starts = max(1, 8 // len(rare))
    paths, edge = np.argsort(closest[:, rare], axis=0)[:starts].T.reshape(-1), np.repeat(rare, starts)
    pushes = np.asarray(
        _cheapest_pushes(problem, steps, np.asarray(pilot.pushes)[paths], edge, np.asarray(pilot.sides)[edge])
    )
    reachable = np.sum(pushes**2, axis=(1, 2)) * float(problem.horizon) / _BLOCKS < 9**2
    return jnp.asarray(pushes[reachable]) if reachable.any() else None


class Scouting(NamedTuple):
    """Noise in which one path in eight gets a push, with the density that undoes it."""

    problem: Problem
    pushes: Float[Array, "scouts blocks d"] | None
    num_paths: int

    def _roles(self) -> np.ndarray:
        """Each path's push, or the last index for none."""
        index, count = np.arange(self.num_paths), 0 if self.pushes is None else len(self.pushes)
        return np.where(index % _SCOUT_SHARE == 0, index // _SCOUT_SHARE % max(count, 1), count)

    def noise(self, plain: Callable[[Array], Array], grid: Grid) -> Callable[[Array], Array]:
        if self.pushes is None:
            return plain
        pushes, roles = jnp.pad(self.pushes, ((0, 1), (0, 0), (0, 0))), self._roles()
        return lambda i: plain(i) + grid.dts[i] * pushes[:, _block(self.problem, grid.starts.t[i])][roles]

    def tally(self, step: Step) -> Array | None:
        if self.pushes is None:
            return None
        pushes = self.pushes[:, _block(self.problem, step.clock.t)]
        return jnp.sum(pushes * (step.noise - pushes * step.dt / 2), axis=1)

    def log_ratio(self, totals: Array | None) -> Float[Array, " paths"]:
        """Of the model's own paths against the mixture that was drawn."""
        if totals is None:
            return jnp.zeros(self.num_paths)
        shares = np.bincount(self._roles()) / self.num_paths
        return -jax.nn.logsumexp(jnp.pad(totals, ((0, 0), (0, 1))), b=jnp.asarray(shares, totals.dtype), axis=1)
