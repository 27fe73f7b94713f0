"""Finding beliefs that no noise can move. A solver would take its own rounding for a way to move them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._base import Status, compiled
from .._beliefs import Belief
from .._simulation import brownian, make_grid, weigh
from .._system import System
from .._tracing import STATE, levels, read_switches

_PATHS, _STEPS = 64, 256
_SHARE = 1e-4  # of its spread when coordinates are shuffled apart, below which a quantity is still
_MISS, _RUNNING_MISS = 1e-3, 1e-2  # of a still quantity's size: less may be the time step's


def _is_still(system: System, belief: Belief, ts: Array, xs: Array) -> Array:
    """For each of its rows. The edges count too, since no path may have met a rare event."""
    rows = functools.partial(system.rows.of_belief, belief)
    edges = lambda t, x: levels([each for each in read_switches(rows, t, x) if each.depends & STATE])
    shuffled = jnp.stack([jnp.roll(xs[..., i], i, axis=1) for i in range(xs.shape[2])], axis=2)
    unknown = jnp.where(jnp.ptp(xs, axis=1, keepdims=True) > 0, jnp.nan, xs)

    def still(fn: Callable[[Array, Array], Array]) -> Array:
        """If the coordinates' moves cancel in it, or it reads none that moves."""
        variants = jnp.stack([xs, shuffled, unknown])
        values = jax.vmap(jax.vmap(jax.vmap(fn, (None, 0))), (None, 0))(ts, variants).astype(xs.dtype)
        own, apart, blind = jnp.ptp(values, axis=2)
        return jnp.all((own < _SHARE * apart) | ((own == 0) & (blind == 0)), axis=0)

    return still(rows) & jnp.all(still(edges))


@compiled
def flag_unmoved(system: System, status: Status) -> Status:
    grid, rows = make_grid(system.timeline, _STEPS, 1), system.rows.layout
    noise = brownian(system, jr.key(0), grid, _PATHS)
    outcome, run = weigh(system, grid, noise, None, observe=lambda step: step.x)
    xs, still = jnp.concatenate([run.observed, run.final[None]]), []
    for belief in system.rows.beliefs:
        end = grid.ends[system.rows.last_segment(belief)]
        nodes = jnp.arange(1, 33) * end // 32 if belief.running else end[None]
        still.append(_is_still(system, belief, grid.ts[nodes], xs[nodes]))
    offset, wanted = system.rows.offsets, system.rows.bounds
    value = outcome.values[0] + offset
    miss = jnp.maximum(wanted.lower - value, value - wanted.upper)
    allowed = np.where(rows.running, _RUNNING_MISS, _MISS) * jnp.abs(outcome.values[0]) + 1e-5 * jnp.abs(offset)
    stuck = jnp.concatenate(still) & (wanted.uncertainty == 0) & (miss > allowed + 2 * jnp.ptp(outcome.values, axis=0))
    return status.flag("infeasible", stuck, stuck)
