"""What kind of wall each bound is, from how the variance behaves beside it."""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import compiled, concrete, detached
from .boundary import ROOT_ORDERS, Walls
from .coefficients import Coefficients

# Of a coordinate's travel. Nearer gives truer limits, and meets the floors that users put under a square root.
_NEAR = 1e-4
_NEAREST = 256  # spacings of floats at the wall
_TIMES = (np.arange(8) + 0.5) / 8
_STEEPEST = 4  # of the orders that are told apart


@compiled
def _measure(coefficients: Coefficients) -> tuple[Array, Array, Array]:
    """`Walls.order`, from the variance at two distances and its mean over time; the slope; and the nearer distance."""
    box, horizon = coefficients.dynamics.boundary.box, coefficients.horizon
    assert box is not None
    over_time = lambda fn: jnp.mean(jax.vmap(fn)(horizon * _TIMES.astype(horizon.dtype)), axis=0)
    drift = over_time(lambda t: jnp.max(jnp.abs(coefficients(t, box.x0)[0]), axis=0))
    travel = box.distances(box.x0) + jnp.abs(box.inward(drift)) * horizon / 8
    travel = jnp.where(travel > 0, travel, jnp.abs(box.inward(coefficients.spread())))
    near = jnp.maximum(_NEAR * travel, _NEAREST * jnp.finfo(travel.dtype).eps * jnp.abs(box.levels))

    def variances(distance: Array) -> Array:
        at = lambda t, x: coefficients.dynamics.sigma(t, x).variances(x.size)
        return jnp.abs(box.own(over_time(lambda t: jax.vmap(at, (None, 0))(t, box.beside(box.x0, distance)))))

    close, further = jax.vmap(variances)(jnp.stack([near, 4 * near]))
    order = jnp.where(further > 0, jnp.minimum(jnp.log2(further / close) / 2, _STEEPEST), 0)
    return order, jnp.where((order > ROOT_ORDERS[0]) & (order < ROOT_ORDERS[1]), close / near, 0), near


def find_walls(coefficients: Coefficients) -> Walls | None:
    if (box := coefficients.dynamics.boundary.box) is None:
        return None
    if (numbers := concrete(coefficients)) is None:
        every = tuple(range(len(box.sides)))
        return Walls(*_measure(detached(coefficients)), every, every, True)
    with jax.core.eval_context():
        order, slope, near = _measure(numbers)
    kinds = np.asarray(slope) > 0, np.asarray(order) >= ROOT_ORDERS[1]
    box = jax.tree.map(np.asarray, numbers.dynamics.boundary.box)
    touched = not kinds[1].all() or bool(np.any(box.x0[box.coordinates] == box.levels))
    first, second = (tuple(np.flatnonzero(kind).tolist()) for kind in kinds)
    return Walls(order, slope, near, first, second, touched)
