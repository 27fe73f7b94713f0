"""The experts' laws of a jump's size, as masses on shared cells.

A law with a density is cut at quantiles that are evenly spaced in their normal score, and is taken to be uniform
within each cell. A law with atoms has one cell of no width for each. The cells are grouped into a few *strata*.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from .._base import as_floats, is_traced

_CELLS, _REACH = 512, 7.5  # of a law with a density, out to this normal score
_CUTS = np.array([-3, -1.75, -0.75, 0, 0.75, 1.75, 3])  # the normal scores between strata
_FAR = np.array([1e-30, 1e-100, 1e-300])  # chances, at whose quantiles a tail shows that it is heavy
_MOST_ATOMS = 2**16
_LEAST_SHARED = 0.5  # of an array of observed sizes, that the other experts must also allow
_NONE_SHARED = 1e-12  # of a law: no more than the tails that its table cuts off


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
    def far_chances(self) -> Float[np.ndarray, " chances"]:
        """Their logarithms."""
        return np.log(_FAR)


class _Law(NamedTuple):
    """The functions of a SciPy law, in either of its interfaces."""

    cdf: Any
    sf: Any
    ppf: Any
    isf: Any

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        return np.where(scores < 0, self.ppf(ndtr(scores)), self.isf(ndtr(-scores)))

    def between(self, edges: np.ndarray) -> np.ndarray:
        """From the nearer tail, which keeps their digits."""
        below = self.cdf(edges)
        return np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(self.sf(edges))), 0)


class _Atoms(NamedTuple):
    places: np.ndarray
    masses: np.ndarray
    observed: bool


def _read(given: Any, name: str) -> _Law | _Atoms:
    if is_traced(given):
        raise ValueError(f"`{name}` is tabulated at once, so it cannot be traced. Scale the jumps in `effect` instead.")
    methods = ("cdf", "sf", "ppf", "isf") if hasattr(given, "ppf") else ("cdf", "ccdf", "icdf", "iccdf")
    if not all(hasattr(given, method) for method in methods):
        if isinstance(given, list | tuple) or not callable(given):
            sizes = np.asarray(as_floats(given, name), float)
            if sizes.ndim <= 1 and sizes.size:
                places, counts = np.unique(sizes, return_counts=True)
                return _Atoms(places, counts / sizes.size, sizes.size > 1)
        raise ValueError(
            f"`{name}` must be a SciPy law, a flat array of observed sizes or a number, not {given!r:.80}."
        )
    law = _Law(*(getattr(given, method) for method in methods))
    try:
        ends = law.quantiles(np.array([-_REACH, 0, _REACH]))
    except (TypeError, ValueError):
        ends = np.nan
    if np.shape(ends) != (3,) or not np.isfinite(np.asarray(ends)[1]):
        raise ValueError(f"`{name}` must be a SciPy law of one number, with valid parameters, such as norm(0, 0.1).")
    if not (hasattr(given, "pmf") and given.pmf(np.asarray(ends)[1]) > 0):
        return law
    listed = getattr(getattr(given, "dist", given), "xk", None)
    first, last = np.asarray(ends)[[0, 2]]
    if listed is None and not last - first < _MOST_ATOMS:
        raise ValueError(f"`{name}` has more than {_MOST_ATOMS:,} possible values. Give a law with a density.")
    places = np.arange(first, last + 1) if listed is None else listed - listed[0] + given.support()[0]
    return _Atoms(np.asarray(places, float), given.pmf(places), False)


def _sharpened(masses: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A uniform cell w wide lacks w^3 f' / 12 of the first moment. Moving w^2 f' / 12 over each edge mends it."""
    widths = np.diff(edges)
    slopes = 2 * np.diff(masses / widths) / (widths[1:] + widths[:-1])
    most = np.minimum(masses[1:], masses[:-1]) / 4
    moved = np.clip(np.nan_to_num(widths[1:] * widths[:-1] * slopes / 12), -most, most)
    return masses - np.diff(np.pad(moved, 1))


def _on_cells(laws: Sequence[_Law]) -> tuple[np.ndarray, ...]:
    """Every n-th of the n laws' own quantiles, so that each has its share of the cells."""
    own = [law.quantiles(np.linspace(-_REACH, _REACH, _CELLS + 1)) for law in laws]
    own = [each[np.abs(each) < 1e30] for each in own]
    # No cell may straddle the end of a law's support.
    ends, inner = np.concatenate([each[[0, -1]] for each in own]), np.sort(np.concatenate([each[1:-1] for each in own]))
    picks = np.linspace(0, inner.size - 1, max(_CELLS + 1 - ends.size, _CELLS // 2)).round().astype(int)
    edges = np.sort(np.append(ends, inner[picks]))
    far = np.array([[law.ppf(_FAR), law.isf(_FAR)] for law in laws])
    far = np.where(np.isnan(far), edges[[0, -1], None], far)
    return edges[:-1], np.diff(edges), np.array([_sharpened(law.between(edges), edges) for law in laws]), far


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


def tabulated(given: Sequence[Any], names: Sequence[str]) -> Sizes:
    laws = [_read(each, name) for each, name in zip(given, names, strict=True)]
    atoms, smooth = ([law for law in laws if isinstance(law, kind)] for kind in (_Atoms, _Law))
    with np.errstate(all="ignore"):
        lows, widths, masses, far = _on_atoms(atoms) if atoms else _on_cells(smooth)  # pyright: ignore
    masses = masses / masses.sum(axis=1, keepdims=True)
    common = masses @ np.all(masses > np.finfo(np.float32).tiny, axis=0)
    if len(atoms) > 1 and any(law.observed for law in atoms) and common.min() < _LEAST_SHARED:  # pyright: ignore
        raise ValueError(
            "the experts' arrays of observed sizes share no support: each expert rules out the sizes that it did not "
            "see. Fit a SciPy law to each array, or give all the experts one pooled array and their own rates."
        )
    if (atoms and smooth) or common.min() < _NONE_SHARED:
        raise ValueError(
            "the experts' sizes have no common support, so the divergence from them is infinite for any model that "
            "jumps. Give them laws that overlap, all with densities or all with atoms. Observed sizes go in a NumPy "
            "array, since a list has one entry for each expert."
        )
    parts = _strata(masses.mean(axis=0))
    # A power of two, so that few shapes are compiled.
    room = 1 << (max(map(len, parts)) - 1).bit_length()
    laid = lambda a, mode: np.stack([np.pad(a[part], (0, room - part.size), mode) for part in parts])
    table, by_law = lambda values: as_floats(values, "size"), [laid(row, "constant") for row in masses]
    cells = table(laid(lows, "edge")), table(laid(widths, "edge"))
    return Sizes(*cells, table(by_law), table(far.clip(-1e30, 1e30)), bool(atoms))
