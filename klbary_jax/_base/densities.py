"""A law's distribution function from its density, for laws whose own is slow or loses its tails.

The density is fitted by a polynomial on each of many cells, which are halved until the fit has a small error, also
relative to the cell's mass. The polynomials are integrated exactly, and summed from the nearer end, so that both
tails keep their digits.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

Elementwise = Callable[[np.ndarray], np.ndarray]

_NODES = legendre.leggauss(12)[0]
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _NODES.size - 1))
_ABSOLUTE, _RELATIVE = 1e-10, 1e-4  # the errors allowed in a cell's mass, as its last two coefficients show them
_MOST_HALVINGS = 60
_MOST_CELLS = 4096  # a density that is itself noisy would be halved for ever
_NEGLIGIBLE = 1e-305  # the mass of a cell
_DOUBLINGS = 100  # of the distance from the bulk, out to where float32 ends


def _first_edges(seeds: np.ndarray, support: tuple[float, float]) -> np.ndarray:
    """The seeds, and beyond them cells that double in width until the support ends."""
    distances = (seeds[-1] - seeds[0]) * 2.0 ** np.arange(-3, _DOUBLINGS)
    edges = np.concatenate([seeds[0] - distances, seeds, seeds[-1] + distances])
    return np.unique(np.clip(edges, *support))


def _coefficients(density: Elementwise, lows: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The Legendre coefficients of the density on each cell."""
    values = density(lows[:, None] + widths[:, None] * (_NODES + 1) / 2)
    # Far out, formulas overflow where the density is nothing.
    return np.where(np.isfinite(values) & (values > 0), values, 0) @ _TO_COEFFICIENTS.T


def _fitted(density: Elementwise, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges of cells on which polynomials fit the density, and the polynomials' coefficients."""
    lows = edges[:-1]
    widths = np.diff(edges)
    coefficients = _coefficients(density, lows, widths)
    for _ in range(_MOST_HALVINGS):
        masses = coefficients[:, 0] * widths
        errors = np.abs(coefficients[:, -2:]).sum(axis=1) * widths
        is_rough = errors > np.minimum(_ABSOLUTE, _RELATIVE * masses)
        can_be_halved = widths > 64 * np.spacing(np.abs(lows))
        halved = is_rough & can_be_halved & (masses > _NEGLIGIBLE)
        if not halved.any() or lows.size > _MOST_CELLS:
            break
        new_lows = np.append(lows[halved], lows[halved] + widths[halved] / 2)
        new_widths = np.tile(widths[halved] / 2, 2)
        lows = np.append(lows[~halved], new_lows)
        widths = np.append(widths[~halved], new_widths)
        coefficients = np.vstack([coefficients[~halved], _coefficients(density, new_lows, new_widths)])
    order = np.argsort(lows)
    return np.append(lows[order], edges[-1]), coefficients[order]


def _integral(edges: np.ndarray, coefficients: np.ndarray) -> Elementwise:
    """The share of the mass that lies below a point."""
    widths = np.diff(edges)
    before = np.append(0, np.cumsum(coefficients[:, 0] * widths))
    primitives = legendre.legint(coefficients.T, lbnd=-1) * widths / 2

    def below(x: np.ndarray) -> np.ndarray:
        x = np.clip(x, edges[0], edges[-1])
        cell = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, widths.size - 1)
        within = legendre.legval(2 * (x - edges[cell]) / widths[cell] - 1, primitives[:, cell], tensor=False)
        return np.clip(before[cell] + within, before[cell], before[cell + 1]) / before[-1]

    return below


def integrated(
    density: Elementwise, seeds: np.ndarray, support: tuple[float, float]
) -> tuple[Elementwise, Elementwise]:
    """The chances of lying below a point and above it. `seeds` are increasing points that span the law's bulk."""
    edges, coefficients = _fitted(density, _first_edges(seeds, support))
    # The upper tail is the lower tail of the mirror image, in which the odd polynomials change sign.
    mirrored = _integral(-edges[::-1], coefficients[::-1] * (-1) ** np.arange(_NODES.size))
    return _integral(edges, coefficients), lambda x: mirrored(-np.asarray(x))
