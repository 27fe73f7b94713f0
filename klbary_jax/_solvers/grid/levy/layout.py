"""Choosing the lattice: the sizes at which jumps are clipped, and the spacing of its points.

A jump that is sure to carry the state beyond every belief's last edge may be clipped, since the beliefs cannot tell it
from a larger one. The lattice then has to hold only a few such jumps, however heavy the tail of their sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._base import compiled_to_repeat
from ...._system import Rows
from . import bounds, tuning
from .atoms import common_divisor, count_off_lattice, leading_atoms
from .barriers import barrier_of
from .bounds import SIGNS, Pooled
from .increments import Increments
from .readings import Reader, Scan, scan


class Form(NamedTuple):
    """What fixes the shapes of the arrays."""

    logarithmic: bool
    has_atoms: bool  # whether the law may have atoms that a belief's edge could tell from their neighbourhood
    barrier: int  # -1 for one on a minimum, 1 for one on a maximum, and else 0
    points: int
    steps: int


class Layout(NamedTuple):
    nats: Float[Array, ""]  # the window leaves out a chance of exp(-nats)
    pool: Pooled
    clips: Float[Array, "2"]  # the largest jumps down and up
    spacing: Float[Array, ""]
    is_exact: Bool[Array, ""]  # whether every jump is a multiple of the spacing, and there is no diffusion
    sites: Float[Array, ""]  # what every jump is a multiple of, if that is too fine for the lattice; and else zero
    barred: Bool[Array, "2"]  # the sides of the path that never jumps which no path reaches
    scans: Scan  # for each date


def _first_size(pool: Pooled, is_rare: Bool[Array, "*sides bins"]) -> Float[Array, "*sides"]:
    """The least size above which all the bins are rare."""
    return jnp.max(jnp.where(is_rare, 0, pool.tops), axis=-1)


def _ends_at_nodes(increments: Increments, pool: Pooled, clips: Array, nats: Array) -> Float[Array, "segments nodes 2"]:
    values = bounds.cumulants(pool, increments.variances, clips).values
    return bounds.ends(bounds.up_to_nodes(values), pool.ladder, nats)


def _outermost(increments: Increments, rows: Rows, form: Form, scans: Scan) -> Float[Array, "segments nodes 2"]:
    """At each node, the offsets from the path that never jumps beyond which the beliefs tell no states apart."""
    stills = bounds.up_to_nodes(increments.drifts)
    is_date = jnp.arange(stills.shape[1])[:, None] == 0
    outermost = jnp.where(is_date, scans.outermost[:, None], -SIGNS * jnp.inf)
    if not form.barrier:
        return outermost
    offsets = barrier_of(rows, form.barrier).level - rows.x0[0] - stills
    return jnp.maximum(outermost * SIGNS, offsets[..., None] * SIGNS) * SIGNS


def _clips(increments: Increments, pool: Pooled, outermost: Float[Array, "segments nodes 2"], nats: Array) -> Array:
    """On each side: far enough to pass the last edge from the other end of the law, unless no jump is that large."""
    beyond = pool.beyond
    opposed = _first_size(pool, beyond[0] * beyond[1] < tuning.OPPOSED_JUMPS)
    largest = _first_size(pool, beyond < jnp.exp(-jnp.minimum(nats / 2, 80)))

    def needed(side: Array) -> Array:
        clips = jnp.where(jnp.arange(2) == side, largest, opposed)
        other_end = _ends_at_nodes(increments, pool, clips, tuning.OPPOSED_NATS * nats)[..., 1 - side]
        return jnp.max(jnp.asarray(SIGNS)[side] * (outermost[..., side] - other_end))

    wanted = jnp.maximum(tuning.MARGIN * jax.vmap(needed)(jnp.arange(2)), jnp.maximum(opposed, pool.unit))
    # A side whose jumps are all rare still keeps them.
    return jnp.minimum(wanted, jnp.where(beyond[:, 0] > 0, jnp.maximum(largest, pool.unit), 0))


def _on_atoms(increments: Increments, readers: Reader, stills: Array, layout: Layout) -> Layout:
    """With a spacing, no finer than the present one, that divides the atoms."""
    least = layout.spacing

    def is_tied(offset: Array) -> Array:
        def at_date(segment: Array, still: Array) -> Array:
            reader = readers._replace(segment=segment)
            x = reader.state(still + offset)
            cell = least * jnp.abs(x[0]) if reader.logarithmic else least
            return jnp.abs(reader.past_edge(x)) < tuning.TIE_CELLS * cell

        return jnp.any(jax.vmap(at_date)(readers.segment, stills))

    atoms = leading_atoms(increments, layout.clips, is_tied)
    # The coarse lattice takes every other point, unless the fine one is exact.
    divisors = jax.vmap(common_divisor, (None, 0))(atoms, least * jnp.array([2, 1, 1 / tuning.FINEST_SITES]))
    values = divisors.value
    misfits = jax.vmap(count_off_lattice, (None, 0, None))(
        increments, jnp.where(values > 0, values, least), layout.clips
    )
    fits = (values > 0) & (misfits == 0) & jnp.all(increments.variances == 0)
    parts = 2 * jnp.floor(values[0] / (2 * least))
    shared = jnp.where(parts > 0, divisors.anchor[0] / (divisors.parts[0] * parts), least)
    return layout._replace(
        spacing=jnp.where(fits[1], values[1], shared),
        is_exact=fits[1],
        sites=jnp.where(fits[2] & ~fits[1], values[2], 0),
    )


@compiled_to_repeat
def lay_out(increments: Increments, rows: Rows, form: Form, nats: Array) -> Layout:
    pool = bounds.pooled(increments)
    stills = bounds.up_to_dates(increments.drifts)
    readers = Reader(rows, jnp.arange(stills.size), form.logarithmic, rows.x0[1:])

    def scan_date(segment: Array, still: Array) -> Scan:
        return scan(readers._replace(segment=segment), still, pool.unit)

    scans = jax.vmap(scan_date)(readers.segment, stills)
    clips = _clips(increments, pool, _outermost(increments, rows, form, scans), nats)
    widths = jnp.diff(_ends_at_nodes(increments, pool, clips, nats))
    width = tuning.MARGIN * jnp.maximum(jnp.max(widths), tuning.MARGIN * jnp.sum(clips))
    layout = Layout(
        nats=nats,
        pool=pool,
        clips=clips,
        spacing=width / form.points,
        is_exact=jnp.asarray(False),
        sites=jnp.zeros(()),
        barred=(pool.beyond[:, 0] == 0) & jnp.all(increments.variances == 0),
        scans=scans,
    )
    return _on_atoms(increments, readers, stills, layout) if form.has_atoms else layout
