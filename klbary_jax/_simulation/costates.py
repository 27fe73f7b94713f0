"""The derivatives of a path's log weight in its states and its noise, by the discrete adjoint of its steps.

The *costate* at a node is the derivative in the state there of the log weight still to come, with the noise held fixed.
Its mean is the gradient of log omega if the control is optimal, and else the gradient that improves that control.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import finite
from .._system import Clock, Control, System
from .grids import TimeGrid
from .stepping import Moment, Side, moments_of, stepper, trapezoid_sides
from .weights import node_terms


class Adjoint(NamedTuple):
    costates: Float[Array, "steps paths d"]  # at the start of each step
    noise_slopes: Float[Array, "steps paths m"]  # of the log weight, in each Brownian increment


def _cost_slopes(system: System, grid: TimeGrid, xs: Array, eta: Array) -> tuple[Array, Array]:
    """The gradients at each node of its running costs, and of the beliefs that fall due there."""

    def running(sides: tuple[Side, ...], x: Array) -> Array:
        varsigma, values = node_terms(system, sides, x)
        return varsigma + jnp.sum(values * eta)

    over_time = jax.vmap(jax.vmap(jax.grad(running, 1), (None, 0)))(trapezoid_sides(system.timeline, grid), xs)
    due = jax.vmap(jax.grad(lambda states: jnp.sum(system.rows.at_dates(states) * eta)), 1, 1)(xs[grid.ends])
    return over_time, jnp.zeros_like(xs).at[grid.ends].add(due)


def adjoint(
    system: System,
    grid: TimeGrid,
    control: Control,
    xs: Float[Array, "steps+1 paths d"],
    noise: Float[Array, "steps paths m"],
    eta: Array,
    pulls: Float[Array, "steps paths m"] | None = None,
    blend: Callable[[Clock, Array, Array, Array], Array] = lambda clock, dt, x, costate: costate,
) -> Adjoint:
    """Sweep back along paths of `control` that have no jumps.

    With `pulls`, the sum of their products with the controls is added to the log weight.
    `blend(clock, dt, x, costate)` is what a node passes on to the step before it, in place of its own costate.
    """
    system = system.factorised()
    take_step, (running, due) = stepper(system, None, control, None), _cost_slopes(system, grid, xs, finite(eta))
    # The trapezoid rule gives a node costs from both of its steps, and only the later one's are still to come.
    lengths = grid.dts + jnp.pad(grid.dts[:-1], (1, 0))
    ahead = running[:-1] * (grid.dts / jnp.where(lengths > 0, lengths, 1))[:, None, None]

    def on_path(
        moment: Moment, later: Array, x: Array, dw: Array, ahead: Array, behind: Array, pull: Any
    ) -> tuple[Array, Any]:
        def to_come(x: Array, dw: Array) -> Array:
            moved, step = take_step(moment, x, dw, None)
            return jnp.sum(later * moved) - step.log_density + (0 if pull is None else jnp.sum(pull * step.control))

        through, noise_slope = jax.grad(to_come, (0, 1))(x, dw)
        return blend(moment.clock, moment.dt, x, costate := through - ahead) - behind, Adjoint(costate, noise_slope)

    back = lambda later, entry: jax.vmap(on_path, (None, 0, 0, 0, 0, 0, 0))(entry[0], later, *entry[1:])
    entries = moments_of(system.timeline, grid), xs[:-1], noise, ahead, (running + due)[:-1] - ahead, pulls
    return jax.lax.scan(back, -running[-1] - due[-1], entries, reverse=True)[1]
