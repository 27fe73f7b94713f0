"""A spacing that puts atoms on the points of the lattice.

Atoms come from counts, tables of events and policy limits. Sums of them matter one by one only where they lie at a
belief's edge. So the spacing is the greatest common divisor of as many atoms as the lattice has room for: first of
those that reach an edge alone or in pairs, and then of the most frequent. Other atoms are shared between two points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import tuning
from .increments import Increments, Marks


def is_whole(multiples: Array) -> Array:
    slack = tuning.ROUNDING * jnp.finfo(multiples.dtype).eps * jnp.abs(multiples)
    return jnp.abs(multiples - jnp.round(multiples)) <= slack


class Atoms(NamedTuple):
    sizes: Float[Array, " atoms"]
    counts: Float[Array, " atoms"]  # expected, over the horizon


def _candidates(increments: Increments, clips: Array) -> Atoms:
    """Every mark's size, with no count unless it is an atom that is not clipped."""
    sizes = []
    counts = []
    for own, marks in zip(increments.counts, increments.marks, strict=True):
        if marks.lows.ndim > 1:
            stride = max(own.size // tuning.ATOM_TIMES, 1)
            marks = Marks(*(each.reshape(own.size, -1)[stride // 2 :: stride] for each in marks))
            expected = stride * own.reshape(-1, 1)[stride // 2 :: stride] * marks.chances
        else:
            expected = jnp.sum(own) * marks.chances
        is_atom = (marks.lows == marks.highs) & (marks.lows >= -clips[0]) & (marks.lows <= clips[1])
        sizes.append(marks.lows.ravel())
        counts.append(jnp.where(is_atom, expected, 0).ravel())
    return Atoms(jnp.concatenate(sizes), jnp.concatenate(counts))


def leading_atoms(increments: Increments, clips: Array, is_tied: Callable[[Array], Bool[Array, ""]]) -> Atoms:
    """The few that matter most, in that order. `is_tied` tells whether a sum of jumps ends beside an edge."""
    sizes, counts = _candidates(increments, clips)

    def take_best(priorities: Array, _: None) -> tuple[Array, Atoms]:
        size = sizes[jnp.argmax(priorities)]
        is_same = (sizes == size) & (priorities > 0)
        return jnp.where(is_same, 0, priorities), Atoms(size, jnp.sum(counts, where=is_same))

    priorities = counts * jnp.where(jax.vmap(is_tied)(sizes), tuning.TIE_PRIORITY, 1)
    best = jax.lax.scan(take_best, priorities, None, min(tuning.ATOMS, sizes.size))[1]
    partners = Atoms(jnp.append(0, best.sizes), jnp.append(1, best.counts))
    sums = best.sizes[:, None] + partners.sizes
    ties = jax.vmap(is_tied)(sums.ravel()).reshape(sums.shape) @ partners.counts
    order = jnp.argsort(-best.counts * (1 + tuning.TIE_PRIORITY * ties))
    return Atoms(best.sizes[order], best.counts[order])


class Divisor(NamedTuple):
    """It is `anchor / parts`, which keeps all its digits. Without any atoms, `parts` is zero."""

    anchor: Float[Array, ""]
    parts: Float[Array, ""]

    @property
    def value(self) -> Float[Array, ""]:
        return jnp.where(self.parts > 0, self.anchor / self.parts, 0)


def common_divisor(atoms: Atoms, least: Array) -> Divisor:
    """Of each atom in turn, unless that would make it less than `least`."""

    def include(known: Divisor, atom: Atoms) -> tuple[Divisor, None]:
        size = jnp.abs(atom.sizes)
        anchor = jnp.where(known.parts > 0, known.anchor, size)
        parts = jnp.maximum(known.parts, 1) * jnp.arange(1, tuning.MOST_DIVISORS + 1)
        fits = is_whole(size / (anchor / parts)) & (anchor / parts >= least) & (atom.counts > 0)
        found = Divisor(anchor, parts[jnp.argmax(fits)])
        return jax.tree.map(lambda new, old: jnp.where(jnp.any(fits), new, old), found, known), None

    return jax.lax.scan(include, Divisor(jnp.zeros(()), jnp.zeros(())), atoms)[0]


def is_on_lattice(marks: Marks, spacing: Array) -> Bool[Array, " marks"]:
    return (marks.lows == marks.highs) & is_whole(marks.lows / spacing)


def count_off_lattice(increments: Increments, spacing: Array, clips: Array) -> Float[Array, ""]:
    """The expected number of jumps that are neither multiples of the spacing nor clipped."""

    def chance(marks: Marks) -> Array:
        is_clipped = (marks.highs < -clips[0]) | (marks.lows > clips[1])
        return jnp.sum(marks.chances, where=~(is_on_lattice(marks, spacing) | is_clipped))

    return jnp.sum(increments.summed(chance))
