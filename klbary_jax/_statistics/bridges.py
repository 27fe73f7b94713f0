"""A path's extremes between two of its times, drawn from the Brownian bridge that joins them.

The bridge from a to b with variance v passes a level m beyond both with the chance exp(-2 (m - a) (m - b) / v).
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled_over_paths, concrete, detached, folded
from .memory import Memory

_STRONGEST_PUSH = 1.25  # in a step's noise: the mean of one that starts on a barrier and survives
_WINDOW = 8  # steps on each side that give a step its variance: less noise, against a volatility that moves
_TRIED = 4096  # paths on which the bridges are checked
_MOST_BIAS = 0.03  # in the extreme's standard deviations, between bridges over one step and over two
_MOST_GUESSED = 0.12  # likewise, the part of an extreme that may come from an estimated variance


class Diffusing(Protocol):
    """What a bridge needs of a model."""

    @property
    def limits(self) -> Float[Array, "2 d"] | None: ...

    def inside(self, x: Array) -> Array: ...

    def sigma(self, t: Array, x: Array, /) -> Any: ...


def _exponentials(normal: Array) -> tuple[Array, Array]:
    """Two antithetic standard exponentials from one standard normal."""
    tail = lambda normal: -jnp.log(jnp.maximum(jax.lax.erfc(normal * 0.5**0.5) / 2, 1e-30))
    return tail(normal), tail(-normal)


def bridge_span(first: Array, last: Array, variance: Array, draws: tuple[Array, Array]) -> tuple[Array, Array]:
    """The lowest and the highest value of a Brownian bridge, each with its exact law, from two exponentials."""

    def reach(draw: Array) -> Array:
        square = (last - first) ** 2 + 2 * variance * draw
        root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
        return jnp.maximum(root - jnp.abs(last - first), 0) / 2

    return jnp.minimum(first, last) - reach(draws[0]), jnp.maximum(first, last) + reach(draws[1])


def span_of_step(move: Array, variance: Array, normal: Array) -> tuple[Array, Array]:
    """The least and the greatest value of a Brownian bridge from 0 to `move`, each with its exact law."""
    return bridge_span(jnp.zeros_like(move), move, variance, _exponentials(normal))


def tamed(memory: Memory, control: Array, dt: Array) -> Array:
    """Tame the control u to u / (1 + (u^2 dt / c^2)^2)^(1/4), so that |u| sqrt(dt) < c = `_STRONGEST_PUSH`.

    Beside a barrier that must not be reached the drift is unbounded, and one held for a whole step would overshoot.
    """
    if not memory.has_extremes:
        return control
    return control * jax.lax.rsqrt(jnp.sqrt(1 + jnp.minimum(control**2 * dt / _STRONGEST_PUSH**2, 1e15) ** 2))


def after_step(
    memory: Memory, model: Diffusing, t: Array, dt: Array, before: Array, free: Array, after: Array, dw: Array
) -> Float[Array, " d+k"]:
    """The whole state after a step, with the records that the bridge between its ends sets.

    `free` is where the step led before any wall turned it back. The last increment in `dw` draws the bridge.
    """
    if not memory.has_extremes:
        return after
    read = lambda z: memory.read(memory.split(z)[0])
    middle, first, last = (before + after) / 2, read(model.inside(before)), read(model.inside(after))
    slopes = jax.jacrev(read)(model.inside(middle))
    variance = dt * folded(jnp.add, model.sigma(t + dt / 2, middle).transposed_times(slopes) ** 2)
    # In a branch of its own XLA vectorises this, which it does not once it is fused with the whole step.
    span = lambda: bridge_span(first, last, variance, _exponentials(dw[-1] * jax.lax.rsqrt(dt)))
    low, high = jax.lax.cond(dt > 0, span, lambda: (jnp.minimum(first, last), jnp.maximum(first, last)))
    if (limits := model.limits) is not None:
        own = np.array([each.fn is None for each in memory.statistics])
        picked = lambda values: jnp.stack([values[..., each.pick or 0] for each in memory.statistics], axis=-1)
        (least, most), beyond = picked(limits), picked(free)
        low = jnp.where(own, jnp.maximum(jnp.minimum(low, beyond), least), low)
        high = jnp.where(own, jnp.minimum(jnp.maximum(high, beyond), most), high)
    return jnp.append(after[: memory.d], memory.updated(after[memory.d :], low, high, last))


def _model_spans(memory: Memory, model: Diffusing, ts: Array, xs: Array, normals: Array) -> tuple[Array, Array]:
    """The chance of a bridge reaching a level depends on the variance about halfway to that level."""
    d, read = memory.d, lambda x: memory.read(model.inside(x).reshape(memory.shape))

    def step(t: Array, dt: Array, before: Array, after: Array, normal: Array) -> tuple[Array, Array]:
        def noise(x: Array) -> tuple[Array, Array]:
            """Each statistic's variance over the step, and the state's move for each unit that it moves."""
            sigma = model.sigma(t + dt / 2, x)
            loadings = sigma.transposed_times(jax.jacrev(read)(model.inside(x)))
            rates = jnp.sum(loadings**2, axis=1)
            return dt * rates, jax.vmap(sigma.times)(loadings) / jnp.where(rates > 0, rates, 1)[:, None]

        first, last, middle = read(before), read(after), (before + after) / 2
        variances, moves = noise(middle)
        spans = jnp.stack(bridge_span(first, last, variances, draws := _exponentials(normal)))
        for _ in range(2):
            halfway = middle + (spans - (first + last) / 2)[..., None] / 2 * moves
            there = jnp.diagonal(jax.vmap(jax.vmap(lambda x: noise(x)[0]))(halfway), axis1=1, axis2=2)
            there = jnp.where(jnp.isfinite(there), there, variances)
            spans = jnp.stack([bridge_span(first, last, there[side], draws)[side] for side in (0, 1)])
        if (limits := model.limits) is not None:
            # An extreme lies no further out than the walls let the state go.
            reached = middle + (spans - (first + last) / 2)[..., None] * moves
            held, own = jnp.clip(reached, *limits), lambda x: memory.read(x.reshape(memory.shape))
            on_wall = jnp.diagonal(jax.vmap(jax.vmap(own))(held), axis1=1, axis2=2)
            spans = jnp.where(jnp.any(held != reached, axis=-1), on_wall, spans)
        return jnp.minimum(spans[0], jnp.minimum(first, last)), jnp.maximum(spans[1], jnp.maximum(first, last))

    flat = xs.reshape(-1, d)
    return jax.vmap(step)(ts[:-1], jnp.diff(ts), flat[:-1], flat[1:], normals)


def _guessed_spans(values: Array, ts: Array, normals: Array, seen: Array) -> tuple[Array, Array]:
    """With each path's own recent variance, and within the range `seen` on all paths, since that may end at a wall."""
    dts = jnp.diff(ts)[:, None]
    near = lambda a: jax.lax.reduce_window(a, 0.0, jax.lax.add, (2 * _WINDOW + 1, 1), (1, 1), "SAME")
    variances = dts * near(jnp.diff(values, axis=0) ** 2) / jnp.maximum(near(dts), jnp.finfo(ts.dtype).tiny)
    low, high = bridge_span(values[:-1], values[1:], variances, _exponentials(normals[:, None]))
    return jnp.maximum(low, seen[0]), jnp.minimum(high, seen[1])


