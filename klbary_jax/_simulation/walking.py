"""A few paths of an average model with jumps, which show the jumps' faults and where the state goes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float

from .._base import compiled_over_paths
from .._jumps import Source
from .._system import Dynamics
from .grids import make_grid
from .stepping import brownian, simulate

WALK_STEPS = 256
_PATHS, _TIMES, _TRIED = 512, 16, 32  # sizes are tried at so many times, from so many of the paths
_SIZES = 16  # from each stratum
NEGLIGIBLE = 1e-6  # jumps out of the bounds on a path, as a normal law's far tail may give


class Walk(NamedTuple):
    xs: Float[Array, "steps paths d"]  # at the start of each step of an even grid
    bad_rate: Bool[Array, " sources"]  # negative or not finite
    bad_landing: Bool[Array, " sources"]  # out of the bounds or not finite
    jumps: Float[Array, ""]  # their mean number on a path


def jump_faults(dynamics: Dynamics, source: Source, t: Array, z: Array) -> tuple[Array, Array]:
    """At one state: whether a rate is invalid, and the rate of jumps that land where no state may be."""
    x, sound = dynamics.before_jump(z), jnp.all(jnp.isfinite(z))
    lands = lambda size: dynamics.boundary.holds(dynamics.after_jump(source, t, z, size))
    stride = max(source.masses.shape[1] // _SIZES, 1)
    masses = jnp.sum(source.masses.reshape(len(source.masses), -1, stride), axis=2)
    lost = jnp.sum(masses, where=~jax.vmap(jax.vmap(lands))(source.sizes.middles[:, ::stride]))
    return sound & ~source.is_valid(t, x), jnp.where(sound, source.rate(t, x) * lost, 0)


def walk(dynamics: Dynamics, steps: int = WALK_STEPS) -> Walk:
    """Its noise is fixed, so it needs no key. Callers share one program, whether or not they pass the usual steps."""
    return _walk(dynamics, steps)


@compiled_over_paths
def _walk(dynamics: Dynamics, steps: int) -> Walk:
    grid = make_grid(dynamics.timeline, steps, 1)
    xs = simulate(dynamics, grid, brownian(dynamics, jr.key(0), grid, _PATHS), observe=lambda step: step.x).observed
    ts, over = grid.starts.t + grid.dts / 2, lambda fn: jax.vmap(jax.vmap(fn, (None, 0)))
    rates = over(lambda t, z: jnp.stack([each.rate(t, dynamics.before_jump(z)) for each in dynamics.jumps]))(ts, xs)
    rates, bad_rate, bad_landing = jnp.sum(jnp.nan_to_num(rates, posinf=0), axis=2), [], []
    # A path that breaks is NaN from then on, so its last sound state is tried too.
    last = jnp.maximum(jnp.sum(jnp.all(jnp.isfinite(xs), axis=2), axis=0) - 1, 0)
    broken, stride = jnp.argsort(last)[:_TRIED], max(len(xs) // _TIMES, 1)
    times = jnp.append(jnp.repeat(ts[::stride], _TRIED), ts[last[broken]])
    states = jnp.concatenate([xs[::stride, :_TRIED].reshape(-1, xs.shape[2]), xs[last[broken], broken]])
    for source in dynamics.jumps:
        invalid, lost = jax.vmap(lambda t, z, source=source: jump_faults(dynamics, source, t, z))(times, states)
        bad_rate.append(jnp.any(invalid))
        bad_landing.append(jnp.mean(lost) * dynamics.horizon > NEGLIGIBLE)
    return Walk(xs, jnp.stack(bad_rate), jnp.stack(bad_landing), jnp.mean(grid.dts @ rates))
