"""Reading a table between the cells' centres, by a cubic through four cells on each axis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# The four cells' weights, as polynomials in the position between the middle two, from the highest power.
_LAGRANGE = np.array([[-1, 3, -2, 0], [3, -6, -3, 6], [-3, 3, 6, 0], [1, 0, -1, 0]]) / 6
_CATMULL_ROM = np.array([[-1, 2, -1, 0], [3, -5, 0, 2], [-3, 4, 1, 0], [1, -1, 0, 0]]) / 2  # whose slope is continuous


def locate(points: int, place: Array) -> tuple[Int[Array, " d"], Float[Array, " d"]]:
    """The first of the four cells on each axis, and the position beyond the second."""
    position = place * points - 0.5
    second = jnp.clip(jnp.floor(position).astype(int), 1, points - 3)
    return second - 1, position - second


def lagrange(position: Float[Array, "*n"]) -> Float[Array, "*n 4"]:
    """The four cells' weights in the cubic through them."""
    return functools.reduce(lambda total, column: total * position[..., None] + column, _LAGRANGE.T)


def _spline(patch: Array, position: Float[Array, " d"], along: int | None = None) -> Float[Array, ""]:
    """The value within a patch of four cells a side, or its slope `along` one axis, per cell."""
    total = patch
    for axis, s in enumerate(position):
        rows = (np.polyder(row) if axis == along else row for row in _CATMULL_ROM)
        weights = [sum(float(each) * s**power for power, each in enumerate(row[::-1]) if each) for row in rows]
        total = sum((weights[k] * total[k] for k in range(1, 4)), weights[0] * total[0])
    return total


def between(nodes: Array, time: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The first of the two nodes around a time, and how to blend a pair of values at them."""
    i = jnp.clip(jnp.searchsorted(nodes, time, method="compare_all") - 1, 0, nodes.size - 2)
    share = jnp.clip((time - nodes[i]) / jnp.where(nodes[i + 1] > nodes[i], nodes[i + 1] - nodes[i], 1), 0, 1)
    return i, lambda pair: (1 - share) * pair[0] + share * pair[1]


def read_table(
    table: Array, when: tuple[Array, ...], blend: Callable[[Array], Array], place: Array, edge: Array
) -> tuple[Array, Array]:
    """The value and the slope at a place in the unit box, from two times. From `edge` to there it is a plane."""
    points, d = table.shape[-1], place.size
    first, position = locate(points, edge)
    corner = tuple(index.astype(first.dtype) for index in (*when, *first))
    pair = jax.lax.dynamic_slice(table, corner, (*[1] * (len(when) - 1), 2, *[4] * d)).reshape(2, *[4] * d)
    # Differences first: blending whole values would round them by as much as neighbouring cells differ.
    middles = pair[(slice(None), *[slice(1, 2)] * d)]
    patch = blend(pair - middles)
    slope = points * jnp.stack([_spline(patch, position, axis) for axis in range(d)])
    beyond = jnp.sum(jax.lax.stop_gradient(slope) * (place - edge))
    return blend(middles.ravel()) + _spline(patch, position) + beyond, slope


def read_linear(table: Array, place: Float[Array, " d"], row: Array | int = 0) -> Float[Array, ""]:
    """In straight lines between the centres, which is quicker and never overshoots. It is flat beyond them.

    `row` picks along the table's first axis, if it has one more than `place`.
    """
    points, flat = table.shape[-1], table.ravel()
    position = jnp.clip(jnp.nan_to_num(place) * points - 0.5, 0, points - 1)
    first = jnp.minimum(position.astype(jnp.int32), points - 2)

    def along(axis: int, index: Array | int) -> Array:
        if axis == place.size:
            return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        before, after = (along(axis + 1, index * points + first[axis] + side) for side in (0, 1))
        return before + (position[axis] - first[axis]) * (after - before)

    return along(0, row)
