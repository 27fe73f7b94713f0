"""The one adapter through which every probability law of one number is read.

SciPy has two interfaces, the classic one (`norm(0, 1)`) and the newer one (`Normal()`), and users bring objects of
their own that have a `cdf`. Their functions cannot all be taken at their word: a discrete law's `cdf` may rise between
its atoms, its `pmf` may miss an atom by rounding, and quantiles that come from quadrature fail in the tails. So:

- a discrete law is read as a list of atoms;
- a continuous law keeps its own functions if it has formulas for its quantiles, and they agree with its `cdf`;
- otherwise its density is integrated here, and that is checked against its `cdf`;
- failing all these, its `cdf` is inverted by bisection.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .densities import Elementwise, integrated

MOST_ATOMS = 2**16
_CUT = 3.2e-14  # the chance that is left off each end of a lattice: a normal law's, beyond 7.5 deviations
_SEEDS = np.array([0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999])  # levels at which any law's functions work
_PROBES = np.array([0.3, 1e-3, 1e-8, _CUT, 1e-30])  # chances in each tail, at which quantiles are checked
_AGREEMENT = 1e-6  # of an integrated density with the law's own cdf
_MOST_BEYOND = 1e-4  # the chance that a cdf may leave beyond the range of float32


class Atoms(NamedTuple):
    """The values of a discrete law in increasing order, and their chances."""

    places: np.ndarray
    masses: np.ndarray


class Law(NamedTuple):
    """A law's functions on arrays, under SciPy's classic names."""

    cdf: Elementwise  # the chance of lying at or below a point
    sf: Elementwise  # the chance of lying above it
    ppf: Elementwise  # the inverse of `cdf`
    isf: Elementwise  # the inverse of `sf`
    atoms: Atoms | None = None  # those of a discrete law, unless there are more than `MOST_ATOMS`
    is_continuous: bool = False  # whether it is known to have no atoms


def is_law(given: Any) -> bool:
    return hasattr(given, "cdf")


def _on_arrays(function: Callable[[Any], Any], x: Any) -> np.ndarray:
    """A user's function may take only one number at a time. SciPy's warn far out, where their results are checked."""
    x = np.asarray(x, float)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return np.asarray(function(x), float).reshape(x.shape)
        except (TypeError, ValueError):
            return np.array([float(function(float(each))) for each in x.ravel()]).reshape(x.shape)


def _method(given: Any, *names: str) -> Elementwise | None:
    """The first of these methods that the law has."""
    for name in names:
        if hasattr(given, name):
            return functools.partial(_on_arrays, getattr(given, name))
    return None


def _tried(function: Elementwise | None, x: Any) -> np.ndarray:
    """The function's values, or NaN if it is missing or its numerics break down."""
    try:
        return np.full(np.shape(x), np.nan) if function is None else function(x)
    except (TypeError, ValueError, ArithmeticError, RuntimeError):
        return np.full(np.shape(x), np.nan)


def least_quantiles(rising: Elementwise, name: str) -> Elementwise:
    """The least point at which a distribution function reaches each level, by bisection between powers of two."""
    scan = np.concatenate([-(2.0 ** np.arange(100, -101, -1)), [0], 2.0 ** np.arange(-100, 101)])
    values = rising(scan)
    scan = scan[np.isfinite(values)]
    values = values[np.isfinite(values)]
    spans = values.size and values[0] < _MOST_BEYOND and abs(values[-1] - 1) < _MOST_BEYOND
    if not spans or np.any(np.diff(values) < -1e-6):
        raise ValueError(f"`{name}.cdf` must rise from 0 to 1. Check the law's parameters.")
    values = np.maximum.accumulate(values)

    def quantiles(levels: np.ndarray) -> np.ndarray:
        levels = np.clip(levels, np.nextafter(values[0], 1), values[-1])
        above = np.searchsorted(values, levels).clip(1, scan.size - 1)
        low = scan[above - 1]
        high = scan[above]
        for _ in range(54):
            middle = (low + high) / 2
            reached = rising(middle) >= levels
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return high

    return quantiles


