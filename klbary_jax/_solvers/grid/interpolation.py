"""Reading a table between the cells' centres."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def interpolate(read: Callable[[Any], Array], points: int, place: Array, smooth: bool) -> Array:
    """A cubic through four cells on each axis: Catmull-Rom's if `smooth`, or else Lagrange's."""
    position = place * points - 0.5
    base = jnp.clip(jnp.floor(position).astype(int), 1, points - 3)
    s = position - base
    if smooth:
        weights = [
            s * ((2 - s) * s - 1) / 2,
            (s * s * (3 * s - 5) + 2) / 2,
            s * ((4 - 3 * s) * s + 1) / 2,
            s * s * (s - 1) / 2,
        ]
    else:
        weights = [
            -s * (s - 1) * (s - 2) / 6,
            (s * s - 1) * (s - 2) / 2,
            -s * (s + 1) * (s - 2) / 2,
            s * (s * s - 1) / 6,
        ]
    middle = read(tuple(base))
    total = middle
    for corner in np.ndindex(*[4] * place.size):
        weight = functools.reduce(jnp.multiply, [weights[k][axis] for axis, k in enumerate(corner)])
        total += weight * (read(tuple(base[axis] + k - 1 for axis, k in enumerate(corner))) - middle)
    return total
