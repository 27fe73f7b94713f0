"""Whether a problem's functions are continuous, where a program leaves that open, as that of `logsumexp` does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._base import compiled_for_once
from ...._system import System
from ...._tracing import slopes_optional
from .. import tuning


@compiled_for_once
@slopes_optional()
def _finds_discontinuity(system: System, ts: Float[Array, " n"], xs: Float[Array, "n paths d"]) -> Bool[Array, ""]:
    """Bisect chords between paths, keeping the half whose rise the trapezoid rule on the slopes explains least."""
    system = system.factorised()

    def values(t: Array, x: Array) -> Array:
        moves = system.drift(t, x), system.sigma(t, x).variances(x.size), system.local(t, x).varsigma[None]
        return jnp.concatenate([*moves, system.rows.values(t, x)])

    def chord(t: Array, start: Array, end: Array) -> Array:
        along = lambda s: jax.jvp(lambda s: values(t, system.inside(start + s * (end - start))), (s,), (jnp.ones(()),))

        def halve(carry: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], Array]:
            found, slopes = jax.vmap(along)(carry[0] + length * jnp.arange(3))
            size = jnp.fmax(carry[1], jnp.ptp(found, axis=0) + tuning.LEAST_RISE * jnp.max(jnp.abs(found), axis=0))
            misses = jnp.abs(jnp.diff(found, axis=0) - length * (slopes[1:] + slopes[:-1]) / 2)
            misses = jnp.max(jnp.where(size > 0, misses / size, 0), axis=1)
            return (carry[0] + length * jnp.argmax(misses), size), jnp.max(misses)

        blank = jnp.zeros(2 * start.size + 1 + system.rows.count)
        return jax.lax.scan(halve, (jnp.zeros(()), blank), 0.5 ** (1.0 + jnp.arange(tuning.CHORD_HALVINGS)))[1][-1]

    middles = jnp.mean(xs, axis=1, keepdims=True)
    wide = middles + tuning.CHORD_REACH * (xs - middles)
    left = jax.vmap(jax.vmap(chord, (None, 0, 0)))(ts, wide, jnp.roll(xs, 1, axis=1))
    return jnp.any(left > tuning.LEAST_RISE)


def seems_continuous(system: System, ts: Array, xs: Array) -> bool:
    """Proved, or else not contradicted around these states. A wrong guess spoils the drift, which its gap shows."""
    if system.is_continuous or any(system.rows.layout.event):
        return system.is_continuous
    return not np.asarray(_finds_discontinuity(system, ts, xs))
