"""Importance sampling for rare events: a few training paths are pushed towards them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._base import compiled
from ...._simulation import (
    Pushes,
    Random,
    Step,
    TimeGrid,
    action,
    block_of,
    increments,
    make_grid,
    search_pushes,
    simulate,
    to_level,
)
from ...._system import System
from ...._tracing import slopes_optional
from .. import tuning
from .pilot import Pilot, edges_along


@compiled
@slopes_optional()
def _cheapest_pushes(system: System, steps: int, pushes: Any, edge: Any, signs: Any) -> Array:
    """From each start, the push of least action that reaches the edge; or NaN, if none came to cross it."""
    grid = make_grid(system.timeline, steps, 1)

    def margin(pushes: Pushes) -> tuple[Array, Array]:
        run = simulate(system, grid, increments(grid, pushes), observe=lambda step: step.x)
        values, matters = edges_along(system, grid, jnp.concatenate([run.observed, run.final[None]]))
        own = lambda table: jnp.broadcast_to(table, values.shape)[:, jnp.arange(edge.size), edge]
        found = -jnp.min(jnp.where(own(matters), signs * own(values), jnp.inf), axis=0)
        return found, found

    # Going half a standard deviation past the edge lands most pushed paths beyond it.
    pushes, margins = search_pushes(margin, pushes, to_level(tuning.FURTHEST_PUSH, 0.5), tuning.PUSH_ITERATIONS)
    return jnp.where(jnp.any(margins >= 0, axis=0)[:, None, None], pushes, jnp.nan)


def find_pushes(system: System, steps: int, pilot: Pilot) -> Pushes | None:
    """Pushes that carry a few training paths over the edges that the pilot hardly crossed."""
    closest = np.asarray(pilot.closest)
    frequency = np.mean(closest < 0, axis=0)
    rare = [edge for edge in np.argsort(frequency)[: tuning.MOST_RARE_EDGES] if frequency[edge] < tuning.RARE]
    if not rare:
        return None
    # Several starts, since an event may be reached in more than one way.
    starts = max(1, tuning.PUSH_STARTS // len(rare))
    paths, edge = np.argsort(closest[:, rare], axis=0)[:starts].T.reshape(-1), np.repeat(rare, starts)
    pushes = np.asarray(
        _cheapest_pushes(system, steps, np.asarray(pilot.pushes)[paths], edge, np.asarray(pilot.signs)[edge])
    )
    reachable = 2 * action(pushes) < tuning.FURTHEST_PUSH**2
    return jnp.asarray(pushes[reachable]) if reachable.any() else None


class DefensiveMixture(NamedTuple):
    """Noise of which a few paths get a push, with the density that undoes it (defensive importance sampling)."""

    system: System
    pushes: Pushes | None
    num_paths: int

    def _roles(self) -> np.ndarray:
        """Each path's push, or the last index for none."""
        index, count = np.arange(self.num_paths), 0 if self.pushes is None else len(self.pushes)
        return np.where(index % tuning.PUSHED_SHARE == 0, index // tuning.PUSHED_SHARE % max(count, 1), count)

    def noise(self, plain: Random, grid: TimeGrid) -> Random:
        if self.pushes is None:
            return plain
        pushes, roles = jnp.pad(self.pushes / jnp.sqrt(self.system.horizon), ((0, 1), (0, 0), (0, 0))), self._roles()
        pushed = lambda i: plain(i) + grid.dts[i] * pushes[:, block_of(self.system.horizon, grid.starts.t[i])][roles]
        return plain._replace(increments=pushed)

    def tally(self, step: Step) -> Array | None:
        if self.pushes is None:
            return None
        pushes = self.pushes[:, block_of(self.system.horizon, step.clock.t)] / jnp.sqrt(self.system.horizon)
        return jnp.sum(pushes * (step.noise - pushes * step.dt / 2), axis=1)

    def log_ratio(self, totals: Array | None) -> Float[Array, " paths"]:
        """Of the model's own paths against the mixture that was drawn."""
        if totals is None:
            return jnp.zeros(self.num_paths)
        shares = np.bincount(self._roles()) / self.num_paths
        return -jax.nn.logsumexp(jnp.pad(totals, ((0, 0), (0, 1))), b=jnp.asarray(shares, totals.dtype), axis=1)
