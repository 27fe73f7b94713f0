"""A saved network's edge inputs, as functions of the edges of a problem that is written in another way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import tuning


class EdgeMaps(NamedTuple):
    """Input i is the broken line through (given[i], wanted[i]), read at the edge `picks[i]`."""

    picks: Int[Array, " inputs"]
    given: Float[Array, "inputs knots"]
    wanted: Float[Array, "inputs knots"]

    def __call__(self, edges: Array) -> Float[Array, " inputs"]:
        line = lambda x, xs, ys: jnp.interp(x, xs, ys, left="extrapolate", right="extrapolate")
        return jax.vmap(line)(edges[self.picks], self.given, self.wanted)


def _line(wanted: np.ndarray, given: np.ndarray, bent: bool) -> tuple[float, np.ndarray, np.ndarray]:
    """The misfit and the knots of `wanted` as a function of `given`: a multiple of it, unless `bent`."""
    sound = np.isfinite(wanted) & np.isfinite(given)
    given, first = np.unique(given[sound], return_index=True)
    if given.size < 8:
        constant = sound.any() and np.ptp(wanted[sound]) == 0
        return (
            0 if constant else np.inf,
            np.arange(tuning.MAP_KNOTS),
            np.full(tuning.MAP_KNOTS, wanted[sound][0] if constant else 0),
        )
    wanted = wanted[sound][first]
    if bent:
        knots = np.quantile(given, np.linspace(0, 1, tuning.MAP_KNOTS))
        values = np.interp(knots, given, wanted)
        misses = np.interp(given[1:-1:2], given[::2], wanted[::2]) - wanted[1:-1:2]
        return float(np.quantile(np.abs(misses), 0.98) / (wanted.std() or 1)), knots, values
    ratio, knots = wanted @ given / (given @ given), np.linspace(-1, 1, tuning.MAP_KNOTS) * np.abs(given).max()
    # A multiple must fit to rounding, so that a moved threshold is never taken for the same edge.
    return 100 * np.max(np.abs(ratio * given - wanted)) / (np.median(np.abs(wanted)) or 1), knots, ratio * knots


def fit_maps(wanted: np.ndarray, given: np.ndarray, allowed: np.ndarray, may_bend: bool) -> EdgeMaps | None:
    """Both hold one column for each edge, and `allowed` says which may pair. `None` if one has no match."""
    chosen = []
    for i, column in enumerate(wanted.T.astype(float)):
        for bent in (False, True)[: 1 + may_bend]:
            lines = [(*_line(column, other, bent), j) for j, other in enumerate(given.T.astype(float)) if allowed[i, j]]
            if (best := min(lines, key=lambda line: line[0], default=None)) and best[0] < tuning.MAP_TOLERANCE:
                chosen.append(best)
                break
        else:
            return None
    _, knots, values, picks = map(np.array, zip(*chosen, strict=True))
    return EdgeMaps(jnp.asarray(picks), jnp.asarray(knots, float), jnp.asarray(values, float))
