"""All of a problem's beliefs as one flat vector of *rows*, one for each multiplier.

A row is *running* if it is an integral over time, and else *dated*. Its *centre* is its function's value at x0, which
solvers subtract so that a large offset costs no digits.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import cached_by_structure, compiled, on_host, picked, replace
from .._beliefs import Belief, Bounds, all_bounds
from .._tracing import structure_of
from .timeline import Timeline

Segment = int | Int[Array, ""] | None


class Layout(NamedTuple):
    """For each row: whether it is running, whether it is an event or a bin, and the segment that it ends with."""

    running: tuple[bool, ...]
    event: tuple[bool, ...]
    segment: tuple[int, ...]
    sizes: tuple[int, ...]  # rows in each belief

    @property
    def chances(self) -> tuple[bool, ...]:
        """The rows that are probabilities."""
        return tuple(event and not running for event, running in zip(self.event, self.running, strict=True))


class RowTraits(NamedTuple):
    """What the beliefs' traced functions prove."""

    degrees: tuple[float, ...]  # of each belief in the state; infinite unless it is a polynomial
    growth: float  # the highest of them, leaving out events, which are bounded
    continuous: bool
    edges_at_dates: bool  # whether a dated belief may be discontinuous in the state

    @property
    def degree(self) -> float:
        return max(self.degrees, default=0.0)


class Details(NamedTuple):
    """What each row's label leaves out. NaN where there is nothing to say."""

    thresholds: Float[Array, " beliefs"]
    dates: Float[Array, " beliefs"]


class Terms(NamedTuple):
    """The rows' numbers, which hold none of the user's functions."""

    bounds: Bounds
    centres: Float[Array, " beliefs"]
    spans: Float[Array, " beliefs"]  # each row's value when its function is 1 throughout
    offsets: Float[Array, " beliefs"]  # what subtracting the centres takes from each row's value
    centred: Bounds  # the bounds less those


