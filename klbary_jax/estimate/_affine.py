"""Affine experts, by the likelihood of their exact transition."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._base import as_floats
from .._problem import Affine
from ._calendars import Calendar
from ._evidence import notes_on_noise
from ._experts import Experts
from ._nowcast import present_state
from ._series import Moves, as_moves, split_periods
from ._transition import Drift, embedded, lengths_of, maximise
from ._trends import as_trending, note_on_trending, without_explosion

_INVOLVED = 0.25  # a column's share in a mode, or in a direction of the noise, for a note to name it
_FAINT = 0.05  # a variance against Euler's: the data then ask for none, or for less than none


class _Regression(NamedTuple):
    """Euler's step dx = (offset + matrix x) dt + shock sqrt(dt), fitted by least squares."""

    matrix: np.ndarray
    offset: np.ndarray
    shocks: np.ndarray


class Fit(NamedTuple):
    """Affine drifts with one volatility.

    Attributes:
        drifts: The matrix [A b] for each period.
        root: The volatility, which is lower triangular.
        unmet: Which columns move as no diffusion does.
        exploded: In which periods the likeliest drift had a growing mode, which was removed.
    """

    drifts: Drift
    root: np.ndarray
    unmet: np.ndarray
    exploded: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        return self.root @ self.root.T


def _regress(moves: Moves, rows: np.ndarray, trending: np.ndarray) -> _Regression:
    xs = moves.xs[rows]
    still = np.flatnonzero(np.ptp(xs, axis=0) == 0)
    if still.size:
        raise ValueError(
            f"Column {still[0]} of `values` does not move in one of the periods. Drop it, or use fewer `periods`."
        )
    centre = xs.mean(axis=0)
    scale = xs.std(axis=0)
    roots = np.sqrt(moves.dts[rows])[:, None]
    design = np.column_stack([np.ones(len(xs)), ((xs - centre) / scale)[:, ~trending]]) * roots
    wanted = moves.dxs[rows] / roots
    fitted = np.linalg.lstsq(design, wanted, rcond=1e-10)[0]
    matrix = np.zeros((centre.size, centre.size))
    matrix[:, ~trending] = fitted[1:].T / scale[~trending]
    return _Regression(matrix, fitted[0] - matrix @ centre, wanted - design @ fitted)


def _shock_root(shocks: np.ndarray, num_coefficients: int) -> np.ndarray:
    covariance = shocks.T @ shocks / (len(shocks) - num_coefficients)
    scale = np.sqrt(np.diag(covariance))
    if np.any(scale == 0) or np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-9:
        raise ValueError("The columns of `values` move in lockstep, so their covariance is singular. Drop one.")
    return np.linalg.cholesky(covariance)


def fit_exactly(moves: Moves, periods: Sequence[np.ndarray], trending: np.ndarray) -> Fit:
    """The likeliest drifts in which the levels of the `trending` columns have no part.

    Euler's regressions give a first guess, which is the answer for one period with even spacing if it exists. The work
    is done in units in which the usual move lasts 1 and has Euler's covariance I.
    """
    count, d = moves.xs.shape
    regressions = [_regress(moves, rows, trending) for rows in periods]
    num_coefficients = len(periods) * (np.sum(~trending) + 1)  # in each equation
    step = moves.dts.mean()
    centre = moves.xs.mean(axis=0)
    unit = _shock_root(np.concatenate([each.shocks for each in regressions]), num_coefficients) * step**0.5
    white = np.linalg.inv(unit)

    unmet = np.zeros(d, bool)
    guessed_drifts = []
    guessed_sigmas = []
    for rows, (matrix, offset, _) in zip(periods, regressions, strict=True):
        drift, sigma, shares = embedded(np.c_[matrix, offset + matrix @ centre], unit @ unit.T, moves.dts[rows].mean())
        guessed_drifts.append(step * white @ np.c_[drift[:, :d] @ unit, drift[:, d]])
        guessed_sigmas.append(white @ sigma @ white.T)
        unmet |= shares > _INVOLVED * shares.max(initial=1e-9)
    drifts = np.array(guessed_drifts)
    sigma = np.mean(guessed_sigmas, axis=0)

    values, vectors = np.linalg.eigh(sigma)
    if unmet.any() or values[0] <= 0 or len(periods) > 1 or lengths_of(moves.dts)[0].size > 1:
        scaled = moves._replace(xs=(moves.xs - centre) @ white.T, dxs=moves.dxs @ white.T, dts=moves.dts / step)
        regressors = np.asarray(linalg.block_diag(unit, 1.0))[np.append(~trending, True)]
        drifts, sigma = maximise(scaled, periods, drifts, (vectors * np.maximum(values, 0.3)) @ vectors.T, regressors)
        sigma *= count / (count - num_coefficients)  # as least squares allows for what it fitted
        values, vectors = np.linalg.eigh(sigma)
        faint = (white.T @ vectors[:, values < _FAINT] * np.linalg.norm(unit, axis=1)[:, None]) ** 2
        unmet |= np.any(faint > _INVOLVED * faint.max(axis=0, initial=0), axis=1)

    matrices = np.where(trending, 0, unit @ drifts[..., :d] @ white / step)
    offsets = drifts[..., d] @ unit.T / step - matrices @ centre
    drifts = np.concatenate([matrices, offsets[..., None]], axis=2)
    return Fit(drifts, unit @ np.linalg.cholesky(sigma / step), unmet, np.zeros(len(periods), bool))


