"""Importance sampling for rare events: a few training paths are pushed towards them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import compiled
from ..._problem import Problem
from ..._simulation import Step, TimeGrid, make_grid, simulate
from ..._tracing import slopes_optional
from . import tuning
from .pilot import Pilot, block_of, edges_along


@compiled
@slopes_optional()
def _cheapest_pushes(problem: Problem, steps: int, pushes: Any, edge: Any, signs: Any) -> Array:
    """From each start, the push of least energy that reaches the edge, by repeated linearising."""
    grid = make_grid(problem, steps, 1)

    def margin(push: Array, edge: Array, sign: Array) -> Array:
        noise = push[block_of(problem, grid.starts.t), None] * grid.dts[:, None, None]
        run = simulate(problem, grid, noise, record=lambda step: step.x)
        values, matters = edges_along(problem, grid, jnp.concatenate([run.records, run.final[None]]))
        return jnp.min(jnp.where(matters, sign * values, jnp.inf)[:, 0, edge])

    def improve(push: Array, edge: Array, sign: Array) -> Array:
        value, slope = jax.value_and_grad(margin)(push, edge, sign)
        size = jnp.linalg.norm(slope)
        length = (jnp.sum(slope * push) - value) / size
        # Going half a standard deviation past the edge lands most pushed paths beyond it.
        unit = jnp.sqrt(tuning.BLOCKS / problem.horizon)
        return (jnp.maximum(length, -tuning.FURTHEST_PUSH * unit) - unit / 2) * slope / size

    return jax.lax.fori_loop(
        0, tuning.PUSH_ITERATIONS, lambda _, pushes: jax.vmap(improve)(pushes, edge, signs), pushes
    )


def find_pushes(problem: Problem, steps: int, pilot: Pilot) -> Float[Array, "count blocks m"] | None:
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
        _cheapest_pushes(problem, steps, np.asarray(pilot.pushes)[paths], edge, np.asarray(pilot.signs)[edge])
    )
    reachable = np.sum(pushes**2, axis=(1, 2)) * float(problem.horizon) / tuning.BLOCKS < tuning.FURTHEST_PUSH**2
    return jnp.asarray(pushes[reachable]) if reachable.any() else None


class DefensiveMixture(NamedTuple):
    """Noise of which a few paths get a push, with the density that undoes it (defensive importance sampling)."""

    problem: Problem
    pushes: Float[Array, "count blocks m"] | None
    num_paths: int

    def _roles(self) -> np.ndarray:
        """Each path's push, or the last index for none."""
        index, count = np.arange(self.num_paths), 0 if self.pushes is None else len(self.pushes)
        return np.where(index % tuning.PUSHED_SHARE == 0, index // tuning.PUSHED_SHARE % max(count, 1), count)

    def noise(self, plain: Callable[[Array], Array], grid: TimeGrid) -> Callable[[Array], Array]:
        if self.pushes is None:
            return plain
        pushes, roles = jnp.pad(self.pushes, ((0, 1), (0, 0), (0, 0))), self._roles()
        return lambda i: plain(i) + grid.dts[i] * pushes[:, block_of(self.problem, grid.starts.t[i])][roles]

    def tally(self, step: Step) -> Array | None:
        if self.pushes is None:
            return None
        pushes = self.pushes[:, block_of(self.problem, step.clock.t)]
        return jnp.sum(pushes * (step.noise - pushes * step.dt / 2), axis=1)

    def log_ratio(self, totals: Array | None) -> Float[Array, " paths"]:
        """Of the model's own paths against the mixture that was drawn."""
        if totals is None:
            return jnp.zeros(self.num_paths)
        shares = np.bincount(self._roles()) / self.num_paths
        return -jax.nn.logsumexp(jnp.pad(totals, ((0, 0), (0, 1))), b=jnp.asarray(shares, totals.dtype), axis=1)
