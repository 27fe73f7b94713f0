"""The drift and the value function that a network defines."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._base import replace
from ...._simulation import Step, block_of
from ...._system import Clock, Curvature, Policy, System
from ...._tracing import slopes_optional
from .features import Features, time_features
from .networks import Network
from .profiles import Profiles


class UserNetwork(eqx.Module):
    """A user's module, which sees the time and the standardised state."""

    module: Callable[[Array], Any]
    gain: Float[Array, ""]


class Jumped(NamedTuple):
    """A step's jumps, as a weighted sum of the potential at their start, at their end, and where one might have led."""

    states: Float[Array, "3 d"]
    weights: Float[Array, "3"]

    @staticmethod
    def of(step: Step) -> "Jumped | None":
        if (leap := step.leap) is None:
            return None
        expected = step.dt * jnp.sum(leap.rates)
        return Jumped(
            jnp.stack([step.x, leap.end, leap.probe]), jnp.stack([expected - 1, jnp.ones_like(expected), -expected])
        )


class LearnedPolicy(Policy):
    """The network gives log omega, or else stands in for its gradient with respect to the inputs."""

    features: Features
    network: Network | UserNetwork
    remaining: Float[Array, "segments nodes"]
    time_offset: Float[Array, "segments nodes"]  # the part of log omega that depends on time alone
    learns_value: bool = eqx.field(static=True)
    profiles: Profiles | None = None
    bends: Curvature | None = None  # the mean over the states, for each block of time

    values_memory: ClassVar[bool] = False  # training sees only the slope along the noise
    learned: ClassVar[bool] = True

    @property
    def _is_potential(self) -> bool:
        """Whether the network has one output, whose gradient gives the drift."""
        return self.network.is_value if isinstance(self.network, Network) else self.learns_value

    def with_network(self, network: Any) -> "LearnedPolicy":
        return replace(self, network=network)

    def _output(self, system: System, clock: Clock, inputs: Array) -> Array:
        if isinstance(self.network, Network):
            return self.network(time_features(system, clock), inputs)
        time = 2 * clock.t / system.horizon - 1
        return self.network.gain * jnp.ravel(self.network.module(jnp.concatenate([time[None], inputs])))

    def potential(self, system: System, clock: Clock, x: Array) -> Float[Array, ""]:
        """log omega, up to a function of time."""
        learned = self._output(system, clock, self.features(system, clock, x))[0]
        return learned if self.profiles is None else learned + self.profiles.value(clock, x)

    @slopes_optional()
    def slope(self, system: System, clock: Clock, x: Array) -> Float[Array, " d"]:
        """The gradient of log omega. Training shapes only the part that noise can reach."""
        inputs, pull_back = jax.vjp(lambda x: self.features(system, clock, x), x)
        output = lambda inputs: self._output(system, clock, inputs)
        slope = jax.grad(lambda inputs: output(inputs)[0])(inputs) if self._is_potential else output(inputs)
        return pull_back(slope)[0] + (0 if self.profiles is None else self.profiles.slope(clock, x))

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        return system.sigma(clock.t, x).transposed_times(self.slope(system, clock, x))

    def curvature(self, system: System, clock: Clock, x: Array, dt: Array) -> Curvature | None:
        if self.bends is not None:
            return Curvature(*(each[block_of(system.horizon, clock.t)] for each in self.bends))
        return None if self.profiles is None else self.profiles.curvature(system, clock, x)

    @slopes_optional()
    def along(
        self, system: System, clock: Clock, x: Array, noise: Array, leap: Jumped | None = None
    ) -> Float[Array, ""]:
        """A step's term in the score: its derivative in the network's weights is that of the step's log density.

        That is the network's part of control . noise, by a forward derivative, which is cheaper to differentiate again;
        and the same of the potential's change by jumps, less its expected change.
        """
        if leap is not None:
            return self.along(system, clock, x, noise) + leap.weights @ jax.vmap(
                lambda z: self.potential(system, clock, z)
            )(leap.states)
        move = system.sigma(clock.t, x).times(noise)
        inputs, change = jax.jvp(lambda x: self.features(system, clock, x), (x,), (move,))
        output = lambda inputs: self._output(system, clock, inputs)
        return jax.jvp(output, (inputs,), (change,))[1][0] if self._is_potential else jnp.sum(output(inputs) * change)

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        if not self.learns_value:
            return super().log_omega(system, clock, x)
        offset = jnp.interp(clock.remaining, self.remaining[clock.segment], self.time_offset[clock.segment])
        return self.potential(system, clock, x) + offset
