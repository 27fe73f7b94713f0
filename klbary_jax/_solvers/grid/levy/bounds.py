"""Chernoff's bounds, which say where the lattice must lie and how far its transform may be tilted.

With kappa the cumulant function of a sum of increments, the sum exceeds (kappa(theta) + L) / theta with a chance of at
most exp(-L), for any theta > 0. Jumps beyond some size are *clipped* to it, so that kappa is finite whatever their
tail. The sizes are pooled in geometric bins, and theta runs over a geometric ladder. An axis of length 2 is the
*side*: down, then up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import tuning
from .increments import Increments, Marks

SIGNS = np.array([-1, 1], np.int8)

_BINS = tuning.BINS_PER_OCTAVE * (tuning.SIZE_OCTAVES[1] - tuning.SIZE_OCTAVES[0])
_LARGEST_EXPONENT = 60.0  # beyond which a tilt is of no use, and must not overflow


class Pooled(NamedTuple):
    """The Levy measure in bins. Each step keeps its first moment in each."""

    unit: Float[Array, ""]  # the typical jump
    sizes: Float[Array, "2 bins"]  # without their signs
    counts: Float[Array, "segments steps 2 bins"]

    @property
    def beyond(self) -> Float[Array, "2 bins"]:
        """The expected number of jumps in each bin and all larger ones."""
        return jax.lax.cumsum(jnp.sum(self.counts, axis=(0, 1)), 1, reverse=True)

    @property
    def tops(self) -> Float[Array, " bins"]:
        """The largest size that each bin may hold."""
        octaves = tuning.SIZE_OCTAVES[0] + (1 + jnp.arange(_BINS)) / tuning.BINS_PER_OCTAVE
        return self.unit * jnp.exp2(octaves)

    @property
    def ladder(self) -> Float[Array, " tilts"]:
        first, last = tuning.TILT_OCTAVES
        return jnp.exp2(jnp.arange(first * tuning.TILTS_PER_OCTAVE, last * tuning.TILTS_PER_OCTAVE) / 2) / self.unit


def _typical_jump(increments: Increments) -> Float[Array, ""]:
    """The geometric mean of their sizes. Without any, the diffusion's spread."""

    def logs(marks: Marks) -> Array:
        sizes = jnp.maximum(jnp.abs(marks.lows), jnp.abs(marks.highs))
        return jnp.stack([jnp.sum(marks.chances), jnp.sum(marks.chances * jnp.log(jnp.where(sizes > 0, sizes, 1)))])

    count, total = jnp.sum(increments.summed(logs), axis=(0, 1))
    spread = jnp.sqrt(jnp.sum(increments.variances))
    return jnp.where(count > 0, jnp.exp(total / count), jnp.where(spread > 0, spread, 1))


def pooled(increments: Increments) -> Pooled:
    unit = _typical_jump(increments)

    def binned(marks: Marks) -> Float[Array, "2 bins 2"]:
        middles = (marks.lows + marks.highs) / 2
        sizes = jnp.minimum(jnp.abs(middles), unit * 2.0 ** tuning.SIZE_OCTAVES[1])
        bins = jnp.clip(tuning.BINS_PER_OCTAVE * (jnp.log2(sizes / unit) - tuning.SIZE_OCTAVES[0]), 0, _BINS - 1)
        moments = jnp.stack([marks.chances, marks.chances * sizes], axis=1)
        return jnp.zeros((2, _BINS, 2)).at[(middles > 0).astype(int), bins.astype(int)].add(moments)

    moments = increments.summed(binned)
    totals = jnp.sum(moments, axis=(0, 1))
    sizes = jnp.where(totals[..., 1] > 0, totals[..., 1] / totals[..., 0], unit)
    return Pooled(unit, sizes, moments[..., 1] / sizes)


class Cumulants(NamedTuple):
    """Of the jumps and the diffusion, at each tilt of the ladder towards each side. They add up over steps."""

    values: Float[Array, "*steps 2 tilts"]  # kappa
    rates: Float[Array, "*steps 2 tilts"]  # theta kappa' - kappa: the nats by which the tilted law's mean is unlikely


def cumulants(pool: Pooled, variances: Float[Array, "segments steps"], clips: Float[Array, "2"]) -> Cumulants:
    tilts = SIGNS[:, None] * pool.ladder
    sizes = SIGNS[:, None] * jnp.minimum(pool.sizes, clips[:, None])
    exponents = jnp.minimum(jnp.tensordot(sizes, tilts, 0), _LARGEST_EXPONENT)
    gains = jnp.expm1(exponents)
    normal = jnp.tensordot(variances, tilts, 0) * tilts / 2
    return Cumulants(
        values=normal + jnp.tensordot(pool.counts, gains, 2),
        rates=normal + jnp.tensordot(pool.counts, exponents * (1 + gains) - gains, 2),
    )


def _bounds(values: Float[Array, "*n 2 tilts"], ladder: Array, nats: Array) -> Float[Array, "*n 2 tilts"]:
    return (values + nats) / ladder


def ends(values: Float[Array, "*n 2 tilts"], ladder: Array, nats: Array) -> Float[Array, "*n 2"]:
    """The least and the greatest value of a sum with this kappa, but for a chance of exp(-nats) on each side."""
    return jnp.min(_bounds(values, ladder, nats), axis=-1) * SIGNS


def spread_tilts(own: Cumulants, ladder: Array, nats: Array) -> Float[Array, " tilts"]:
    """Zero, and tilts that move the law of one sum by even strides towards either end."""

    def towards_side(values: Array, rates: Array) -> Array:
        strongest = ladder[jnp.argmin(_bounds(values, ladder, nats))]
        distances = jnp.sqrt(jax.lax.cummax(jnp.clip(rates, 0, 2 * nats)))
        shares = tuning.TILT_REACH * jnp.arange(1, tuning.TILTS + 1) / tuning.TILTS
        wanted = shares * jnp.minimum(jnp.sqrt(nats), distances[-1])
        return jnp.minimum(jnp.interp(wanted, distances, ladder), tuning.TILT_REACH * strongest)

    return jnp.append(0, SIGNS[:, None] * jax.vmap(towards_side)(own.values, own.rates))


def up_to_dates(values: Float[Array, "segments steps *n"]) -> Float[Array, "segments *n"]:
    """Summed from time 0 to the end of each segment."""
    return jnp.cumsum(jnp.sum(values, axis=1), axis=0)


def up_to_nodes(values: Float[Array, "segments steps *n"]) -> Float[Array, "segments steps+1 *n"]:
    """Summed from time 0 to each node: a segment's date, and then the start of each of its steps."""
    own = jax.lax.cumsum(values, 1, reverse=True)
    before = jnp.cumsum(own[:, 0], axis=0)
    before = jnp.concatenate([jnp.zeros_like(before[:1]), before[:-1]])
    return before[:, None] + jnp.concatenate([own, jnp.zeros_like(own[:, :1])], axis=1)