class Rows(eqx.Module):
    beliefs: tuple[Belief, ...]
    timeline: Timeline  # without breaks
    x0: Float[Array, " d"]
    terms: Terms
    layout: Layout = eqx.field(static=True)
    silent: tuple[int, ...] = eqx.field(static=True, default=())  # the beliefs whose rows read as zero

    @staticmethod
    def of(beliefs: tuple[Belief, ...], timeline: Timeline, x0: Float[Array, " d"]) -> "Rows":
        blank = Rows(beliefs, replace(timeline, breaks=None), x0, None, None)  # pyright: ignore[reportArgumentType]
        blank = replace(blank, layout=_layout(blank))
        with on_host(blank):
            return replace(blank, terms=_terms(blank))

    @property
    def count(self) -> int:
        return sum(self.layout.sizes)

    @property
    def traits(self) -> RowTraits:
        return _traits(replace(self, terms=None))

    @property
    def bounds(self) -> Bounds:
        return self.terms.bounds

    @property
    def offsets(self) -> Float[Array, " beliefs"]:
        return self.terms.offsets

    @property
    def ends(self) -> Float[Array, " beliefs"]:
        """Each row's date."""
        return picked(self.timeline.dates, self.layout.segment)

    @property
    def details(self) -> Details:
        parts = (each.thresholds(size) for each, size in zip(self.beliefs, self.layout.sizes, strict=True))
        levels = jnp.concatenate([jnp.zeros(0), *parts])
        labelled = np.repeat([each.has_several_dates for each in self.beliefs], self.layout.sizes).astype(bool)
        return Details(
            levels, jnp.where(jnp.isnan(levels) & (labelled | (not self.timeline.early)), jnp.nan, self.ends)
        )

    def without(self, beliefs: tuple[int, ...]) -> "Rows":
        return replace(self, silent=beliefs)

    def last_segment(self, belief: Belief) -> int:
        return max(self.timeline.segments_of(belief.dates))

    def span(self, belief: Belief) -> Float[Array, ""]:
        """Its last date."""
        return self.timeline.dates[self.last_segment(belief)]

    def quantity(self, belief: Belief, t: Array, z: Array) -> Float[Array, " values"]:
        return belief.over_dates(t, z, picked(self.timeline.dates, self.timeline.segments_of(belief.dates)))

    def of_belief(self, belief: Belief, t: Array, z: Array) -> Float[Array, " rows"]:
        return belief.rows(self.quantity(belief, t, z))

    def _joined(
        self, wanted: Callable[[Belief], bool], values: Callable[[Belief], Array], centred: bool
    ) -> Float[Array, " beliefs"]:
        """The rows of the beliefs that are wanted, and zero in the others."""
        parts, first, dtype = [], 0, self.x0.dtype
        for j, (belief, size) in enumerate(zip(self.beliefs, self.layout.sizes, strict=True)):
            if wanted(belief) and j not in self.silent:
                found = values(belief).astype(dtype)
                parts.append(found - self.terms.centres[first : first + size] if centred else found)
            else:
                parts.append(np.zeros(size, dtype))
            first += size
        return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)

    def _gather(self, t: Array, z: Array, running: bool, segment: Segment, centred: bool) -> Float[Array, " beliefs"]:
        known = isinstance(segment, int)
        due = lambda belief: not known or segment in self.timeline.segments_of(belief.dates)
        wanted = lambda belief: belief.running == running and due(belief)
        found = self._joined(wanted, lambda belief: self.of_belief(belief, t, z), centred)
        if segment is None or (known and not any(belief.has_several_dates for belief in self.beliefs)):
            return found
        return jnp.where(np.asarray(self.layout.segment, int) == segment, found, 0)

    def at_dates(self, states: Float[Array, "segments d"], centred: bool = True) -> Float[Array, " beliefs"]:
        """The dated rows of a path that ends each segment in these states."""

        def values(belief: Belief) -> Array:
            ends, end = self.timeline.segments_of(belief.dates), self.timeline.horizon
            if not belief.has_several_dates:
                return self.of_belief(belief, end, states[ends[0]])
            return belief.gathered(jax.vmap(lambda z: belief.quantity(end, z, end))(states[np.asarray(ends)]))

        return self._joined(lambda belief: not belief.running, values, centred)

    def running_values(self, t: Array, z: Array) -> Float[Array, " beliefs"]:
        """g(t, z) in the running rows, whatever their date, and zero in the others."""
        return self._gather(t, z, True, None, False)

    def dated_values(self, z: Array) -> Float[Array, " beliefs"]:
        """f(z) in the dated rows, whatever their date, and zero in the others."""
        return self._gather(self.timeline.horizon, z, False, None, False)

    def values(self, t: Array, z: Array) -> Float[Array, " beliefs"]:
        """Every row's function: the running ones at t, and the dated ones whatever their date."""
        return self.running_values(t, z) + self.dated_values(z)

    def running_part(self, t: Array, z: Array, weight: Float[Array, " beliefs"]) -> Float[Array, " beliefs"]:
        """`running_values` less their centres, times each row's weight in a sum over time."""
        if not any(self.layout.running):
            return jnp.zeros(self.count, z.dtype)
        return jnp.where(weight > 0, weight * self._gather(t, z, True, None, True), 0)

    def dated_part(self, segment: Segment, z: Array) -> Float[Array, " beliefs"]:
        """`dated_values` less their centres, in the rows due at the end of a segment, or of any if `None`."""
        return self._gather(self.timeline.horizon, z, False, segment, True)

    def is_open(self, segment: Int[Array, "*n"]) -> Bool[Array, "*n beliefs"]:
        """Which rows' dates have not passed in a segment."""
        return jnp.asarray(self.layout.segment, segment.dtype) >= segment[..., None]

    def share_ahead(self, t: Array) -> Float[Array, " beliefs"]:
        """The part of each target that falls after t: a running one is spread evenly over its span."""
        return jnp.where(np.asarray(self.layout.running, bool), jnp.maximum(1 - t / self.ends, 0), t <= self.ends)


@cached_by_structure
def _layout(rows: Rows) -> Layout:
    running, event, segment, sizes, end = [], [], [], [], rows.timeline.horizon
    for belief in rows.beliefs:
        values = rows.of_belief(belief, end, rows.x0)
        running += [belief.running] * values.size
        event += [values.dtype == bool or belief.binned] * values.size
        ends, count = rows.timeline.segments_of(belief.dates), belief.quantity(end, rows.x0, end).size
        segment += [ends[i] for i in belief.cells(count)[0]] if belief.has_several_dates else ends * values.size
        sizes.append(values.size)
    return Layout(*map(tuple, (running, event, segment, sizes)))


@compiled
def _terms(rows: Rows) -> Terms:
    bounds, values = (
        all_bounds(rows.beliefs, rows.layout.sizes, rows.layout.chances),
        rows.values(rows.timeline.horizon / 2, rows.x0),
    )
    centres = jax.lax.stop_gradient(jnp.where(jnp.isfinite(values), values, 0))
    spans = jnp.where(np.asarray(rows.layout.running, bool), rows.ends, 1.0)
    return Terms(bounds, centres, spans, centres * spans, bounds.shifted(centres * spans))


@cached_by_structure
def _traits(rows: Rows) -> RowTraits:
    point, degrees, growth, continuous, edged = (rows.timeline.horizon, rows.x0), [], 0.0, True, False
    for belief in rows.beliefs:
        values = functools.partial(rows.of_belief, belief)
        degrees.append((shape := structure_of(values, *point)).degree)
        growth = growth if values(*point).dtype == bool or belief.binned else max(growth, shape.degree)
        continuous &= shape.continuous
        edged |= not (shape.continuous or belief.running)
    return RowTraits(tuple(degrees), growth, continuous, edged)