def fit_stably(moves: Moves, periods: Sequence[np.ndarray], trending: np.ndarray) -> Fit:
    """As `fit_exactly`, with no growing mode. Such a mode decays instead, too slowly for the history to tell."""
    fit = fit_exactly(moves, periods, trending)
    for k, rows in enumerate(periods):
        stable = without_explosion(fit.drifts[k], moves.xs[rows], trending, slowest=1 / moves.dts.sum())
        if stable is not None:
            fit.drifts[k] = stable
            fit.exploded[k] = True
    return fit


def note_on_unmet(moves: Moves, unmet: np.ndarray) -> list[str]:
    if not unmet.any():
        return []
    return [
        f"No diffusion moves as {moves.listed(unmet)} did from one row to the next, as with a negative "
        "autocorrelation. This is the nearest one."
    ]


def note_on_explosion(fit: Fit) -> list[str]:
    return [
        f"The likeliest drift of period {k} would explode, so its growing mode was made to decay slowly."
        for k in np.flatnonzero(fit.exploded)
    ]


def fit_affine(
    times: Any, values: Any = None, periods: Any = 3, *, calendar: Calendar = None, trending: Any = None
) -> Experts:
    """Fit an `Affine` drift to each period, with one constant covariance, by maximum likelihood.

    The likelihood is that of the exact Gaussian transition, so the rows may lie far apart, and each move counts for
    its own length of time. The level of a series that trends, as a price does, predicts nothing, and no expert
    explodes. `experts.notes` says which series trend, and whether the periods differ by more than noise.

    The fit skips rows with NaN, and moves across a gap of more than ten times the usual spacing. `experts.notes` says
    how many. The experts start at the last row that has any value, with its blanks at their conditional means.

    Args:
        times: Numbers, or dates or durations, which become years. Or a table with dates, and no `values`.
        values: Shape `(times,)` or `(times, d)`.
        periods: How many equal periods, or the times at which the second and later ones start.
        calendar: `"trading"` counts 252 weekdays to a year, `"months"` twelve equal months, and `"calendar"` 365
            days. By default it is months for monthly, quarterly or yearly rows. It is trading for daily rows of which
            nine in ten fall on weekdays, and for rows within a day that pause each night or weekend; a year then has
            only the trading hours.
        trending: The names or indices of the columns that trend, or `True` for all. By default they are those in
            which the history shows no pull towards a mean. `False` gives the unrestricted fit, which may explode.
    """
    moves = as_moves(times, values, calendar)
    groups = split_periods(moves, periods)
    is_trending = as_trending(trending, moves, len(groups))
    fitted = fit_exactly if trending is False else fit_stably
    fit = fitted(moves, groups, is_trending)
    pooled = fit if len(groups) == 1 else fitted(moves, [np.arange(len(moves.dts))], is_trending)

    notes = [*moves.notes, *note_on_trending(moves, is_trending, trending is not None), *note_on_explosion(fit)]
    notes += note_on_unmet(moves, fit.unmet | pooled.unmet)
    if len(groups) > 1:
        notes += notes_on_noise(moves, groups, is_trending, pooled.drifts[0], pooled.sigma)

    shape = moves.last.shape

    def as_affine(drift: Drift) -> Affine:
        return Affine(drift[:, :-1].reshape(2 * shape), drift[:, -1].reshape(shape))

    drifts = tuple(map(as_affine, fit.drifts))
    return Experts(
        drifts=drifts,
        pooled=drifts[0] if pooled is fit else as_affine(pooled.drifts[0]),
        diffusion=as_floats(fit.root.reshape(2 * shape), "values"),
        last=as_floats(present_state(moves, pooled.drifts[0], pooled.sigma), "values"),
        calendar=moves.calendar,
        notes=tuple(notes),
        names=moves.names,
        _axis=moves.axis,
        trending=moves.columns(is_trending),
    )
