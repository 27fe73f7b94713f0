"""A user's law as a table of weighted points, with the knots, atoms and empty ranges that describe it."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._base import as_law, is_law, is_traced, least_quantiles

_POINTS, _FAR_TAIL = 4096, 3e-7  # at even normal scores, out to this
_TAIL = 1e-4  # beyond the outer knots: a truer tail, against rows that no sample or grid reaches
_KNOTS = 24, 48, 96  # the first that leaves out no more than
_LEFT_OUT = 4e-4  # nats
_CROWDING = 0.4  # knots lie as densely as this power of the density: the bulk, against the tails and troughs
_LARGE_ATOM = 0.05  # a mass that is an atom, even among draws that were rounded
_SMALL_ATOM, _MOST_ATOMS = 2e-3, 48  # more found, against a row for each
_STANDS_OUT = 4  # times its neighbours' counts, for a draw's value to be a small atom
_MOST_HOLES, _LEAST_HOLE = 4, 0.01  # the second is a share of the range
_FEWEST_DRAWS, _DRAWS_IN_TAIL = 20, 3

Quantiles = Callable[[Any], np.ndarray]


class LawTable(NamedTuple):
    points: np.ndarray
    masses: np.ndarray
    knots: np.ndarray
    atoms: np.ndarray
    holes: np.ndarray
    left_out: float
    tails: tuple[int, ...]  # the outer knots, as indices, beyond which some mass lies
    draws: int | None


def _as_draws(law: Any) -> np.ndarray:
    try:
        draws = np.squeeze(np.asarray(np.ma.compressed(law) if np.ma.is_masked(law) else law, float))
    except (TypeError, ValueError):
        raise ValueError(f"`law` must have a `cdf`, or be an array of draws, not {law!r:.80}.") from None
    if draws.ndim != 1 or draws.size < _FEWEST_DRAWS:
        raise ValueError(f"`law` needs at least {_FEWEST_DRAWS} draws of one number, not shape {draws.shape}.")
    if not np.all(np.isfinite(draws)):
        raise ValueError("The draws of `law` hold NaN or infinity. Drop those first.")
    return draws


def _levels(count: int, tail: float) -> np.ndarray:
    reach = -NormalDist().inv_cdf(tail)
    return np.array([NormalDist().cdf(z) for z in np.linspace(-reach, reach, count)])


def _with_troughs(levels: np.ndarray, cdf: Any, quantiles: Quantiles) -> np.ndarray:
    """Also at even distances, which see the stretches that hold little mass."""
    if cdf is None:
        return levels
    low, high = quantiles([_TAIL, 1 - _TAIL])
    return np.sort(np.append(levels, cdf(np.linspace(low, high, levels.size // 2)[1:-1])))


def _holes(cdf: Callable[[np.ndarray], np.ndarray], quantiles: Quantiles, points: np.ndarray) -> np.ndarray:
    """Ranges without mass: beyond an end that the law stops at, and between its parts."""
    low, lower, inner, middle, outer, higher, high = quantiles(
        [1e-12, 1e-9, _TAIL, 0.5, 1 - _TAIL, 1 - 1e-9, 1 - 1e-12]
    )
    width, gaps = outer - inner, np.diff(points)
    found = [(low - 1e6 * width, min(low, points[0]))] * bool(lower - low < _LEAST_HOLE * (middle - inner))
    found += [(max(high, points[-1]), high + 1e6 * width)] * bool(high - higher < _LEAST_HOLE * (outer - middle))
    for i in np.argsort(-gaps * (points[:-1] > inner) * (points[1:] < outer))[:_MOST_HOLES]:
        level = cdf(points[i : i + 1] + gaps[i] / 2)[0]
        start, end = quantiles([level - 1e-12, level + 1e-12])
        found += [(max(start, points[i]), min(end, points[i + 1]))] * bool(end - start > _LEAST_HOLE * width)
    return np.reshape(found, (-1, 2))


def _left_out(knots: np.ndarray, borders: np.ndarray, levels: np.ndarray) -> float:
    """About the nats that are lost when the log density is linear between the knots."""
    kept = (np.diff(borders) > 0) & (np.diff(levels) > 0)
    masses, middles = np.diff(levels)[kept], (borders[1:] + borders[:-1])[kept] / 2
    hats = np.stack([np.interp(middles, knots, row) for row in np.eye(knots.size)], axis=1) * masses[:, None] ** 0.5
    density = np.log(masses / np.diff(borders)[kept]) * masses**0.5
    return float(np.sum((density - hats @ np.linalg.lstsq(hats, density)[0]) ** 2)) / 2


def _knots(quantiles: Quantiles, levels: np.ndarray, counts: Any, fixed: np.ndarray) -> tuple[np.ndarray, float]:
    borders = quantiles(levels)
    crowd = np.append(0, np.cumsum(np.diff(levels) ** _CROWDING * np.diff(borders) ** (1 - _CROWDING)))
    fixed = fixed[(fixed > borders[0]) & (fixed < borders[-1])]
    knots, lost = fixed, 0.0
    for count in counts:
        # Each is a quantile, so that none lies where the law has no mass.
        knots = np.unique(quantiles(np.interp(np.linspace(0, crowd[-1], count), crowd, levels)))
        near = np.abs(knots[:, None] - fixed) < np.gradient(knots)[:, None] / 3 if knots.size > 1 else np.zeros((1, 0))
        knots = np.union1d(knots[~near.any(axis=1)], fixed)
        if knots.size < 2 or (lost := _left_out(knots, borders, levels)) < _LEFT_OUT:
            break
    return knots, lost


def _small_atoms(values: np.ndarray, masses: np.ndarray, cdf: Any, draws: np.ndarray) -> np.ndarray:
    """The largest steps of a cdf, or values that are drawn far more often than those beside them."""
    if cdf:
        values = values[masses > _SMALL_ATOM / 2]
        masses = cdf(values) - cdf(values - 1e-9 * np.maximum(np.abs(values), 1e-30))
    else:
        values, counts = np.unique(draws, return_counts=True)
        beside = np.maximum(np.append(counts[1:], 1), np.append(1, counts[:-1]))
        masses = counts / draws.size * (counts > _STANDS_OUT * beside + 4 * np.sqrt(counts))
    largest = np.argsort(-masses)[:_MOST_ATOMS]
    return values[largest[masses[largest] > _SMALL_ATOM]]


def tabulated(law: Any, small_atoms: bool = True) -> LawTable:
    if is_traced(law):
        raise ValueError("`law` is read in NumPy, so it cannot be traced. A Histogram's probabilities can.")
    if is_law(law):
        cdf = as_law(law, "law").cdf
        # At the level of a gap, a law's own quantile may be either of its ends.
        quantiles: Quantiles = least_quantiles(cdf, "law")
        draws = np.zeros(0)
    else:
        cdf = None
        draws = _as_draws(law)
        quantiles = functools.partial(np.quantile, draws, method="inverted_cdf")
    borders = np.r_[0, _with_troughs(_levels(_POINTS, _FAR_TAIL), cdf, quantiles), 1]
    points, masses = quantiles((borders[1:] + borders[:-1]) / 2), np.diff(borders)
    values, which = np.unique(points, return_inverse=True)
    totals = np.bincount(which, masses)
    atoms = values[totals > (_LARGE_ATOM if cdf else max(_LARGE_ATOM, 4.5 / draws.size))]
    atoms = np.union1d(atoms, _small_atoms(values, totals, cdf, draws)) if small_atoms else atoms
    if cdf:
        holes = _holes(cdf, quantiles, points)
        knots, lost = _knots(
            quantiles, _with_troughs(_levels(512, _TAIL), cdf, quantiles), _KNOTS, np.append(atoms, holes)
        )
    else:
        # With few draws, more knots would fit their noise.
        holes, count = np.zeros((0, 2)), int(np.clip(draws.size**0.5 / 4, 4, _KNOTS[0]))
        knots, _ = _knots(quantiles, _levels(4 * count, max(_TAIL, _DRAWS_IN_TAIL / draws.size)), [count], atoms)
        lost = knots.size / (2 * draws.size)
    if knots.size < 2:
        raise ValueError("`law` is a single value. State that as a Probability of 1.")
    # Where the law stops, so do its knots.
    knots[0] = max(holes[holes[:, 0] < points[0], 1], default=knots[0])
    knots[-1] = min(holes[holes[:, 1] > points[-1], 0], default=knots[-1])
    tails = (0,) * bool(points[0] < knots[0]) + (-1,) * bool(points[-1] > knots[-1])
    return LawTable(
        points, masses, knots, atoms, holes, lost + 2 * _TAIL, () if atoms.size else tails, None if cdf else draws.size
    )
