"""A few paths of an average model with jumps, which show the jumps' faults and where the state goes.

Often no path is needed to rule the faults out. Where the rates and the effects are affine in the state, their least and
greatest values within the bounds follow from their slopes at one corner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import cached_by_structure, compiled, compiled_over_paths, concrete, replace, reused
from .._jumps import Source
from .._system import Boundary, Dynamics
from .._tracing import Structure, structure_of
from .grids import make_grid
from .stepping import brownian, simulate

WALK_STEPS = 256
_PATHS, _TIMES, _TRIED = 512, 16, 32  # sizes are tried at so many times, from so many of the paths
_SIZES = 16  # from each stratum
NEGLIGIBLE = 1e-6  # jumps out of the bounds on a path, as a normal law's far tail may give


class JumpFaults(NamedTuple):
    bad_rate: Bool[Array | np.ndarray, " sources"]  # negative or not finite
    bad_landing: Bool[Array | np.ndarray, " sources"]  # out of the bounds or not finite


class Walk(NamedTuple):
    xs: Float[Array, "steps paths d"]  # at the start of each step of an even grid
    faults: JumpFaults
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
    return Walk(xs, JumpFaults(jnp.stack(bad_rate), jnp.stack(bad_landing)), jnp.mean(grid.dts @ rates))


@cached_by_structure
def _structure_of_jumps(dynamics: Dynamics) -> Structure:
    free = replace(dynamics, boundary=Boundary())

    def rates_and_effects(t: Array, z: Array) -> list[tuple[Array, Array]]:
        x = free.before_jump(z)
        return [(each.stated_rates(t, x), each.change(t, x, each.sizes.lows[0, 0])) for each in free.jumps]

    return structure_of(rates_and_effects, dynamics.horizon, dynamics.x0)


def _affine_range(fn: Callable[[Array], Array], x0: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest values of an affine function between two bounds. NaN if it is not finite."""
    corner = jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, x0))
    value = fn(corner)
    slopes = jax.jacfwd(fn)(corner)
    value = jnp.where(jnp.isfinite(value) & jnp.all(jnp.isfinite(slopes), axis=-1), value, jnp.nan)
    down = jnp.where(slopes == 0, 0, slopes * (lower - corner))
    up = jnp.where(slopes == 0, 0, slopes * (upper - corner))
    return value + jnp.sum(jnp.minimum(down, up), axis=-1), value + jnp.sum(jnp.maximum(down, up), axis=-1)


@compiled
def _is_faultless_everywhere(dynamics: Dynamics) -> Bool[Array, ""]:
    """For affine rates and effects: whether at every state the rates are valid and every jump lands within bounds."""
    free = replace(dynamics, boundary=Boundary())
    x0 = dynamics.x0
    lower, upper = np.array([[-np.inf], [np.inf]], x0.dtype) if dynamics.limits is None else dynamics.limits

    def is_faultless(source: Source, t: Array) -> Array:
        def rates(z: Array) -> Array:
            return source.stated_rates(t, free.before_jump(z))

        def landings(z: Array) -> Array:
            return z + jax.vmap(source.change, (None, None, 0))(t, free.before_jump(z), source.sizes.middles.ravel())

        least_rates, _ = _affine_range(rates, x0, lower, upper)
        least, most = _affine_range(landings, x0, lower, upper)
        is_inside = jnp.all((least >= lower) & (most <= upper), axis=1)
        return jnp.all(least_rates >= 0) & jnp.all(is_inside | (source.masses.ravel() == 0))

    def at_time(t: Array) -> Array:
        return jnp.all(jnp.stack([is_faultless(source, t) for source in dynamics.jumps]))

    if not _structure_of_jumps(dynamics).timed:
        return at_time(dynamics.horizon)
    grid = make_grid(dynamics.timeline, WALK_STEPS, 1)
    return jnp.all(jax.lax.map(at_time, grid.starts.t + grid.dts / 2))


@reused
def find_jump_faults(dynamics: Dynamics) -> JumpFaults:
    """The faults that paths meet. Paths are walked only if the programs and their numbers do not rule those out."""

    def none() -> JumpFaults:
        return JumpFaults(*np.zeros((2, len(dynamics.jumps)), bool))

    def by_walking() -> JumpFaults:
        return walk(dynamics).faults

    if _structure_of_jumps(dynamics).degree > 1:
        return by_walking()
    is_faultless = _is_faultless_everywhere(dynamics)
    known = concrete(is_faultless)
    if known is None:
        return jax.lax.cond(is_faultless, none, by_walking)
    return none() if known else by_walking()
