"""Affine experts, by the likelihood of their exact transition."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._problem import Affine
from ._evidence import notes_on_noise
from ._experts import Experts
from ._series import Moves, as_moves, split_periods
from ._times import Calendar
from ._transition import Drift, embedded, lengths_of, maximise

_INVOLVED = 0.25  # a column's share in a mode, or in a direction of the noise, for a note to name it
_FAINT = 0.05  # a variance against Euler's: the data then ask for none, or for less than none


def _regress(moves: Moves, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By least squares: the matrix, the offset and the shocks of dx = (offset + matrix x) dt + shock sqrt(dt)."""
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


def _shock_root(shocks: np.ndarray, num_fits: int) -> np.ndarray:
    covariance = shocks.T @ shocks / (len(shocks) - num_fits * (shocks.shape[1] + 1))
    scale = np.sqrt(np.diag(covariance))
    if np.any(scale == 0) or np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-9:
        raise ValueError("The columns of `values` move in lockstep, so their covariance is singular. Drop one.")
    return np.linalg.cholesky(covariance)


class Fit(NamedTuple):
    drifts: Drift  # [A b] for each period
    root: np.ndarray
    unmet: np.ndarray  # the columns that move as no diffusion does


def fit_exactly(moves: Moves, periods: Sequence[np.ndarray]) -> Fit:
    """Euler's regressions give a first guess, which is the answer for one period with even spacing if it exists."""
    (count, d), fits = moves.xs.shape, [_regress(moves, rows) for rows in periods]
    step, centre = moves.dts.mean(), moves.xs.mean(axis=0)
    unit = _shock_root(np.concatenate([fit[2] for fit in fits]), len(fits)) * step**0.5
    white, unmet, guesses = np.linalg.inv(unit), np.zeros(d, bool), []
    for rows, (matrix, offset, _) in zip(periods, fits, strict=True):
        drift, sigma, shares = embedded(np.c_[matrix, offset + matrix @ centre], unit @ unit.T, moves.dts[rows].mean())
        guesses.append((step * white @ np.c_[drift[:, :d] @ unit, drift[:, d]], white @ sigma @ white.T))
        unmet |= shares > _INVOLVED * shares.max(initial=1e-9)
    drifts, sigma = np.array([drift for drift, _ in guesses]), np.mean([sigma for _, sigma in guesses], axis=0)
    values, vectors = np.linalg.eigh(sigma)
    if unmet.any() or values[0] <= 0 or len(periods) > 1 or lengths_of(moves.dts)[0].size > 1:
        scaled = moves._replace(xs=(moves.xs - centre) @ white.T, dxs=moves.dxs @ white.T, dts=moves.dts / step)
        drifts, sigma = maximise(scaled, periods, drifts, (vectors * np.maximum(values, 0.3)) @ vectors.T)
        sigma *= count / (count - len(periods) * (d + 1))  # as least squares allows for what it fitted
        values, vectors = np.linalg.eigh(sigma)
        faint = (white.T @ vectors[:, values < _FAINT] * np.linalg.norm(unit, axis=1)[:, None]) ** 2
        unmet |= np.any(faint > _INVOLVED * faint.max(axis=0, initial=0), axis=1)
    matrices, offsets = unit @ drifts[..., :d] @ white / step, drifts[..., d] @ unit.T / step
    drifts = np.concatenate([matrices, (offsets - matrices @ centre)[..., None]], axis=2)
    return Fit(drifts, unit @ np.linalg.cholesky(sigma / step), unmet)


def note_on_unmet(moves: Moves, unmet: np.ndarray) -> list[str]:
    names = [repr(moves.names[j]) if moves.names else f"column {j}" for j in np.flatnonzero(unmet)]
    return [
        f"No diffusion moves as {', '.join(names)} did from one row to the next, as with a negative autocorrelation. "
        "This is the nearest one."
    ] * bool(names)


def fit_affine(times: Any, values: Any = None, periods: Any = 3, *, calendar: Calendar = None) -> Experts:
    """Fit an `Affine` drift to each period, with one constant covariance, by maximum likelihood.

    The likelihood is that of the exact Gaussian transition, so the rows may lie far apart, and each move counts for
    its own length of time. `experts.notes` says whether the periods differ by more than noise.

    Rows with NaN are skipped, and so are moves across a gap of more than ten times the usual spacing. `experts.notes`
    says how many.

    Args:
        times: Numbers, or dates, which become years. Or a Series or DataFrame with a date index, and no `values`.
        values: Shape `(times,)` or `(times, d)`.
        periods: How many equal periods, or the times at which the second and later ones start.
        calendar: `"trading"` counts 252 weekdays to a year, and `"calendar"` 365 days. By default it is
            trading for daily rows of which nine in ten fall on weekdays, and for rows within a day that pause each
            night or weekend. A year then has only the trading hours.
    """
    moves = as_moves(times, values, calendar)
    groups, shape = split_periods(moves, periods), moves.last.shape
    fit = fit_exactly(moves, groups)
    whole = fit if len(groups) == 1 else fit_exactly(moves, [np.arange(len(moves.dts))])
    *drifts, pooled = (
        Affine(each[:, :-1].reshape(2 * shape), each[:, -1].reshape(shape)) for each in (*fit.drifts, *whole.drifts)
    )
    notes = note_on_unmet(moves, fit.unmet | whole.unmet)
    notes += notes_on_noise(moves, groups, whole.drifts[0], whole.root @ whole.root.T) if len(groups) > 1 else []
    root, last = jnp.asarray(fit.root.reshape(2 * shape), float), jnp.asarray(moves.last, float)
    return Experts(tuple(drifts), pooled, root, last, moves.calendar, (*moves.notes, *notes), moves.names, moves.axis)
