"""Smiles as coefficients of Legendre polynomials, and beliefs about their shape."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from .._base import as_count, require
from .._beliefs import Terminal
from .._problem import Quadratic
from ._read import Smiles


@dataclass(frozen=True)
class Basis:
    """Legendre polynomials up to `order`, each of mean square 1 between `low` and `high`.

    `level`, `skew` and `curvature` make beliefs. They take a point, at the money if left out, and the
    keywords of `Terminal`. Derivatives are with respect to delta or moneyness itself, in volatility units.
    """

    low: float
    high: float
    order: int = 4
    axis: str = "delta"

    def design(self, points: Any, derivative: int = 0) -> np.ndarray:
        """Each polynomial, or a derivative of it, at the points: shape `(*points, order + 1)`."""
        points = np.asarray(points, float)
        inside = lambda points: (points >= self.low - 1e-6) & (points <= self.high + 1e-6)
        require(points, inside, f"A point must lie within the quoted {self.axis} range, {self.low:g} to {self.high:g}.")
        polynomials = [Legendre.basis(j, [self.low, self.high]) * (2 * j + 1) ** 0.5 for j in range(self.order + 1)]
        return np.stack([polynomial.deriv(derivative)(points) for polynomial in polynomials], axis=-1)

    def smile(self, coefficients: Any, points: Any) -> Any:
        """The volatilities at the points, for coefficients of shape `(..., order + 1)`."""
        return coefficients @ self.design(points).T

    def _belief(self, derivative: int, label: str, point: float | None, target: dict[str, Any]) -> Terminal:
        point = (0.5 if self.axis == "delta" else 1.0) if point is None else point
        if derivative > self.order:
            raise ValueError(f"A basis of `order` {self.order} has no {label}.")
        return Terminal(
            Quadratic(linear=self.design(point, derivative)), **{"name": f"{label} at {self.axis} {point:g}", **target}
        )

    def level(self, point: float | None = None, **target: Any) -> Terminal:
        """A belief on the mean volatility at a point."""
        return self._belief(0, "level", point, target)

    def skew(self, point: float | None = None, **target: Any) -> Terminal:
        """A belief on the smile's mean slope at a point."""
        return self._belief(1, "skew", point, target)

    def curvature(self, point: float | None = None, **target: Any) -> Terminal:
        """A belief on the smile's mean second derivative at a point."""
        return self._belief(2, "curvature", point, target)


class Projection(NamedTuple):
    """Smiles as a time series.

    Attributes:
        dates: The dates that had enough quotes.
        coefficients: Dates by `order + 1`.
        basis: Turns coefficients back into smiles.
        error: The root mean square difference from the quotes.
        notes: Which dates were dropped.
    """

    dates: np.ndarray
    coefficients: np.ndarray
    basis: Basis
    error: float
    notes: tuple[str, ...]


def project(smiles: Smiles, order: int = 4) -> Projection:
    """Fit each day's quotes by least squares. A day whose quotes cannot pin the whole smile is dropped."""
    order, count = as_count(order, "order", 0), len(smiles.points)
    if count <= max(order, 1):
        raise ValueError(
            f"There are too few points for order {order}: {count}, where {max(order + 1, 2)} are needed. "
            "Lower `order=`."
        )
    basis = Basis(float(smiles.points[0]), float(smiles.points[-1]), order, smiles.axis)
    design = basis.design(smiles.points)
    coefficients = np.full((len(smiles.dates), order + 1), np.nan)
    patterns, which = np.unique(np.isfinite(smiles.vols), axis=0, return_inverse=True)
    for index, quoted in enumerate(patterns):
        # With a whole wing missing the fit would extrapolate, and its noise would pass for a move.
        if quoted.sum() > order and np.linalg.cond(design[quoted]) < 30 * np.linalg.cond(design):
            rows = which.reshape(-1) == index
            coefficients[rows] = np.linalg.lstsq(design[quoted], smiles.vols[rows][:, quoted].T, rcond=None)[0].T
    kept = np.isfinite(coefficients[:, 0])
    if not kept.any():
        raise ValueError(f"Every date has too few points for order {order}. Lower `order=`.")
    error = np.sqrt(np.nanmean((coefficients[kept] @ design.T - smiles.vols[kept]) ** 2))
    notes = (
        () if kept.all() else (f"Dropped {np.sum(~kept):,} dates with too few quotes for order {order} (`order=`).",)
    )
    return Projection(smiles.dates[kept], coefficients[kept], basis, float(error), notes)
