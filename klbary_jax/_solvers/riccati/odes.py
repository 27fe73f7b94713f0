"""Ordinary differential equations with tabulated coefficients, on a fixed grid so that they differentiate twice.

The tables serve every eta, which is why diffrax, whose solvers call a function of time, is not used here.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._system import Clock


def _runge_kutta(field: Callable[[Any, Any], Any], y0: Any, dt: Array, rows: Any) -> Any:
    """One step of the classical fourth-order rule. `rows` are the coefficients at its start, middle and end."""

    def stage(carry: tuple[Any, Any], entry: tuple[Any, Array, Array]) -> tuple[tuple[Any, Any], None]:
        (probe, total), (row, share, reach) = carry, entry
        slope = jax.tree.map(lambda k: dt * k, field(probe, row))
        probe = jax.tree.map(lambda y, k: y + reach * k, y0, slope)
        return (probe, jax.tree.map(lambda y, k: y + share * k, total, slope)), None

    rows = jax.tree.map(lambda a: jnp.stack([a[0], a[1], a[1], a[2]]), rows)
    tableau = jnp.array([1, 2, 2, 1]) / 6, jnp.array([0.5, 0.5, 1, 0])
    (_, change), _ = jax.lax.scan(stage, (y0, jax.tree.map(jnp.zeros_like, y0)), (rows, *tableau))
    return jax.tree.map(jnp.add, y0, change)


def integrate(field: Callable[[Any, Any], Any], first: Any, times: Array, rows: Any) -> tuple[Any, Any]:
    """Of y' = field(y, row), with one row for each of `times`: the last state, and the states at every other time."""
    triples = jax.tree.map(lambda a: jnp.stack([a[:-1:2], a[1::2], a[2::2]], axis=1), rows)
    step = lambda y, entry: (_runge_kutta(field, y, *entry), y)
    last, states = jax.lax.scan(step, first, (jnp.diff(times[::2]), triples))
    return last, jax.tree.map(lambda earlier, final: jnp.concatenate([earlier, final[None]]), states, last)


def subdivided(nodes: Array, parts: int) -> Array:
    inner = nodes[:-1, None] + jnp.diff(nodes)[:, None] * (jnp.arange(parts) / parts)
    return jnp.append(inner, nodes[-1])


class HermiteInterpolant(eqx.Module):
    """Values and slopes against the time left in each segment."""

    remaining: Float[Array, "segments nodes"]
    values: Any
    slopes: Any

    def __call__(self, clock: Clock) -> Any:
        nodes = self.remaining[clock.segment]
        left = jnp.minimum(clock.remaining, nodes[-1])
        i = jnp.clip(jnp.searchsorted(nodes, left, method="compare_all") - 1, 0, nodes.size - 2)
        width = nodes[i + 1] - nodes[i]
        at = lambda tree, i: jax.tree.map(lambda a: a[clock.segment, i], tree)
        rise = lambda i: jax.tree.map(lambda k: k * width, at(self.slopes, i))
        share = (left - nodes[i]) / jnp.where(width > 0, width, 1)

        def hermite(y0: Array, y1: Array, k0: Array, k1: Array) -> Array:
            bend = (1 - share) * (k0 - (y1 - y0)) - share * (k1 - (y1 - y0))
            return y0 + share * (y1 - y0) + share * (1 - share) * bend

        return jax.tree.map(hermite, at(self.values, i), at(self.values, i + 1), rise(i), rise(i + 1))
