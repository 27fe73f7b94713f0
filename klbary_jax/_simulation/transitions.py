"""Transitions: how a path gets from one node of a time grid to the next.

The loop that draws scenarios is given a transition, and knows nothing else of the model. `SchemeSteps` takes any model,
with an error that falls with the step. `GaussianSteps` has no error, however long the step.
"""

import abc
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._system import Control, Dynamics, OtherDrift, Steering
from .jumping import Leap
from .stepping import Moment, Step, stepper


class Shock(NamedTuple):
    """All that is random in one path's step."""

    normals: Float[Array, " noises"]
    jumps: Float[Array, " d"] | None = None  # the sum of those that do not read the state
    leap: Leap | None = None  # those that do
    target: Float[Array, " d"] | None = None  # where the path is to be as the segment ends


class Transition(eqx.Module):
    """The law of a step, as a function of standard normals."""

    @abc.abstractmethod
    def noises(self, dynamics: Dynamics) -> int:
        """How many normals a step takes."""

    @abc.abstractmethod
    def step(
        self, dynamics: Dynamics, moment: Moment, x: Float[Array, " d"], shock: Shock, feedback: Control | None
    ) -> tuple[Float[Array, " d"], Step | None]:
        """One path's next state, and the step's details if its running costs are still to be added up."""


class SchemeSteps(Transition):
    """Steps of a diffrax solver, with each step's jumps before its diffusion.

    Attributes:
        drift: A drift to follow in place of the average one.
        control: A control on top of that.
        scheme: The solver, or `None` for the usual one.
        proportional: The coordinates whose logarithms the shocks' `jumps` add to.
    """

    drift: OtherDrift | None = None
    control: Control | None = None
    scheme: diffrax.AbstractSolver | None = None
    proportional: tuple[bool, ...] = eqx.field(static=True, default=())

    @property
    def steering(self) -> Steering | None:
        """The policy that the paths follow, if they follow one."""
        return self.control if isinstance(self.control, Steering) else None

    def noises(self, dynamics: Dynamics) -> int:
        return dynamics.noises

    def _landing(self, dynamics: Dynamics, t: Array, z: Array, jumps: Array) -> Array:
        """The whole state after the jumps. One that lies out of the bounds is NaN."""
        memory = dynamics.memory
        x = z[: memory.d]
        is_log = np.array(self.proportional)
        moved = jnp.where(is_log, x * jnp.exp(jnp.where(is_log, jumps, 0)), x + jumps) if is_log.any() else x + jumps
        whole = memory.whole(moved, z[memory.d :])
        whole = memory.caught_up(whole, whole, t)
        return jnp.where(dynamics.boundary.holds(whole), dynamics.boundary.clipped(whole), jnp.nan)

    def step(
        self, dynamics: Dynamics, moment: Moment, x: Array, shock: Shock, feedback: Control | None
    ) -> tuple[Array, Step]:
        leap = shock.leap
        if shock.jumps is not None:
            leap = Leap.only(self._landing(dynamics, moment.clock.t + moment.dt / 2, x, shock.jumps))
        advance = stepper(dynamics, self.drift, self.control if feedback is None else feedback, self.scheme)
        return advance(moment, x, jnp.sqrt(moment.dt) * shock.normals, leap)
