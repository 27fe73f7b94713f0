"""Time: the beliefs' dates, which cut the horizon into segments, and the breaks, on which every grid has a node.

A *break* is a time at which a coefficient switches, or one of those that cut up a stretch where it is
smooth but fast (a burst).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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


def nudge(horizon: Float[Array | np.ndarray, "*times"]) -> Any:
    """A step from a break that puts a time on one side of it, whatever the rounding."""
    return 4 * np.finfo(horizon.dtype).eps * (jax.lax.stop_gradient(horizon) if is_traced(horizon) else horizon)


def resolution(horizon: Float[Array | np.ndarray, ""]) -> Any:
    """Breaks closer than this are one."""
    return 4 * nudge(horizon)


class Clock(NamedTuple):
    """A time, with what is left of its segment kept apart: `end - t` has no digits left near the end."""

    t: Float[Array, "*times"]
    remaining: Float[Array, "*times"]
    segment: Int[Array, "*times"]


class Timeline(eqx.Module):
    horizon: Float[Array, ""]
    breaks: Breaks | None  # `None` if any grid will do
    early: tuple[float, ...] = eqx.field(static=True)  # the beliefs' dates before the horizon

    @property
    def segments(self) -> int:
        return len(self.early) + 1

    @property
    def dates(self) -> Float[Array, " segments"]:
        """The end of each segment."""
        return (
            jnp.append(np.asarray(self.early, self.horizon.dtype), self.horizon) if self.early else self.horizon[None]
        )

    @property
    def borders(self) -> Float[Array, " segments+1"]:
        return jnp.append(np.asarray((0, *self.early), self.horizon.dtype), self.horizon)

    @property
    def lengths(self) -> Float[Array, " segments"]:
        return jnp.diff(self.borders) if self.early else self.dates

    @property
    def room(self) -> int:
        """The steps that breaks add to each segment."""
        return 0 if self.breaks is None else self.breaks.room

    def segment_of(self, date: float | None) -> int:
        """The segment that a date ends. `None` is the horizon, and no segment ends at 0."""
        return len(self.early) if date is None or date == np.inf else (0, *self.early).index(date) - 1

    def segments_of(self, dates: Sequence[float | None]) -> tuple[int, ...]:
        return tuple(map(self.segment_of, dates))

    def clock(self, t: Float[Array, "*times"]) -> Clock:
        """A date belongs to the segment that it ends."""
        dates = self.dates
        segment = jnp.sum(t[..., None] > dates[:-1], axis=-1)
        return Clock(t, jnp.maximum(dates[segment] - t, 0), segment)

    def within(self, t: Float[Array, "*times"], segment: Int[Array, "*times"], side: int = 0) -> Float[Array, "*times"]:
        """The time at which to read coefficients: inside the segment, and just before or after t if `side` says so."""
        if self.breaks is None:
            return t
        ends, step = self.borders, nudge(self.horizon)
        first, last = (ends[segment], ends[segment + 1]) if self.early else (0, self.horizon)
        return t + jax.lax.stop_gradient(jnp.clip(t + side * step, first + step, last - step) - t)
