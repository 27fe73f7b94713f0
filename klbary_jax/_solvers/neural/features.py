"""A network's inputs, found from the problem and a pilot run."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import product
from ..._problem import Clock, Problem, constraints, segment_lengths
from ..._tracing import STATE, levels, read_switches
from ..transform import LogTransform
from . import tuning
from .edge_maps import EdgeMaps


class Edges(NamedTuple):
    values: Float[Array, " edges"]
    running: Any  # whether each one's belief is
    segment: Any  # its last


def edges(problem: Problem, t: Array, x: Array, most: int | None = tuning.MOST_EDGES) -> Edges:
    """Functions that vanish where a belief jumps or bends."""
    values, running, segment = [jnp.zeros(0, x.dtype)], [], []
    for belief in problem.beliefs:
        switches = read_switches(functools.partial(constraints.belief_rows, problem, belief), t, x)
        found = levels([each for each in switches if each.depends & STATE and each.kind in ("edge", "kink")])
        values.append(found)
        running += [belief.running] * found.size
        segment += [constraints.segment_of(problem, belief)] * found.size
    return Edges(jnp.concatenate(values)[:most], np.array(running[:most], bool), np.array(segment[:most], int))


def time_features(problem: Problem, clock: Clock) -> Float[Array, " features"]:
    """The first five suit a slowly varying coefficient; the Fourier terms follow."""
    lengths = segment_lengths(problem)
    share, left = clock.t / problem.horizon, jnp.minimum(clock.remaining / lengths[clock.segment], 1)
    near_end = jnp.exp(-left / jnp.array(tuning.END_SCALES)) * jnp.array(tuning.END_HEIGHTS)
    angles = 2 * jnp.pi * share * jnp.array(tuning.FREQUENCIES)
    which = jax.nn.one_hot(clock.segment, lengths.size)[1:]
    return jnp.concatenate(
        [jnp.stack([jnp.ones_like(share), 2 * share - 1]), near_end, which, jnp.sin(angles), jnp.cos(angles)]
    )


def segment_features(segments: np.ndarray) -> np.ndarray:
    """Which of `time_features` mark these segments. The first has no mark."""
    return tuning.SLOW_FEATURES - 1 + segments


class Features(eqx.Module):
    transform: LogTransform
    track: Float[Array, "knots d"]  # the pilot's mean, at even times
    whitener: Float[Array, "d d"]
    edge_scales: Float[Array, " edges"]  # one over the volatility of each edge function
    maps: EdgeMaps | None = None  # for a loaded network whose problem is now written in another way

    def edges(self, problem: Problem, t: Array, x: Array) -> Edges:
        """Those that the network was trained on."""
        if self.maps is None:
            return edges(problem, t, x, self.edge_scales.size)
        values, running, segment = edges(problem, t, x, None)
        return Edges(self.maps(values), jnp.asarray(running)[self.maps.picks], jnp.asarray(segment)[self.maps.picks])

    def __call__(self, problem: Problem, clock: Clock, x: Array) -> Float[Array, " inputs"]:
        """The standardised state, then the distance to each edge in the noise still to come."""
        position = jnp.clip(clock.t / problem.horizon, 0, 1) * (tuning.TRACK_KNOTS - 1)
        hats = jnp.maximum(1 - jnp.abs(position - jnp.arange(tuning.TRACK_KNOTS)), 0)
        centred = self.transform(x) - jnp.sum(hats[:, None] * self.track, axis=0)
        state = product(self.whitener, centred)
        if not self.edge_scales.size:
            return state
        values, running, segment = self.edges(problem, clock.t, x)
        dates = constraints.dates(problem)
        ahead = (
            jnp.maximum(clock.remaining + (dates[segment] - dates[clock.segment]), 0)
            + tuning.LEAST_REACH * problem.horizon
        )
        reach = jnp.sqrt(jnp.where(running, tuning.RUNNING_REACH * problem.horizon, ahead))
        distance = values * (self.edge_scales * (segment >= clock.segment) / reach)
        distance = jnp.clip(jnp.where(jnp.isnan(distance), 0, distance), -tuning.FURTHEST_EDGE, tuning.FURTHEST_EDGE)
        return jnp.concatenate([state, distance * jax.lax.rsqrt(tuning.EDGE_KNEE + distance**2 / 4)])
