"""The dates at which a problem's coefficients jump, bend or move fast. Every time grid has a node on each."""

from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import is_traced


class Breaks(eqx.Module):
    """Times in increasing order. Unused places come last, and hold the horizon or more."""

    switches: Float[Array, " switches"]
    bursts: Float[Array, " bursts"]  # that cut up a fast but smooth stretch
    unresolved: Float[Array, ""]  # the share of the worst signal that a grid may still miss
    room: int = eqx.field(static=True)  # the most in one segment

    def by_segment(self, borders: Array) -> Float[Array, "segments room"]:
        """Those inside each segment, latest first. Unused places hold the segment's start."""
        gap = resolution(borders[-1])
        times = jnp.sort(jnp.concatenate([self.switches, self.bursts, 2 * borders[-1:]]))
        last = jnp.searchsorted(times, borders[1:] - gap)[:, None] - 1 - jnp.arange(self.room)
        found = times[jnp.maximum(last, 0)]
        return jnp.where((last >= 0) & (found > borders[:-1, None] + gap), found, borders[:-1, None])


def nudge(horizon: Any) -> Any:
    """A step from a break that puts a time on one side of it, whatever the rounding."""
    return 4 * np.finfo(horizon.dtype).eps * (jax.lax.stop_gradient(horizon) if is_traced(horizon) else horizon)


def resolution(horizon: Any) -> Any:
    """Breaks closer than this are one."""
    return 4 * nudge(horizon)
