"""Cutting a grid's cell where a function is discontinuous. This keeps the second order, and smooths nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing import STATE, kinds, levels, read_switches, signature, slopes_optional, structure_of

# Cutting cells: narrower windows found, against the time to tabulate.
_MOST_CUTS = 5  # a narrow window has two edges and a turn between them
_HALVINGS = 16  # finds a window of 1e-5 of a cell
_NEAR_CUT = 0.25  # in cells: an edge further from a cut is not what moves it
_BLIND_PIECES = 16  # where the program does not show its discontinuities


class Pieces(NamedTuple):
    shares: Float[Array, " pieces"]
    offsets: Float[Array, "d pieces"]  # of their middles from the cell's, in cells
    values: Float[Array, "values pieces"]


def _bisected(read: Callable[[Array], tuple[Array, Array, Array]]) -> Float[Array, " cuts"]:
    """Where the branches change from -1/2 to 1/2, in order. Unused cuts lie at 1/2."""
    half = jnp.asarray(0.5, float)

    def next_cut(start: Array, _: None) -> tuple[Array, Array]:
        first, last = jax.vmap(read)(jnp.stack([start, half]))[0]

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            same = read(middle)[0] == first
            return jnp.where(same, middle, bracket[0]), jnp.where(same, bracket[1], middle)

        low, high = jax.lax.fori_loop(0, _HALVINGS, halve, (start, half))
        return jnp.where(first == last, half, high), jnp.where(first == last, half, (low + high) / 2)

    return jax.lax.scan(next_cut, -half, None, _MOST_CUTS)[1]


@slopes_optional()
def cut_cell(
    fn: Callable[[Array, Array], Array],
    where: Callable[[Array, Array], Array],
    t: Array,
    place: Array,
    points: Any,
    *,
    kinks: bool = False,
) -> Pieces:
    """`fn` on the pieces of the cell around `place`, which is cut along the axis that crosses the nearest edge.

    `where(t, place)` is the state at a place in the unit box. With `kinks`, a continuous function is cut too.
    """
    x = where(t, place)
    if structure_of(fn, t, x).continuous and not (kinks and any(on & STATE for _, on in kinds(fn, t, x))):
        return Pieces(jnp.ones(1), jnp.zeros((place.size, 1)), fn(t, x)[:, None])
    switches = lambda x: [switch for switch in read_switches(fn, t, x) if switch.depends & STATE]
    level_at = lambda place: levels(switches(where(t, place)))
    level, slopes, axis = level_at(place), jax.jacfwd(level_at)(place) / points, jnp.ones(place.size)
    if level.size and place.size > 1:
        steepness = jnp.max(jnp.abs(slopes), axis=1)
        nearest = jnp.argmin(jnp.where(steepness > 0, jnp.abs(level) / steepness, jnp.inf))
        axis = jax.nn.one_hot(jnp.argmax(jnp.abs(slopes[nearest])), place.size)
    state = lambda s: where(t, place + s / points * axis)

    def read(s: Array) -> tuple[Array, Array, Array]:
        def both(s: Array) -> tuple[Array, list[Array]]:
            found = switches(state(s))
            return levels(found), [switch.branch for switch in found]

        level, slope, branches = jax.jvp(both, (s,), (jnp.ones_like(s),), has_aux=True)
        # A level that turns may cross zero twice in one cell.
        return signature([*branches, slope > 0]), level, slope

    def on_edge(s: Array) -> Array:
        """The cut again, with the derivative that keeps it on its edge."""
        _, level, slope = read(s)
        slope = jax.lax.stop_gradient(slope)
        distance = level / jnp.where(slope == 0, 1, slope)
        here = (slope != 0) & (jnp.abs(distance) < _NEAR_CUT) & (s < 0.5)
        # Both edges of a narrow window may be this near.
        gaps = jnp.where(here, jnp.abs(distance), jnp.inf)
        distance = jnp.where(here, distance, 0)[jnp.argmin(gaps)]
        return s - (distance - jax.lax.stop_gradient(distance))

    found = switches(x)
    flat = structure_of(lambda t, x: levels(switches(x)), t, x).degree <= 1
    if flat and 0 < level.size <= _MOST_CUTS and all(switch.kind in ("edge", "kink") for switch in found):
        # Edges that are planes need no search.
        slope = jnp.sum(slopes * axis, axis=1)
        inside = jnp.abs(level) < jnp.abs(slope) / 2
        cuts = jnp.where(inside, -level / jnp.where(inside, slope, 1), 0.5)
    else:
        cuts = jax.lax.stop_gradient(_bisected(lambda s: jax.lax.stop_gradient(read(s))))
        cuts = jax.vmap(on_edge)(cuts) if level.size else cuts
        if not found or any(switch.kind == "opaque" for switch in found):
            cuts = jnp.append(cuts, jnp.arange(1, _BLIND_PIECES) / _BLIND_PIECES - 0.5)
    borders = jnp.concatenate([jnp.array([-0.5]), jnp.sort(cuts) if cuts.size > 1 else cuts, jnp.array([0.5])])
    middles = (borders[1:] + borders[:-1]) / 2
    return Pieces(jnp.diff(borders), axis[:, None] * middles, jax.vmap(lambda s: fn(t, state(s)), out_axes=1)(middles))
