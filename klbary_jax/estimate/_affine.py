"""Affine experts by least squares."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._problem import Affine
from ._experts import Experts
from ._series import Moves, as_moves, split_periods
from ._times import Calendar


def regress(moves: Moves, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, the offset and the shocks of dx = (offset + matrix x) dt + shock sqrt(dt)."""
    xs, roots = moves.xs[rows], np.sqrt(moves.dts[rows])[:, None]
    centre, scale = xs.mean(axis=0), xs.std(axis=0)
    if len(still := np.flatnonzero(np.ptp(xs, axis=0) == 0)):
        raise ValueError(
            f"Column {still[0]} of `values` does not move in one of the periods. Drop it, or use fewer `periods`."
        )
    design, wanted = (np.column_stack([np.ones(len(xs)), (xs - centre) / scale]) * roots, moves.dxs[rows] / roots)
    fitted = np.linalg.lstsq(design, wanted, rcond=1e-10)[0]
    matrix = fitted[1:].T / scale
    return matrix, fitted[0] - matrix @ centre, wanted - design @ fitted


def shock_root(shocks: np.ndarray, num_fits: int) -> np.ndarray:
    covariance = shocks.T @ shocks / (len(shocks) - num_fits * (shocks.shape[1] + 1))
    scale = np.sqrt(np.diag(covariance))
    if np.any(scale == 0) or np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-9:
        raise ValueError("The columns of `values` move in lockstep, so their covariance is singular. Drop one.")
    return np.linalg.cholesky(covariance)


def fit_affine(times: Any, values: Any = None, periods: Any = 3, *, calendar: Calendar = None) -> Experts:
    """Fit an `Affine` drift to each period, with one constant covariance, by Euler's likelihood.

    Each move counts for its own length of time. Rows with NaN are skipped, and so are moves across a gap of
    more than ten times the usual spacing. `experts.notes` says how many.

    Args:
        times: Numbers, or dates, which become years. Or a Series or DataFrame with a date index, and no `values`.
        values: Shape `(times,)` or `(times, d)`.
        periods: How many equal periods, or the times at which the second and later ones start.
        calendar: `"trading"` counts 252 weekdays to a year, and `"calendar"` 365 days. By default it is
            trading for daily rows of which nine in ten fall on weekdays.
    """
    moves = as_moves(times, values, calendar)
    fits = [regress(moves, rows) for rows in split_periods(moves, periods)]
    root, shape = shock_root(np.concatenate([fit[2] for fit in fits]), len(fits)), moves.last.shape
    *drifts, pooled = (
        Affine(matrix.reshape(2 * shape), offset.reshape(shape)) for matrix, offset, _ in (*fits, regress(moves))
    )
    return Experts(
        tuple(drifts),
        pooled,
        jnp.asarray(root.reshape(2 * shape), float),
        jnp.asarray(moves.last, float),
        moves.calendar,
        moves.notes,
        moves.names,
    )
