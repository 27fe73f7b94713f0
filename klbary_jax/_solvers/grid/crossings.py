"""Where a statistic of a scalar state crosses each level, between the centres of the cells.

The statistic may peak between two centres, as a distance does, so that a level is crossed twice within one cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import detached
from . import tuning

_THIRDS = 32  # rounds of the search for a peak, which end within 3e-6 of a cell
_HALVINGS = 3  # bisections before linear interpolation. With more, rounding would spoil the chord's slope
_SIDES = np.array([[-1], [1]], np.int32)

Read = Callable[[Array], Array]  # the statistic at positions, in cells from the first centre


class Summits(NamedTuple):
    """From each centre, down and up: the highest value on the way to the next one, and how far off it lies."""

    heights: Float[Array, "2 cells"]
    distances: Float[Array, "2 cells"]


def summits_between(read: Read, points: int) -> Summits:
    """By ternary search. Each peak is read from the centre's own side, where a kink has that side's slope."""
    cells = jnp.arange(points - 1, dtype=float)

    def narrow(_: Any, bracket: Array) -> Array:
        inner = bracket + (bracket[::-1] - bracket) / 3
        left, right = detached(read(cells + inner))
        return jnp.where(jnp.stack([left < right, left >= right]), inner, bracket)

    low, high = jax.lax.fori_loop(0, _THIRDS, narrow, jnp.stack([0 * cells, 0 * cells + 1]))
    distances = jnp.stack([jnp.append(0, 1 - high), jnp.append(low, 0)])
    return Summits(read(jnp.arange(points) + _SIDES * distances), distances)


def crossings(read: Read, present: Array, summits: Summits | None, level: Array) -> Float[Array, "2 cells"]:
    """From each centre below the level, down and up: the share of a cell at which it is crossed, or infinity."""
    cells, beside = (
        jnp.arange(present.size),
        jnp.stack([jnp.append(present[0], present[:-1]), jnp.append(present[1:], present[-1])]),
    )
    far, crossed = jnp.ones_like(beside), beside >= level
    if summits is not None:
        far, crossed = jnp.where(crossed, 1, summits.distances), crossed | (summits.heights >= level)
    crossed &= present < level

    def halve(_: Any, bracket: Array) -> Array:
        middle = jnp.mean(bracket, axis=0)
        past = detached(read(cells + _SIDES * middle) >= level)
        return jnp.where(jnp.stack([~past, past]), middle, bracket)

    bracket = jax.lax.fori_loop(0, _HALVINGS, halve, detached(jnp.stack([0 * far, far * crossed])))
    before, after = read(cells + _SIDES * bracket)
    part = jnp.clip((level - before) / jnp.where(after > before, after - before, 1), 0, 1)
    return jnp.where(crossed, jnp.maximum(bracket[0] + part * (bracket[1] - bracket[0]), tuning.NEAREST_LEVEL), jnp.inf)


class Start(NamedTuple):
    """How to read, at x0, a function that is smooth up to a nearby level and vanishes there."""

    near: Bool[Array, "*classes"]
    cells: Int[Array, "*classes 2"]
    weights: Float[Array, "*classes 2"]


def start_beside(shares: Float[Array, "2 cells"], position: Array) -> Start:
    """Lagrange weights at x0 for the parabola through zero at the nearest crossing, and two centres on x0's side.

    `shares` is from `crossings`, and `position` is x0's, in cells. `near` is false if no crossing is within two cells.
    """
    points, found = shares.shape[1], jnp.isfinite(shares)
    places = jnp.arange(points) + _SIDES * jnp.where(found, shares, 0)
    gaps = jnp.where(found, _SIDES * (places - position), jnp.inf)
    gaps = jnp.where(gaps > -tuning.NEAREST_LEVEL, gaps, jnp.inf)
    side, cell = jnp.unravel_index(jnp.argmin(gaps), gaps.shape)
    inwards, share = 1 - 2 * side, jnp.where(found, shares, 1)[side, cell]
    steps = np.arange(2) + (share < 0.25)
    cells, distances = cell + inwards * steps, share + steps
    near = (gaps[side, cell] < 2) & jnp.all((cells >= 0) & (cells < points))
    gap = jnp.maximum(jnp.where(near, gaps[side, cell], 0), 0)
    return Start(near, cells.clip(0, points - 1), gap / distances * (distances[::-1] - gap) * np.array([1, -1]))