def _by_bisection(cdf: Elementwise, sf: Elementwise, name: str, *, is_continuous: bool) -> Law:
    ppf = least_quantiles(cdf, name)
    mirrored = least_quantiles(lambda x: sf(-x), name)
    return Law(cdf, sf, ppf, lambda chances: -mirrored(chances), is_continuous=is_continuous)


def _of_atoms(places: np.ndarray, masses: np.ndarray) -> Law:
    places = places[masses > 0]
    masses = masses[masses > 0] / masses.sum()
    below = np.append(0, np.cumsum(masses))
    above = np.append(np.cumsum(masses[::-1])[::-1], 0)
    return Law(
        cdf=lambda x: below[np.searchsorted(places, x, side="right")],
        sf=lambda x: above[np.searchsorted(places, x, side="right")],
        ppf=lambda levels: places[np.searchsorted(below[1:-1], levels)],
        isf=lambda chances: places[np.searchsorted(-above[1:-1], -np.asarray(chances))],
        atoms=Atoms(places, masses),
    )


def _lacks_formula(given: Any, method: str) -> bool:
    """Whether it is a classic law that leaves this method to SciPy's generic search or sum, one point at a time."""
    definers = [kind.__name__ for kind in type(getattr(given, "dist", given)).__mro__ if method in vars(kind)]
    return bool(definers) and definers[0] in ("rv_generic", "rv_continuous", "rv_discrete")


def _without_shift(given: Any) -> tuple[Any, float]:
    """A classic discrete law at `loc=0`, and its `loc`. With a shift, its `pmf` misses the atoms that get rounded."""
    if not hasattr(given, "dist"):
        return given, 0.0
    count = given.dist.numargs
    keywords = dict(given.kwds)
    shift = given.args[count] if len(given.args) > count else keywords.pop("loc", 0.0)
    return given.dist(*given.args[:count], **keywords), float(shift)


def _lattice(pmf: Elementwise, median: float) -> Atoms | None:
    """The whole numbers that hold all but `_CUT` of each tail, in a window that doubles until its rim is empty."""
    reach = 16
    while True:
        places = median + np.arange(-reach, reach + 1)
        masses = np.nan_to_num(pmf(places))
        rim = np.abs(places - median) > reach / 2
        if masses[rim].sum() < _CUT and masses.sum() > 1 - _AGREEMENT:
            kept = (np.cumsum(masses) > _CUT) & (np.cumsum(masses[::-1])[::-1] > _CUT)
            return Atoms(places[kept], masses[kept])
        if reach >= MOST_ATOMS:
            # A bounded law may fill the rim.
            is_whole = abs(masses.sum() - 1) < 1e-12 and np.sum(masses > 0) <= MOST_ATOMS
            return Atoms(places, masses) if is_whole else None
        reach *= 2


def _discrete(given: Any, name: str) -> Law | None:
    """The law, if it is a discrete one."""
    if not hasattr(given, "pmf"):
        return None
    law, shift = _without_shift(given)
    table = getattr(law, "dist", law)
    if hasattr(table, "xk"):
        return _of_atoms(np.asarray(table.xk, float) + shift, np.asarray(table.pk, float))
    pmf = functools.partial(_on_arrays, law.pmf)
    median = _tried(_method(law, "ppf", "icdf"), np.array([0.5]))
    # SciPy's newer continuous laws have a `pmf` too, which is zero.
    if not _tried(pmf, median)[0] > 0:
        return None
    atoms = _lattice(pmf, median[0])
    if atoms is not None:
        return _of_atoms(atoms.places + shift, atoms.masses)
    if _lacks_formula(law, "_cdf"):
        raise ValueError(f"`{name}` has more than {MOST_ATOMS:,} possible values. Give a law with a density.")

    def cdf(x: np.ndarray) -> np.ndarray:
        return _on_arrays(law.cdf, np.floor(x - shift))

    return _by_bisection(cdf, lambda x: 1 - cdf(x), name, is_continuous=False)


