"""The experts' laws of a jump's size, as masses on shared cells.

A law with a density is cut at quantiles that are evenly spaced in their normal score, and is taken to be uniform
within each cell. A cell in which it is far from that, as across a gap between two peaks, is halved. A law
with atoms has one cell of no width for each. The cells are grouped into a few *strata*.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from .._base import MOST_ATOMS, Law, as_floats, as_law, is_law, is_traced

_CELLS, _REACH = 512, 7.5  # of a law with a density, out to this normal score
_CUTS = np.array([-3, -1.75, -0.75, 0, 0.75, 1.75, 3])  # the normal scores between strata
_FAR = np.array([1e-30, 1e-100, 1e-300])  # chances, at whose quantiles a tail shows that it is heavy
_UNEVEN = 0.2  # the share of a cell's mass that its quarters misplace, beyond which it is far from uniform
_HARMLESS = 2e-5  # that mass times the cell's width, against the law's interquartile range
_HALVINGS, _HALVED_AT_ONCE = 12, 8  # rounds of halving, and the most cells in each
_LEAST_SHARED = 0.5  # of an array of observed sizes, that the other experts must also allow
_NONE_SHARED = 1e-12  # of a law: no more than the tails that its table cuts off
_NO_COMMON_SUPPORT = (
    "the experts' sizes have no common support, so the divergence from them is infinite for any model that jumps. Give "
    "them laws that overlap, all with densities or all with atoms. Observed sizes go in a NumPy array, since a list "
    "has one entry for each expert."
)


class Sizes(eqx.Module):
    """With one law if the experts share it. Strata are filled up with cells of no mass."""

    lows: Float[Array, "strata cells"]
    widths: Float[Array, "strata cells"]
    masses: Float[Array, "laws strata cells"]
    far: Float[Array, "laws 2 chances"]  # the quantiles at `far_chances` on either side
    atomic: bool = eqx.field(static=True)

    @property
    def middles(self) -> Float[Array, "strata cells"]:
        return self.lows + self.widths / 2

    @property
    def most_cells(self) -> int:
        """A bound on the cells that have any mass."""
        if self.atomic:
            return self.lows.size
        return max(_CELLS, _CELLS // 2 + 2 * len(self.masses)) + _HALVINGS * _HALVED_AT_ONCE

    @property
    def far_chances(self) -> Float[np.ndarray, " chances"]:
        """Their logarithms."""
        return np.log(_FAR)


class _Atoms(NamedTuple):
    places: np.ndarray
    masses: np.ndarray
    observed: bool


def _quantiles(law: Law, scores: np.ndarray) -> np.ndarray:
    """The law's quantiles at increasing normal scores, each taken from the nearer tail."""
    return np.append(law.ppf(ndtr(scores[scores < 0])), law.isf(ndtr(-scores[scores >= 0])))


def _between(law: Law, edges: np.ndarray) -> np.ndarray:
    """The chances between edges along the last axis. They are taken from the nearer tail, which keeps their digits."""
    below = law.cdf(edges)
    is_upper = ~(below[..., 1:] < 0.5)
    is_needed = np.append(is_upper, is_upper[..., -1:], axis=-1)
    above = np.zeros(edges.shape)
    above[is_needed] = law.sf(edges[is_needed])
    return np.maximum(np.where(is_upper, -np.diff(above), np.diff(below)), 0)


def _observed(given: Any, name: str) -> _Atoms:
    sizes = np.zeros(0) if callable(given) else np.asarray(as_floats(given, name), float)
    if sizes.ndim > 1 or not sizes.size:
        raise ValueError(
            f"`{name}` must be a SciPy law, a flat array of observed sizes or a number, not {given!r:.80}."
        )
    places, counts = np.unique(sizes, return_counts=True)
    return _Atoms(places, counts / sizes.size, observed=sizes.size > 1)


def _read(given: Any, name: str) -> Law | _Atoms:
    if is_traced(given):
        raise ValueError(f"`{name}` is tabulated at once, so it cannot be traced. Scale the jumps in `effect` instead.")
    if not is_law(given):
        return _observed(given, name)
    law = as_law(given, name)
    if law.atoms is not None:
        # Values that the float type cannot tell apart are one, so that 0.1 + 0.2 of one expert is 0.3 of another.
        places, owners = np.unique(np.asarray(as_floats(law.atoms.places, name), float), return_inverse=True)
        return _Atoms(places, np.bincount(owners, law.atoms.masses), observed=False)
    if not law.is_continuous:
        raise ValueError(f"`{name}` must have a density, or a `pmf` with at most {MOST_ATOMS:,} possible values.")
    return law


