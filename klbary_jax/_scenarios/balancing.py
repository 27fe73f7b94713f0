"""Choosing equally weighted scenarios that meet their beliefs in the sample itself.

There are more paths than are wanted, and the first ones are the sample. While it misses a row, one of its paths is
swapped for a spare one. Each swap is the best among a few of either kind, so that no tail is thinned to meet a mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import compiled_to_repeat, detached
from .calibration import aims_of, whitener
from .checks import Claim

_CHOICES = 24  # of the sample's paths, and of the spare ones, for each swap
_FEWEST_ROUNDS, _SWEEPS = 4000, 4  # the second is the times that each path is offered
_RIDGE = 0.02  # of the rows' correlation: exact counts of events, against chasing combinations that barely vary
_SETTLED = 0.02  # of one path's standard deviation, in the rows' totals
_OF_THE_NOISE = 0.2  # of a standard error: a miss that is still small beside that of a random sample


class Balanced(NamedTuple):
    chosen: Int[Array, " paths"]  # the sample, and then padding
    is_met: Bool[Array, ""]


@compiled_to_repeat
def balanced(
    claim: Claim,
    values: Float[Array, "pool rows"],
    log_weights: Float[Array, " pool"],
    count: Int[np.ndarray, ""],
    size: int,
    unseen: np.ndarray,
    is_quantile: np.ndarray,
) -> Balanced:
    """Choose `count` paths from a pool of equal weights, in which some may have none."""
    values, log_weights = detached((values, log_weights))
    has_weight = log_weights > -jnp.inf
    available = jnp.sum(has_weight)
    order = jnp.nonzero(has_weight, size=has_weight.size, fill_value=0)[0].astype(jnp.int32)
    if not unseen.size:
        return Balanced(order[:size], available >= count)
    aims = aims_of(claim, values, has_weight, jnp.asarray(unseen))
    least = jnp.min(values, axis=0, where=has_weight[:, None], initial=jnp.inf)
    # An event needs a whole number of paths. A quantile needs one more on its favoured side, to be read there.
    hits = count * (aims.means - least) / jnp.where(aims.steps > 0, aims.steps, 1)
    beyond = aims.leaning * (jnp.floor(aims.leaning * hits + 1e-3 + 2 * jnp.finfo(hits.dtype).eps * hits) + 1)
    hits = jnp.where(is_quantile & (aims.leaning != 0), beyond, jnp.round(hits))
    targets = jnp.where(aims.steps > 0, least + aims.steps * hits / count, aims.means)
    residuals = jnp.where(aims.is_reachable & has_weight[:, None], values - targets, 0)
    weights = has_weight / jnp.sum(has_weight)
    metric = whitener(residuals, weights, _RIDGE)
    spreads = jnp.sqrt(weights @ residuals**2)
    spares = jnp.maximum(available - count, 1)
    rounds = jnp.maximum(_FEWEST_ROUNDS, _SWEEPS * count // _CHOICES)

    def swap(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, total, number = state
        offered = number * _CHOICES + np.arange(_CHOICES, dtype=np.int32)
        inside = offered % count
        # The spare paths slip by one place in each round, so that new pairs meet.
        outside = jnp.minimum(count + (offered + number) % spares, available - 1)
        changes = residuals[order[outside]] - residuals[order[inside]][:, None]
        gains = jnp.sum((changes @ metric) * (changes + 2 * total), axis=2)
        leaving, entering = jnp.divmod(jnp.argmin(gains), _CHOICES)
        helps = (gains[leaving, entering] < 0) & (available > count)
        pair = jnp.stack([inside[leaving], outside[entering]])
        order = order.at[pair].set(order[jnp.where(helps, pair[::-1], pair)])
        return order, total + helps * changes[leaving, entering], number + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return jnp.any(jnp.abs(state[1]) > _SETTLED * spreads) & (state[2] < rounds)

    total = jnp.sum(residuals[order].T, axis=1, where=np.arange(order.size) < count)
    order, total, _ = jax.lax.while_loop(goes_on, swap, (order, total, jnp.int32(0)))
    allowed = jnp.where(aims.steps > 0, 1.01 * aims.steps, _OF_THE_NOISE * spreads * jnp.sqrt(count))
    return Balanced(order[:size], jnp.all(jnp.abs(total) <= allowed) & (available >= count))
