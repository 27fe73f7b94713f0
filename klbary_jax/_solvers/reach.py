"""Telling beliefs that no model meets from those that only lie beyond a solver's box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import detached
from .._beliefs import Bounds
from .._system import Rows

_DISTANCES = np.geomspace(0.55, 1e3, 24)  # from the box's centre, in its widths
_ROUNDING = 1e-5  # of a row's size


def beyond_box(
    rows: Rows, state: Callable[[Array], Array], d: int, bounds: Bounds, least: Array, most: Array
) -> Bool[Array, " beliefs"]:
    """The rows whose targets lie outside the range they take in the box, towards values that they take far outside.

    `state(place)` is the whole state, within its walls, at a place in the box's `d` coordinates.
    Rows are less their centres.
    """
    headings = np.stack(np.meshgrid(*[[-1, 0, 1]] * d), axis=-1).reshape(-1, d)
    places = jnp.asarray(0.5 + (_DISTANCES[:, None, None] * headings).reshape(-1, d), float)

    def values_at(place: Array) -> Array:
        x = state(place)
        values = rows.values(rows.timeline.horizon / 2, x)
        return jnp.where(jnp.all(jnp.isfinite(x)), (values - rows.terms.centres), jnp.nan)

    far, slack = (detached(jax.vmap(values_at)(places) * rows.terms.spans), _ROUNDING * (jnp.abs(most) + most - least))
    above = (bounds.lower >= most) & jnp.any((far > most + slack) & (far >= bounds.lower), axis=0)
    below = (bounds.upper <= least) & jnp.any((far < least - slack) & (far <= bounds.upper), axis=0)
    return (bounds.uncertainty == 0) & (bounds.certain == 0) & (above | below)


def separates(eta: Array, bounds: Bounds, lowest: Float[Array, ""], inner: Float[Array, ""]) -> Bool[Array, ""]:
    """Farkas's certificate of infeasibility: eta . Y exceeds its target on every path.

    `lowest` is the least eta . Y in the box, and `inner` the same away from its sides. If that is still falling there,
    a larger box might hold a path that does better.
    """
    margin = lowest - jnp.sum(jnp.where(bounds.certain == 0, eta * bounds.binding(eta), 0))
    return (margin > -_ROUNDING * jnp.abs(lowest)) & (inner - lowest <= 0.02 * jnp.abs(margin))
