"""What kind of wall each bound is, from how the variance behaves beside it."""

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import compiled, concrete, detached
from .coefficients import Coefficients

# Of a coordinate's travel. Nearer gives truer limits, and meets the floors that users put under a square root.
_NEAR = 1e-4
_NEAREST = 256  # spacings of floats at the wall
_TIMES = (np.arange(8) + 0.5) / 8
_ROOT_ORDERS, _STEEPEST = (0.25, 1.75), 4


class Walls(eqx.Module):
    """At a plain wall paths bounce. At a root wall the variance vanishes as CIR's does, and at a natural one as a
    price's does, so fast that no path arrives."""

    order: Float[Array, " walls"]  # the power of the distance that the variance follows
    slope: Float[Array, " walls"]  # the variance for each unit of distance at a root wall, and zero at others
    near: Float[Array, " walls"]  # the distance at which limits are read
    # The walls that may be of each kind, which is all of them while numbers are traced.
    roots: tuple[int, ...] = eqx.field(static=True)
    naturals: tuple[int, ...] = eqx.field(static=True)

    @property
    def natural(self) -> Bool[Array, " walls"]:
        return self.order >= _ROOT_ORDERS[1]


@compiled
def _measure(coefficients: Coefficients) -> tuple[Array, Array, Array]:
    box, horizon = coefficients.box, coefficients.horizon
    assert box is not None
    over_time = lambda fn: jnp.mean(jax.vmap(fn)(horizon * _TIMES.astype(horizon.dtype)), axis=0)
    drift = over_time(lambda t: jnp.max(jnp.abs(coefficients(t, box.x0)[0]), axis=0))
    travel = box.distances(box.x0) + jnp.abs(box.inward(drift)) * horizon / 8
    travel = jnp.where(travel > 0, travel, jnp.abs(box.inward(coefficients.spread())))
    near = jnp.maximum(_NEAR * travel, _NEAREST * jnp.finfo(travel.dtype).eps * jnp.abs(box.levels))

    def variances(distance: Array) -> Array:
        at = lambda t, x: coefficients.sigma(t, x).variances(x.size)
        return jnp.abs(box.own(over_time(lambda t: jax.vmap(at, (None, 0))(t, box.beside(box.x0, distance)))))

    close, further = jax.vmap(variances)(jnp.stack([near, 4 * near]))
    order = jnp.where(further > 0, jnp.minimum(jnp.log2(further / close) / 2, _STEEPEST), 0)
    return order, jnp.where((order > _ROOT_ORDERS[0]) & (order < _ROOT_ORDERS[1]), close / near, 0), near


def find_walls(coefficients: Coefficients) -> Walls | None:
    if coefficients.box is None:
        return None
    if (numbers := concrete(coefficients)) is None:
        every = tuple(range(len(coefficients.box.sides)))
        return Walls(*_measure(detached(coefficients)), every, every)
    with jax.core.eval_context():
        order, slope, near = _measure(numbers)
    kinds = np.asarray(slope) > 0, np.asarray(order) >= _ROOT_ORDERS[1]
    return Walls(order, slope, near, *(tuple(np.flatnonzero(kind).tolist()) for kind in kinds))