def range_seen(memory: Memory, xs: Float[Array, "paths times *state"]) -> Float[Array, "2 statistics"]:
    values = jax.vmap(jax.vmap(memory.read))(xs)
    return detached(jnp.stack([jnp.nanmin(values, axis=(0, 1)), jnp.nanmax(values, axis=(0, 1))]))


def bridged(
    memory: Memory, model: Diffusing | None, seen: Array, ts: Array, xs: Array, number: Array
) -> Float[Array, "times k"]:
    """The statistics along one path. `model` gives the volatility and the walls, if they are known."""
    values = jax.vmap(memory.read)(xs)
    if not memory.has_extremes:
        return memory.along(ts, values)
    normals = jr.normal(jr.fold_in(jr.key(0), number), (ts.size - 1,))
    if model is None:
        return memory.along(ts, values, _guessed_spans(values, ts, normals, seen))
    return memory.along(ts, values, _model_spans(memory, model, ts, xs, normals))


@compiled_over_paths
def _doubts(memory: Memory, model: Diffusing | None, ts: Array, xs: Array) -> Float[Array, " k"]:
    """For each statistic, the doubt in it against what is allowed."""
    seen, numbers = range_seen(memory, xs), jnp.arange(len(xs))
    last = lambda ts, xs: jax.vmap(lambda xs, number: bridged(memory, model, seen, ts, xs, number)[-1])(xs, numbers)
    found = last(ts, xs)
    if model is None:
        other = jax.vmap(lambda xs: memory.along(ts, jax.vmap(memory.read)(xs))[-1])(xs)
    else:
        kept = np.unique(np.append(np.arange(0, ts.size, 2), ts.size - 1))
        other = last(ts[kept], xs[:, kept])
    bias = jnp.abs(jnp.mean(found - other, axis=0)) - 4 * jnp.std(found - other, axis=0) / len(xs) ** 0.5
    return bias / ((_MOST_GUESSED if model is None else _MOST_BIAS) * jnp.std(found, axis=0))


def too_far_apart(memory: Memory, model: Diffusing | None, ts: Array, xs: Array) -> np.ndarray:
    """The statistics that bridges cannot give, as where the drift or the volatility changes much within a step."""
    doubts = concrete(_doubts(*detached((memory, model, ts, xs[:_TRIED]))))
    return memory.extreme & (doubts is not None and np.asarray(doubts) > 1)
