"""One `At` of a scalar state: omega for each cell that the state may have been in at that date.

The held value neither drifts nor diffuses, so after its date each of those rows solves the usual equation in one
dimension, with the same matrices. At the date the state *is* the held value, so omega's diagonal is all that goes on to
earlier times. The grid's axes are the place at that date, and then the present place.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._system import System
from .domain import Domain


def date_of(system: System) -> Float[Array, ""]:
    return jnp.minimum(system.memory.held[0], system.horizon).astype(system.horizon.dtype)


def held_state(system: System, domain: Domain, t: Array, place: Float[Array, "2"]) -> Float[Array, "2"]:
    """The whole state at a place on both axes."""
    date, x = date_of(system), domain.state(t, place[1:])
    then = jnp.where(t > date, domain.state(date, place[:1]), x)
    return jnp.append(x, system.memory.whole(system.inside(jnp.append(then, 0))[:1])[1])


def merging(system: System) -> Bool[np.ndarray, " segments"]:
    """The segment that the date ends."""
    return np.arange(system.timeline.segments) == system.timeline.segment_of(system.memory.held[0])


def merged(omega: Float[Array, "cells cells"], here: Bool[Array, ""]) -> Float[Array, "cells cells"]:
    return jnp.where(here, jnp.diagonal(omega), omega)


def held_place(system: System, domain: Domain, value: Array, points: int) -> Float[Array, " 1"]:
    """Where the state was, from what was held of it. A function of the state is inverted by interpolation."""
    date, statistic = date_of(system), system.memory.statistics[0]
    if statistic.fn is None:
        return domain.place(date, value[None])
    places = jnp.linspace(0, 1, 2 * points + 1)
    values = jax.vmap(lambda place: held_state(system, domain, date, jnp.full(2, place))[1])(places)
    sign = jnp.sign(values[-1] - values[0])
    return jnp.interp(sign * value, sign * values, places)[None]
