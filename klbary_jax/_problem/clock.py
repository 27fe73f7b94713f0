"""Time within the segments that the beliefs' dates cut the horizon into."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from . import constraints
from .breaks import nudge
from .problem import Problem, breaks_of


class Clock(NamedTuple):
    """A time, with what is left of its segment kept apart: `end - t` has no digits left near the end."""

    t: Float[Array, "*times"]
    remaining: Float[Array, "*times"]
    segment: Int[Array, "*times"]


def clock_at(problem: Problem, t: Array) -> Clock:
    """A date belongs to the segment that it ends."""
    dates = constraints.dates(problem)
    segment = jnp.sum(t[..., None] > dates[:-1], axis=-1)
    return Clock(t, jnp.maximum(dates[segment] - t, 0), segment)


def segment_lengths(problem: Problem) -> Float[Array, " segments"]:
    return jnp.diff(constraints.dates(problem), prepend=0)


def borders(problem: Problem) -> Float[Array, " segments+1"]:
    return jnp.append(0, constraints.dates(problem))


def room_for_breaks(problem: Problem) -> int:
    """The steps that they add to each segment."""
    return 0 if (breaks := breaks_of(problem)) is None else breaks.room


def within(problem: Problem, t: Array, segment: Array, side: int = 0) -> Array:
    """The time at which to read coefficients: inside the segment, and just before or after t if `side` says so."""
    if breaks_of(problem) is None:
        return t
    ends, step = borders(problem), nudge(problem.horizon)
    held = jnp.clip(t + side * step, ends[segment] + step, ends[segment + 1] - step)
    return t + jax.lax.stop_gradient(held - t)