def _sharpened(masses: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A uniform cell w wide lacks w^3 f' / 12 of the first moment. Moving w^2 f' / 12 over each edge mends it."""
    widths = np.diff(edges)
    slopes = 2 * np.diff(masses / widths) / (widths[1:] + widths[:-1])
    most = np.minimum(masses[1:], masses[:-1]) / 4
    moved = np.clip(np.nan_to_num(widths[1:] * widths[:-1] * slopes / 12), -most, most)
    return masses - np.diff(np.pad(moved, 1))


def _unevenness(law: Law, edges: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """For each cell, the harm in taking the law as uniform there. It is zero where the density is smooth."""
    widths = np.diff(edges)
    spread = np.diff(law.ppf(np.array([0.25, 0.75])))
    # No cell misplaces more than one and a half times its mass, so most are too light to need a look.
    looked_at = np.flatnonzero(1.5 * masses * widths / spread > _HARMLESS)
    quarters = _between(law, edges[looked_at, None] + widths[looked_at, None] * np.linspace(0, 1, 5))
    misplaced = np.abs(quarters - quarters.mean(axis=1, keepdims=True)).sum(axis=1)
    harm = np.zeros(widths.size)
    harm[looked_at] = np.where(misplaced > _UNEVEN * quarters.sum(axis=1), misplaced, 0)
    return harm * widths / spread


class _Cells(NamedTuple):
    edges: np.ndarray
    masses: list[np.ndarray]  # each law's


def _cells_between(laws: Sequence[Law], edges: np.ndarray) -> _Cells:
    return _Cells(edges, [_between(law, edges) for law in laws])


def _refined(laws: Sequence[Law], cells: _Cells) -> _Cells:
    """With more edges around the laws' gaps and steps, which a cell between two quantiles may span."""
    for _ in range(_HALVINGS):
        edges = cells.edges
        harm = np.max([_unevenness(law, edges, own) for law, own in zip(laws, cells.masses, strict=True)], axis=0)
        worst = np.argsort(-harm)[:_HALVED_AT_ONCE]
        worst = worst[harm[worst] > _HARMLESS]
        if not worst.size:
            break
        cells = _cells_between(laws, np.sort(np.append(edges, (edges[worst] + edges[worst + 1]) / 2)))
    return cells


def _at_quantiles(laws: Sequence[Law]) -> np.ndarray:
    """Every n-th of the n laws' own quantiles, so that each has its share of the cells."""
    own = [_quantiles(law, np.linspace(-_REACH, _REACH, _CELLS + 1)) for law in laws]
    own = [each[np.abs(each) < 1e30] for each in own]
    # No cell may straddle the end of a law's support.
    ends = np.concatenate([each[[0, -1]] for each in own])
    inner = np.sort(np.concatenate([each[1:-1] for each in own]))
    picks = np.linspace(0, inner.size - 1, max(_CELLS + 1 - ends.size, _CELLS // 2)).round().astype(int)
    return np.sort(np.append(ends, inner[picks]))


def _on_cells(laws: Sequence[Law], cells: _Cells) -> tuple[np.ndarray, ...]:
    edges = cells.edges
    far = np.array([[law.ppf(_FAR), law.isf(_FAR)] for law in laws])
    far = np.where(np.isnan(far), edges[[0, -1], None], far)
    return edges[:-1], np.diff(edges), np.array([_sharpened(own, edges) for own in cells.masses]), far


def _on_atoms(laws: Sequence[_Atoms]) -> tuple[np.ndarray, ...]:
    places = np.unique(np.concatenate([law.places for law in laws]))
    masses = np.zeros((len(laws), places.size))
    for row, law in zip(masses, laws, strict=True):
        row[np.searchsorted(places, law.places)] = law.masses
    far = np.array([np.repeat(law.places[[0, -1], None], _FAR.size, axis=1) for law in laws])
    return places, 0 * places, masses, far


def _strata(masses: np.ndarray) -> list[np.ndarray]:
    if masses.size <= _CUTS.size + 1:
        return list(np.arange(masses.size)[:, None])
    cuts = np.searchsorted(np.cumsum(masses) - masses / 2, ndtr(_CUTS))
    return [part for part in np.split(np.arange(masses.size), cuts) if part.size]


def _require_common_support(masses: np.ndarray, observed: bool) -> None:
    common = masses @ np.all(masses > np.finfo(np.float32).tiny, axis=0)
    if observed and common.min() < _LEAST_SHARED:
        raise ValueError(
            "the experts' arrays of observed sizes share no support: each expert rules out the sizes that it did not "
            "see. Fit a SciPy law to each array, or give all the experts one pooled array and their own rates."
        )
    if common.min() < _NONE_SHARED:
        raise ValueError(_NO_COMMON_SUPPORT)


def _as_sizes(cells: tuple[np.ndarray, ...], *, atomic: bool, observed: bool = False) -> Sizes:
    """The cells, grouped into strata of one length."""
    lows, widths, masses, far = cells
    masses = masses / masses.sum(axis=1, keepdims=True)
    _require_common_support(masses, observed)
    parts = _strata(masses.mean(axis=0))
    # A power of two, so that few shapes are compiled.
    room = 1 << (max(map(len, parts)) - 1).bit_length()
    places = np.array([part[0] for part in parts])[:, None] + np.arange(room)
    picks = np.minimum(places, np.array([part[-1] for part in parts])[:, None])
    return Sizes(
        lows=as_floats(lows[picks], "size"),
        widths=as_floats(widths[picks], "size"),
        masses=as_floats(np.where(picks == places, masses[:, picks], 0), "size"),
        far=as_floats(far.clip(-1e30, 1e30), "size"),
        atomic=atomic,
    )


def tabulated(given: Sequence[Any], names: Sequence[str]) -> tuple[Sizes, Sizes | None]:
    """The experts' laws on shared cells. If any cell was halved, also the table as it was before that."""
    laws = [_read(each, name) for each, name in zip(given, names, strict=True)]
    atoms = [law for law in laws if isinstance(law, _Atoms)]
    smooth = [law for law in laws if isinstance(law, Law)]
    if atoms and smooth:
        raise ValueError(_NO_COMMON_SUPPORT)
    if atoms:
        return _as_sizes(_on_atoms(atoms), atomic=True, observed=any(law.observed for law in atoms)), None
    with np.errstate(all="ignore"):
        first = _cells_between(smooth, _at_quantiles(smooth))
        cells = _refined(smooth, first)
        sizes = _as_sizes(_on_cells(smooth, cells), atomic=False)
        if cells is first:
            return sizes, None
        return sizes, _as_sizes(_on_cells(smooth, first), atomic=False)
