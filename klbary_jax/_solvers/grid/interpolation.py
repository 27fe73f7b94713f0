"""Reading a table between the cells' centres, by a cubic through four cells on each axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# The four cells' weights, as polynomials in the position between the middle two, from the highest power.
LAGRANGE = np.array([[-1, 3, -2, 0], [3, -6, -3, 6], [-3, 3, 6, 0], [1, 0, -1, 0]]) / 6
CATMULL_ROM = np.array([[-1, 2, -1, 0], [3, -5, 0, 2], [-3, 4, 1, 0], [1, -1, 0, 0]]) / 2  # whose slope is continuous


def locate(points: int, place: Array) -> tuple[Int[Array, " d"], Float[Array, " d"]]:
    """The first of the four cells on each axis, and the position beyond the second."""
    position = place * points - 0.5
    second = jnp.clip(jnp.floor(position).astype(int), 1, points - 3)
    return second - 1, position - second


def cubic(patch: Array, position: Float[Array, " d"], rule: np.ndarray, along: int | None = None) -> Float[Array, ""]:
    """The value within a patch of four cells a side, or its slope `along` one axis, per cell."""
    middle = patch[(1,) * patch.ndim]
    total = patch - middle
    for axis, s in enumerate(position):
        rows = (np.polyder(row) if axis == along else row for row in rule)
        weights = [sum(float(each) * s**power for power, each in enumerate(row[::-1]) if each) for row in rows]
        total = sum((weights[k] * total[k] for k in range(1, 4)), weights[0] * total[0])
    return total + middle if along is None else total
