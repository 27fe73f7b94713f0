"""The log density of simulated paths against each expert, for the report's divergences."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._system import Dynamics
from .stepping import Step, node_length


class AgainstExperts(NamedTuple):
    """The log density of the simulated model against each expert is `energy + martingale`."""

    energy: Float[Array, "*paths experts"]  # int |control - departure|^2 dt / 2
    martingale: Float[Array, "*paths experts"]  # int (control - departure) . dW
    disagreement: Float[Array, "*paths experts"]  # int |departure|^2 dt / 2, and the like of the jumps
    drifting: Float[Array, "*paths 2"] | None = None  # with jumps: the drift's part of the first two, weighted


def against_experts(dynamics: Dynamics, step: Step) -> AgainstExperts:
    """What one step of one path adds."""
    point = dynamics.boundary.rate_point(step.x, node_length(step.sides))
    # The last side lies at the step's own time.
    departures = [dynamics.local(side.t, point, checked=False).departures for side in step.sides]
    # The control is held over the step, while varsigma takes the trapezoid rule as it does in the weights.
    summed = sum(side.weight * jnp.sum(each**2, axis=1) for side, each in zip(step.sides, departures, strict=True)) / 2
    energy = step.dt * jnp.sum((step.control / 2 - departures[-1]) * step.control, axis=1) + summed + step.stretch
    martingale = jnp.sum((step.control - departures[-1]) * step.noise, axis=1)
    leap = step.leap
    if leap is None:
        return AgainstExperts(energy, martingale, jnp.asarray(summed))
    drifting = jnp.sum(dynamics.shares * jnp.stack([energy, martingale]), axis=1, where=dynamics.shares > 0)
    return AgainstExperts(
        energy=energy + leap.compensator + leap.against,
        martingale=martingale + leap.log_density - leap.compensator,
        disagreement=summed + leap.apart,
        drifting=drifting,
    )
