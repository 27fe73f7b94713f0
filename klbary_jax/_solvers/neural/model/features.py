"""A network's inputs, found from the problem and a pilot run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._base import product
from ...._system import Clock, System
from ...._tracing import STATE, levels, read_switches
from ...transform import LogTransform, tamed
from .. import tuning
from .edge_maps import EdgeMaps


class Edges(NamedTuple):
    values: Float[Array, " edges"]
    running: Bool[Array | np.ndarray, " edges"]  # whether each one's belief is a sum over time
    segment: Int[Array | np.ndarray, " edges"]  # the last in which that belief counts


def crossings(system: System, t: Array, x: Array, most: int | None = tuning.MOST_EDGES) -> Edges:
    """Functions that vanish where a belief is discontinuous or bends."""
    values, running, segment = [jnp.zeros(0, x.dtype)], [], []
    for belief in system.rows.beliefs:
        marks = lambda t, x, belief=belief: belief.landmarks(belief.quantity(t, x, system.rows.span(belief)))
        found = levels(
            [each for each in read_switches(marks, t, x) if each.depends & STATE and each.kind in ("edge", "kink")]
        )
        ends = sorted(set(system.timeline.segments_of(belief.dates)))
        for end in ends[-1:] if belief.running else ends:
            values.append(found)
            running += [belief.running] * found.size
            segment += [end] * found.size
    return Edges(jnp.concatenate(values)[:most], np.array(running[:most], bool), np.array(segment[:most], int))


def edges(system: System, t: Array, x: Array, most: int | None = tuning.MOST_EDGES) -> Edges:
    """The crossings, as a network is shown them.

    An edge on an extreme matters through how far the present value is from it, until the record has crossed it.
    Each extreme also brings its distance from the present value, for beliefs that vary smoothly with it.
    """
    if not (memory := system.memory).has_extremes:
        return crossings(system, t, x, most)
    start, present, extreme = system.x0, memory.present(x), np.append([False] * memory.d, memory.extreme)
    read = lambda x: crossings(system, t, x, None).values
    values, running, segment = crossings(system, t, x, None)
    recorded = ~jnp.isnan(read(jnp.where(extreme, start, jnp.nan)))
    values = jnp.where(recorded, read(present) * (values * read(start) > 0), values)
    slots = np.flatnonzero(extreme[: memory.d + len(memory.kinds)])
    ends = [
        max(system.rows.last_segment(each) for each in system.rows.beliefs if slot in (each.picks or ()))
        for slot in slots
    ]
    parts = jnp.append((present - x)[slots], values), np.append([False] * slots.size, running), np.append(ends, segment)
    return Edges(parts[0][:most], parts[1][:most], parts[2][:most])


def last_moved(system: System, read: Callable[[Array], Edges], segment: Any) -> Any:
    """The last segment in which noise moves each edge. One that reads only held values stops before its belief's date.

    A coordinate that is set to NaN shows which edges read it.
    """
    if not (held := system.memory.held):
        return segment
    ends = np.full(system.x0.size, system.timeline.segments - 1)
    ends[system.memory.d + np.array(list(held))] = system.timeline.segments_of(list(held.values()))
    reads = jax.vmap(lambda these: jnp.isnan(read(jnp.where(these, jnp.nan, system.x0)).values))
    distinct = np.unique(ends)[:, None]
    return jnp.minimum(segment, jnp.max(jnp.where(reads(ends == distinct), distinct, 0), axis=0))


def time_features(system: System, clock: Clock) -> Float[Array, " features"]:
    """The first five suit a slowly varying coefficient; the Fourier terms follow."""
    lengths = system.timeline.lengths
    share, left = clock.t / system.horizon, jnp.minimum(clock.remaining / lengths[clock.segment], 1)
    near_end = jnp.exp(-left / jnp.array(tuning.END_SCALES)) * jnp.array(tuning.END_HEIGHTS)
    angles = 2 * jnp.pi * share * jnp.array(tuning.FREQUENCIES)
    which = (clock.segment == np.arange(1, lengths.size)).astype(share.dtype)
    return jnp.concatenate(
        [jnp.stack([jnp.ones_like(share), 2 * share - 1]), near_end, which, jnp.sin(angles), jnp.cos(angles)]
    )


def count_time_features(segments: int) -> int:
    return tuning.SLOW_FEATURES + segments - 1 + 2 * len(tuning.FREQUENCIES)


def segment_features(segments: np.ndarray) -> np.ndarray:
    """Which of `time_features` mark these segments. The first has no mark."""
    return tuning.SLOW_FEATURES - 1 + segments


class Features(eqx.Module):
    transform: LogTransform
    track: Float[Array, "knots d"]  # the pilot's mean, at even times
    whitener: Float[Array, "d d"]
    edge_scales: Float[Array, " edges"]  # one over the volatility of each edge function
    maps: EdgeMaps | None = None  # for a loaded network whose problem is now written in another way
    growth: Float[Array, " d"] | None = None  # of the volatility. Untamed, a quadratic potential would explode

    def edges(self, system: System, t: Array, x: Array) -> Edges:
        """Those that the network was trained on."""
        if self.maps is None:
            return edges(system, t, x, self.edge_scales.size)
        values, running, segment = edges(system, t, x, None)
        return Edges(self.maps(values), jnp.asarray(running)[self.maps.picks], jnp.asarray(segment)[self.maps.picks])

    def __call__(self, system: System, clock: Clock, x: Array) -> Float[Array, " inputs"]:
        """The standardised state, then the distance to each edge in the noise still to come."""
        position = jnp.clip(clock.t / system.horizon, 0, 1) * (tuning.TRACK_KNOTS - 1)
        # XLA merges two equal calls only if they count by constants, and not by `jnp.arange`.
        hats = jnp.maximum(1 - jnp.abs(position - np.arange(tuning.TRACK_KNOTS, dtype=x.dtype)), 0)
        centred = tamed(self.transform(x), self.growth) - jnp.sum(hats[:, None] * self.track, axis=0)
        state = product(self.whitener, centred)
        if not self.edge_scales.size:
            return state
        values, running, segment = self.edges(system, clock.t, x)
        dates, moved = system.timeline.dates, last_moved(system, lambda x: self.edges(system, clock.t, x), segment)
        ahead = (
            jnp.maximum(clock.remaining + (dates[moved] - dates[clock.segment]), 0)
            + tuning.LEAST_REACH * system.horizon
        )
        reach = jnp.sqrt(jnp.where(running, tuning.RUNNING_REACH * system.horizon, ahead))
        distance = values * (self.edge_scales * (segment >= clock.segment) / reach)
        distance = jnp.clip(jnp.where(jnp.isnan(distance), 0, distance), -tuning.FURTHEST_EDGE, tuning.FURTHEST_EDGE)
        return jnp.concatenate([state, distance * jax.lax.rsqrt(tuning.EDGE_KNEE + distance**2 / 4)])
