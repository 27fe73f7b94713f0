"""Cutting all the cells of a grid, with adaptive subdivision where edges meet or bend.

One line through a cell measures a straight edge to second order, but not a corner. So a cell that holds one is divided,
again and again as in a quadtree, and its many pieces are then merged into the few that every cell has.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import detached
from .._tracing import STATE, levels, read_switches, slopes_optional, structure_of
from .cells import Pieces, cut_cell

_SPLIT, _DEPTH = 4, 3  # parts along each axis, and how often: smaller shapes measured, against the time to tabulate
_MOST = {2: 256, 3: 512}  # cells divided at each depth, by dimension
_BENT = 0.01  # the squared sine of an angle between edges that makes a corner

Field = Callable[[Array, Array], Array]


def centres(d: int, points: int) -> Float[np.ndarray, "cells d"]:
    return np.stack(np.meshgrid(*[(np.arange(points) + 0.5) / points] * d, indexing="ij"), axis=-1).reshape(-1, d)


@slopes_optional()
def _urgency(level_at: Callable[[Array], Array], place: Array, points: Any) -> Float[Array, ""]:
    """Zero unless an edge crosses the cell, above 1 if edges of two directions do, and larger where all lie near."""
    with_slopes = jax.jacfwd(lambda place: (level_at(place),) * 2, has_aux=True)
    slopes, (level, _) = jax.vmap(with_slopes)(jnp.stack([place, place + 0.5 / points]))
    reach = jnp.max(jnp.sum(jnp.abs(slopes), axis=2), axis=0) / (2 * points)
    distances = jnp.where(reach > 0, jnp.abs(level) / reach, jnp.inf)
    normals = slopes / jnp.linalg.norm(slopes, axis=2, keepdims=True)
    sines = 1 - jnp.sum(normals * normals[1, jnp.argmin(distances)], axis=2) ** 2
    crossed, nearness = distances < 1.1, 1 / (2 + jnp.sum(distances, where=reach > 0))
    return jnp.where(jnp.any(crossed), nearness + jnp.any(crossed & (sines > _BENT)), 0)


def _merged(parts: Pieces, count: int) -> Pieces:
    """Pieces of like values as one, by splitting their sorted values at the widest gaps."""
    shares, offsets, values = parts
    usual = values[:, jnp.argmax(shares), None]
    changes = jnp.where(shares > 0, values - usual, 0)
    sizes = jnp.max(jnp.abs(changes), axis=1, keepdims=True)
    keys = detached(np.cos(1 + np.arange(len(values)), dtype=shares.dtype) @ (changes / jnp.where(sizes > 0, sizes, 1)))
    ranked = jnp.sort(keys)
    borders = ranked[jax.lax.top_k(jnp.diff(ranked), count - 1)[1]]
    groups = jnp.sum(keys > borders[:, None], axis=0)
    weights = (groups == np.arange(count)[:, None]) * shares
    totals = jnp.sum(weights, axis=1)
    mean = lambda rows: jnp.sum(rows[:, None] * weights, axis=2) / jnp.where(totals > 0, totals, 1)
    return Pieces(totals, mean(offsets), usual + mean(changes))


def _replaced(cells: Pieces, chosen: Int[Array, " n"], used: Bool[Array, " n"], new: Pieces) -> Pieces:
    places = jnp.where(used, chosen, len(cells.shares))
    return Pieces(*(old.at[places].set(part, mode="drop") for old, part in zip(cells, new, strict=True)))


def cut_grid(
    fn: Field, where: Field, t: Array, places: Float[Array, "cells d"], points: Any, real: Any = True
) -> Pieces:
    """`cut_cell` for the cells around `places`, of `points` to a side. Those that are not `real` are never divided."""
    d = places.shape[1]
    over = lambda fn, places: (
        jax.vmap(fn)(places) if d < 3 else jax.lax.map(fn, places, batch_size=round(len(places) ** (2 / 3)))
    )
    edges = lambda t, x: levels([each for each in read_switches(fn, t, x) if each.depends & STATE])
    x, plain = where(t, places[0]), over(lambda place: cut_cell(fn, where, t, place, points), places)
    if d == 1 or plain.shares.shape[1] == 1 or not (count := jax.eval_shape(edges, t, x).size):
        return plain
    if count == 1 and structure_of(edges, t, x).degree <= 1:
        return plain
    most, pieces = min(_MOST[d], len(places)), max(plain.shares.shape[1], 2**d)
    within = jnp.asarray(centres(d, _SPLIT) - 0.5, float)

    def padded(cells: Pieces) -> Pieces:
        pad = lambda a, mode: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, pieces - a.shape[-1])], mode)
        return Pieces(pad(cells.shares, "constant"), pad(cells.offsets, "constant"), pad(cells.values, "edge"))

    def choose(places: Array, points: Any, allowed: Any) -> tuple[Array, Array]:
        urgency = lambda place: _urgency(lambda place: edges(t, where(t, place)), place, points)
        scores, chosen = jax.lax.top_k(detached(over(urgency, places)) * allowed, most)
        # Where divided cells meet whole ones along an edge, their errors no longer cancel. So that is put off.
        return chosen, (scores > 0) & (scores[0] > 1)

    def divide(carry: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], Any]:
        inner = (carry[0][:, None] + within / size).reshape(-1, d)
        cells = padded(jax.vmap(lambda place: cut_cell(fn, where, t, place, size * _SPLIT))(inner))
        chosen, used = choose(inner, size * _SPLIT, jnp.repeat(carry[1], len(within)))
        return (inner[chosen], used), (cells, chosen, used)

    def gather(deeper: Pieces, entry: tuple[Pieces, Array, Array]) -> tuple[Pieces, None]:
        def one(shares: Array, offsets: Array, values: Array) -> Pieces:
            flat = lambda a: jnp.moveaxis(a, 0, 1).reshape(a.shape[1], -1)
            moved = within[:, :, None] + offsets / _SPLIT
            return _merged(Pieces(shares.ravel() / len(within), flat(moved), flat(values)), pieces)

        return jax.vmap(one)(*(a.reshape(most, len(within), *a.shape[1:]) for a in _replaced(*entry, deeper))), None

    plain, (chosen, used) = padded(plain), choose(places, points, real)

    def divided() -> Pieces:
        sizes = points * jnp.asarray(_SPLIT ** np.arange(_DEPTH), float)
        cells, picks, valid = jax.lax.scan(divide, (places[chosen], used), sizes)[1]
        blank = Pieces(*(a[:most] for a in plain))
        return jax.lax.scan(gather, blank, (cells, picks, valid.at[-1].set(False)), reverse=True)[0]

    return _replaced(
        plain, chosen, used, jax.lax.cond(jnp.any(used), divided, lambda: Pieces(*(a[:most] for a in plain)))
    )
