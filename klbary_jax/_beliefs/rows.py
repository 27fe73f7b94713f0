"""Several beliefs as one flat vector of rows: their labels and bounds."""

import re
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import Status
from .belief import Belief
from .mean_path import MeanPath
from .targets import Bounds, as_bounds, joined


def belief_label(belief: Belief, j: int, names: Sequence[str] | None) -> str:
    about = belief.of or (names if belief.bare else None)
    listed = about and not (belief.bare and len(about) > 1)
    return belief.name or f"beliefs[{j}]" + (f" ({', '.join(about or ())})" if listed else "")


def row_labels(belief: Belief, j: int, size: int, names: Sequence[str] | None) -> list[str]:
    if isinstance(belief, MeanPath):
        return [(f"{belief.name}: " if belief.name else "") + row for row in belief.row_names()]
    suffixes, about = belief.suffixes(size // len(belief.dates)), belief.of or names or ()
    if belief.bare and len(about) > 1:
        suffixes = [re.sub(r"\[(\d+)]", lambda row: f"[{about[int(row[1]) % len(about)]}]", end) for end in suffixes]
    dates = [f", {when}" for when in belief.when] or [""]
    return [belief_label(belief, j, names) + end + date for date in dates for end in suffixes]


def belief_notes(beliefs: Sequence[Belief], names: Sequence[str] | None) -> tuple[str, ...]:
    return tuple(note for j, belief in enumerate(beliefs) for note in belief.notes(belief_label(belief, j, names)))


def all_bounds(beliefs: Sequence[Belief], sizes: Sequence[int], chances: Sequence[bool]) -> Bounds:
    """`chances` marks the rows that are probabilities."""
    parts = (belief.bounds(size) for belief, size in zip(beliefs, sizes, strict=True))
    bounds, binned = joined(as_bounds(None, None, 0.0, 0), *parts), np.repeat([each.binned for each in beliefs], sizes)
    if not any(chances):
        return bounds
    return bounds.on_edges(0, 1, np.asarray(chances))._replace(floor=jnp.where(binned, 0, bounds.floor))


def check_range(status: Status, wanted: Bounds, least: Array, most: Array) -> Status:
    """Flag hard targets outside, or on the edge of, the range that a quantity can take."""
    hard, varies = wanted.uncertainty == 0, least < most
    slack = jnp.where(varies, 0, 1e-5 * jnp.abs(most))
    outside = hard & ((wanted.lower > most + slack) | (wanted.upper < least - slack))
    edge = hard & varies & (wanted.certain == 0) & ((wanted.lower == most) | (wanted.upper == least))
    return status.flag("infeasible", outside, outside).flag("infinite_multiplier", edge, edge)