def _has_formulas(given: Any) -> bool:
    """Whether its quantiles and its cdf are known. SciPy's searches and quadratures for them may take minutes."""
    if hasattr(given, "components"):
        return all(map(_has_formulas, given.components))
    if not hasattr(given, "icdf"):
        return not _lacks_formula(given, "_ppf")
    with np.errstate(all="ignore"):
        point = _tried(functools.partial(given.icdf, method="formula"), 0.3)
        return bool(np.isfinite(point) and np.isfinite(_tried(functools.partial(given.cdf, method="formula"), point)))


def _are_quantiles(points: np.ndarray, tail: Elementwise, spread: float) -> bool:
    """Whether the tail's chance passes each of `_PROBES` at its point, up to rounding."""
    if not np.all(np.isfinite(points)):
        return False
    rounding = 1e-9 * (np.abs(points) + spread)
    chances = _tried(tail, np.stack([points - rounding, points + rounding]))
    return bool(np.all((chances.min(axis=0) <= 1.01 * _PROBES) & (chances.max(axis=0) >= 0.99 * _PROBES)))


def _own_functions(given: Any, seeds: np.ndarray) -> Law | None:
    """The law as it states itself, if its quantiles hold far into both tails."""
    cdf = _method(given, "cdf")
    sf = _method(given, "sf", "ccdf")
    ppf = _method(given, "ppf", "icdf")
    isf = _method(given, "isf", "iccdf")
    if cdf is None or sf is None or ppf is None or isf is None or not _has_formulas(given):
        return None
    spread = seeds[-3] - seeds[2]
    if _are_quantiles(_tried(ppf, _PROBES), cdf, spread) and _are_quantiles(_tried(isf, _PROBES), sf, spread):
        # Further out they may yet overflow.
        return Law(cdf, sf, functools.partial(_tried, ppf), functools.partial(_tried, isf), is_continuous=True)
    return None


def _from_density(given: Any, seeds: np.ndarray, name: str) -> Law | None:
    """The law by integration of its density, if that gives back the quantiles `seeds`."""
    density = _method(given, "pdf")
    if density is None or not np.all(np.diff(seeds) > 0):
        return None
    support = given.support() if hasattr(given, "support") and callable(given.support) else (-np.inf, np.inf)
    with np.errstate(all="ignore"):
        cdf, sf = integrated(functools.partial(_tried, density), seeds, support)  # pyright: ignore
        agrees = np.all(np.abs(cdf(seeds) - _SEEDS) < _AGREEMENT)
    return _by_bisection(cdf, sf, name, is_continuous=True) if agrees else None


def as_law(given: Any, name: str) -> Law:
    """Read anything that `is_law`.

    Raises:
        ValueError: If it is not a law of one number, or its parameters are missing or not valid.
    """
    if isinstance(given, Law):
        return given
    cdf = functools.partial(_on_arrays, given.cdf)
    try:
        cdf(np.linspace(0.5, 1.5, 7))
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        raise ValueError(
            f"`{name}` must be a law of one number with valid parameters, such as norm(0, 0.1), whose `cdf` takes a "
            f"number and returns one. It raised: {error}"
        ) from error
    discrete = _discrete(given, name)
    if discrete is not None:
        return discrete
    seeds = _tried(_method(given, "ppf", "icdf"), _SEEDS)
    if not np.all(np.abs(_tried(cdf, seeds) - _SEEDS) < _AGREEMENT):
        seeds = least_quantiles(cdf, name)(_SEEDS)
    law = _own_functions(given, seeds) or _from_density(given, seeds, name)
    if law is not None:
        return law
    sf = _method(given, "sf", "ccdf") or (lambda x: 1 - cdf(x))
    if not hasattr(given, "ppf"):
        return _by_bisection(cdf, sf, name, is_continuous=hasattr(given, "pdf"))
    # The functions of a law on the circle count whole turns. Its quantiles lie in the first.
    return _by_bisection(lambda x: cdf(x).clip(0, 1), lambda x: sf(x).clip(0, 1), name, is_continuous=True)
