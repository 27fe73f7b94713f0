"""A network's inputs, found from the problem and a pilot run, and the drift that it defines."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import product
from ..._problem import Clock, Policy, Problem, constraints, dynamics, segment_lengths
from ..._tracing import STATE, levels, read_switches
from ..transform import LogTransform
from . import tuning
from .edge_maps import EdgeMaps
from .networks import Network


def edges(
    problem: Problem, t: Array, x: Array, most: int | None = tuning.MOST_EDGES
) -> tuple[Float[Array, " edges"], np.ndarray, np.ndarray]:
    """Functions that vanish where a belief jumps or bends; whether each is running; and its last segment."""
    values, running, segment = [jnp.zeros(0, x.dtype)], [], []
    for belief in problem.beliefs:
        switches = read_switches(functools.partial(constraints.belief_rows, problem, belief), t, x)
        found = levels([each for each in switches if each.depends & STATE and each.kind in ("edge", "kink")])
        values.append(found)
        running += [belief.running] * found.size
        segment += [constraints.segment_of(problem, belief)] * found.size
    return (jnp.concatenate(values)[:most], np.array(running[:most], bool), np.array(segment[:most], int))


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
    return 4 + segments


class Features(eqx.Module):
    transform: LogTransform
    track: Float[Array, "knots d"]  # the pilot's mean, at even times
    whitener: Float[Array, "d d"]
    edge_scales: Float[Array, " edges"]  # one over the volatility of each edge function
    maps: EdgeMaps | None = None  # for a loaded network whose problem is now written in another way

    def edges(self, problem: Problem, t: Array, x: Array) -> tuple[Array, Any, Any]:
        """Those that the network was trained on."""
        if self.maps is None:
            return edges(problem, t, x, self.edge_scales.size)
        values, running, segment = edges(problem, t, x, None)
        return self.maps(values), jnp.asarray(running)[self.maps.picks], jnp.asarray(segment)[self.maps.picks]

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


class UserNetwork(eqx.Module):
    """A user's module, which sees the time and the standardised state."""

    module: Callable[[Array], Any]
    gain: Float[Array, ""]


class LearnedPolicy(Policy):
    """The network gives log omega, or else stands in for its gradient with respect to the inputs."""

    features: Features
    network: Network | UserNetwork
    remaining: Float[Array, "segments nodes"]
    level: Float[Array, "segments nodes"]  # the part of log omega that depends on time alone
    learns_value: bool = eqx.field(static=True)

    def _output(self, problem: Problem, clock: Clock, inputs: Array) -> Array:
        if isinstance(self.network, Network):
            return self.network(time_features(problem, clock), inputs)
        time = 2 * clock.t / problem.horizon - 1
        return self.network.gain * jnp.ravel(self.network.module(jnp.concatenate([time[None], inputs])))

    def shape(self, problem: Problem, clock: Clock, x: Array) -> Float[Array, ""]:
        """log omega, up to a function of time."""
        return self._output(problem, clock, self.features(problem, clock, x))[0]

    def control(self, problem: Problem, clock: Clock, x: Array) -> Array:
        inputs, pull_back = jax.vjp(lambda x: self.features(problem, clock, x), x)
        output = lambda inputs: self._output(problem, clock, inputs)
        slope = jax.grad(lambda inputs: output(inputs)[0])(inputs) if self.learns_value else output(inputs)
        return dynamics.sigma(problem, clock.t, x).transposed_times(pull_back(slope)[0])

    def along(self, problem: Problem, clock: Clock, x: Array, noise: Array) -> Float[Array, ""]:
        """control . noise, by a forward derivative, which is cheaper to differentiate again."""
        move = dynamics.sigma(problem, clock.t, x).times(noise)
        inputs, change = jax.jvp(lambda x: self.features(problem, clock, x), (x,), (move,))
        output = lambda inputs: self._output(problem, clock, inputs)
        return jax.jvp(output, (inputs,), (change,))[1][0] if self.learns_value else jnp.sum(output(inputs) * change)

    def log_omega(self, problem: Problem, clock: Clock, x: Array) -> Array:
        if not self.learns_value:
            return super().log_omega(problem, clock, x)
        level = jnp.interp(clock.remaining, self.remaining[clock.segment], self.level[clock.segment])
        return self.shape(problem, clock, x) + level
