"""How a switch date moves with the problem's numbers, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array

from .._tracing import levels
from .coefficients import Coefficients
from .timeline import resolution


@eqx.filter_custom_jvp
def tied_to_switches(coefficients: Coefficients, *, times: Array) -> Array:
    """`times`, with the derivative that keeps each on its switch."""
    return times


@tied_to_switches.def_jvp
def _tied_jvp(primals: Any, tangents: Any, *, times: Array) -> tuple[Array, Array]:
    (coefficients,), (tangent,) = primals, tangents
    probes, spread, gap = coefficients.probes(), coefficients.spread(), resolution(coefficients.horizon)

    def level(coefficients: Coefficients, t: Array) -> Array:
        steps = [switch for switch in coefficients.switches(t, probes[0]) if switch.kind != "kink"]
        return jnp.append(levels(steps), t - coefficients.borders)

    def velocities(t: Array, tangent: Any) -> tuple[Array, Array]:
        value, slope = jax.jvp(lambda t: level(coefficients, t), (t,), (jnp.ones_like(t),))
        here = jnp.abs(value) < 2 * gap * jnp.abs(slope)
        change = eqx.filter_jvp(lambda coefficients: level(coefficients, t), (coefficients,), (tangent,))[1]
        return here, jnp.zeros_like(value) if change is None else jnp.where(
            here, -change / jnp.where(here, slope, 1), 0
        )

    def parts(t: Array) -> Array:
        """Whether two things that meet at a discontinuity would part. Equal numbers move alike in this trial."""
        is_none = lambda leaf: leaf is None
        trial = jax.tree.map(lambda on, a: on if on is None else 2 + jnp.sin(a), tangent, coefficients, is_leaf=is_none)
        here, speed = velocities(t, trial)
        apart = jnp.max(speed, where=here, initial=-jnp.inf) - jnp.min(speed, where=here, initial=jnp.inf)
        before, after = (jnp.hstack(coefficients.signals(t + side * 2 * gap, probes, spread))[0] for side in (-1, 1))
        abrupt = jnp.any(jnp.abs(after - before) > 0.01 * (jnp.abs(after) + jnp.abs(before)) + 1e-3)
        return abrupt & (apart > 1e-3 * jnp.max(jnp.abs(speed))) & (t <= coefficients.horizon)

    def velocity(t: Array) -> Array:
        here, speed = velocities(t, tangent)
        return jnp.sum(speed * (1 / jnp.maximum(jnp.sum(here), 1)))

    kinked = jnp.any(jax.vmap(parts)(jnp.append(times, coefficients.borders[1:])))
    message = "There is no derivative here: a switch date coincides with another, a belief's date or the horizon."
    times = eqx.error_if(times, kinked, message + " Move it a little.")
    return times, jax.vmap(velocity)(times)
