"""The beliefs as functions of y: where they change, and their values on a lattice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._base import detached
from ...._system import Rows
from ...._tracing import STATE, Switch, levels, read_switches, signature, slopes_optional
from ...cells import cut_cell
from . import tuning
from .bounds import SIGNS
from .increments import as_state

_BESIDE = 1 / 16  # in cells: how far from the end of the law's support its first cell is read, and how wide


class Reader(NamedTuple):
    """The rows that are due at one date."""

    rows: Rows
    segment: Array
    logarithmic: bool
    memory: Float[Array, " statistics"]

    def state(self, y: Array) -> Float[Array, "1"]:
        return as_state(self.rows.x0[:1], y, self.logarithmic)

    def values(self, t: Array, x: Array) -> Float[Array, " beliefs"]:
        return self.rows.dated_part(self.segment, jnp.concatenate([x, self.memory]))

    def switches(self, x: Array) -> list[Switch]:
        found = read_switches(self.values, self.rows.timeline.horizon, x)
        return [switch for switch in found if switch.depends & STATE]

    def at(self, y: Array) -> Float[Array, " beliefs"]:
        return self.values(self.rows.timeline.horizon, self.state(y))

    @slopes_optional()
    def past_edge(self, x: Array) -> Float[Array, ""]:
        """How far a state lies beyond the nearest edge, by one step of Newton's method."""

        def edges(x: Array) -> Array:
            return levels([switch for switch in self.switches(x) if switch.kind != "kink"])

        level, slope = jax.jvp(edges, (x,), (jnp.ones_like(x),))
        distances = jnp.append(jnp.where(slope != 0, level / slope, jnp.inf), jnp.inf)
        return distances[jnp.argmin(jnp.nan_to_num(jnp.abs(distances), nan=jnp.inf))]


class Scan(NamedTuple):
    """The rows at points ever further from the path that never jumps."""

    offsets: Float[Array, " points"]  # rising
    values: Float[Array, "points beliefs"]
    outermost: Float[Array, "2"]  # the offsets beyond which no row changes, on each side


def scan(reader: Reader, still: Array, unit: Array) -> Scan:
    """`still` is the y of the path that never jumps."""
    first, last = tuning.SIZE_OCTAVES
    distances = np.exp2(np.linspace(first, last, (last - first) * tuning.SCANS_PER_OCTAVE))
    offsets = unit * jnp.asarray(np.concatenate([-distances[::-1], distances]), unit.dtype)

    def read(offset: Array) -> tuple[Array, Array]:
        switches = reader.switches(reader.state(still + offset))
        return reader.at(still + offset), signature([switch.branch for switch in switches])

    values, branches = jax.vmap(read)(offsets)
    known = jnp.nan_to_num(values)
    changes = jnp.any(known[1:] != known[:-1], axis=1) | (branches[1:] != branches[:-1])
    lowest = jnp.min(offsets[:-1], where=changes, initial=jnp.inf)
    highest = jnp.max(offsets[1:], where=changes, initial=-jnp.inf)
    return Scan(offsets, values, jnp.stack([lowest, highest]))


class Readings(NamedTuple):
    """The rows around each point of a lattice. Mass that is spread over the point's cell meets the pieces of the cell,
    and an atom meets the point itself."""

    shares: Float[Array, "*dates pieces points"]
    pieces: Float[Array, "*dates pieces points beliefs"]
    points: Float[Array, "*dates points beliefs"]
    broken: Array  # for each point and row, whether a value was not finite, and has been replaced


def _on_point(reader: Reader, y: Array, magnitude: Array) -> Float[Array, " beliefs"]:
    """A point that only rounding parts from an edge is read on it, so that the comparison decides a tie."""
    x = reader.state(y)
    fixed = detached(reader)
    distance = fixed.past_edge(detached(x))
    size = jnp.abs(x[0]) * (1 + magnitude) if reader.logarithmic else jnp.abs(reader.rows.x0[0]) + magnitude
    is_tied = jnp.abs(distance) <= tuning.ROUNDING * jnp.finfo(x.dtype).eps * size
    return reader.values(reader.rows.timeline.horizon, x - jnp.where(is_tied, distance, 0))


def read_lattice(reader: Reader, still: Array, offsets: Array, spacing: Array, barred: Array) -> Readings:
    """At y = still + offsets. `barred` marks the sides of `still` that no path reaches."""
    horizon = reader.rows.timeline.horizon
    inwards = jnp.sum(jnp.where(barred, -SIGNS, 0))
    is_end = (offsets == 0) & (inwards != 0) & reader.rows.traits.edges_at_dates
    middles = still + offsets + jnp.where(is_end, inwards * _BESIDE * spacing, 0)
    widths = jnp.where(is_end, _BESIDE, 1) * spacing

    def read(y: Array, middle: Array, width: Array) -> tuple[Array, Array, Array]:
        cell = cut_cell(reader.values, lambda t, place: reader.state(middle + width * place), horizon, jnp.zeros(1), 1)
        return cell.shares, cell.values.T, _on_point(reader, y, jnp.abs(still) + jnp.abs(y - still))

    # Where a row is not finite, another point is read instead, so that no derivative is spoilt.
    ys = still + offsets
    broken = ~jnp.isfinite(jax.vmap(detached(reader).at)(detached(ys)))
    is_sound = ~jnp.any(broken, axis=1)
    sound = ys[jnp.argmax(is_sound)]
    found = jax.vmap(read, out_axes=(1, 1, 0))(
        jnp.where(is_sound, ys, sound), jnp.where(is_sound, middles, sound), widths
    )
    shares, pieces, points = found
    return Readings(shares, jnp.where(jnp.isfinite(pieces), pieces, points), jnp.nan_to_num(points), broken)
