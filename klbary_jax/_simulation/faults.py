"""Finding where and why simulated paths stop being finite."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import SolveError, Status, compiled, is_traced
from .._system import Control, Dynamics, OtherDrift
from .chunks import in_chunks
from .grids import TimeGrid
from .stepping import brownian, simulate
from .walking import NEGLIGIBLE, jump_faults

T = TypeVar("T")


def fault_times(
    dynamics: Dynamics, ts: Array, xs: Float[Array, "times paths d"], drift: OtherDrift | None = None
) -> Float[Array, "paths kinds"]:
    """When the volatility, the drift and any jumps first fail on each path; infinite if never."""

    def faults(t: Array, x: Array) -> Array:
        here = dynamics.local(t, x)
        usable = jnp.all(jnp.isfinite(dynamics.sigma(t, x).value)) & ~here.unreached
        # A state whose square overflows has exploded, whichever function notices first.
        tame = jnp.isfinite(jnp.sum(x**2))
        sound = tame & jnp.all(jnp.isfinite(here.average if drift is None else dynamics.drift(t, x, drift)))
        jumps = [jump_faults(dynamics, source, t, x) for source in dynamics.jumps]
        invalid = (
            [jnp.any(jnp.stack([rate | (lost * dynamics.horizon > NEGLIGIBLE) for rate, lost in jumps]))]
            if jumps
            else []
        )
        return jnp.where(jnp.stack([tame & ~usable, ~sound, *invalid]), t, jnp.inf)

    return jnp.min(jax.vmap(jax.vmap(faults, (None, 0)))(ts, xs), axis=0)


def flag_faults(status: Status, times: Float[Array, "paths kinds"]) -> Status:
    volatility, drift, *others = jnp.min(times, axis=0)
    for jump in others:
        status = status.flag("invalid_jump", jnp.isfinite(jump) & jnp.isfinite(drift), time=jump)
    status = status.flag("singular_diffusion", jnp.isfinite(volatility) & (volatility <= drift), time=volatility)
    return status.flag("nonfinite_drift", jnp.isfinite(drift), time=drift)


@compiled
def find_fault(
    dynamics: Dynamics,
    drift: OtherDrift | None,
    control: Control | None,
    key: Array,
    num_paths: int,
    steps: TimeGrid,
    scheme: Any,
) -> Status:
    """Draw the paths again, with every state kept. If the dynamics are sound, a belief is at fault."""
    d = dynamics.x0.size

    def chunk(key: Array, size: int) -> Array:
        noise = brownian(dynamics, key, steps, size)
        run = simulate(dynamics, steps, noise, drift=drift, control=control, observe=lambda step: step.x, scheme=scheme)
        return fault_times(dynamics, steps.ts, jnp.concatenate([run.observed, run.final[None]]), drift)

    blameless = Status(jnp.zeros((), jnp.int32), jnp.zeros(1, bool), -jnp.ones(()))
    # The search holds a drift and a volatility beside each kept state.
    times = in_chunks(chunk, key, num_paths, d, None, kept_times=steps.ts.size * (1 + d))
    return flag_faults(blameless, times).flag("nonfinite_belief", True)


def raise_if_broken(value: T, broken: Array | bool, fault: Callable[[], Status]) -> T:
    """Looking for the fault at every step would slow all runs, so a broken one is run again."""
    if is_traced(broken):
        return eqx.error_if(value, broken, "Some paths are not finite. Call this outside jit to learn when and why.")
    if broken:
        raise SolveError(fault().describe([""]), value)
    return value
