"""Which series trend, and keeping the others' drifts from exploding.

A price wanders like a random walk, yet a regression on any stretch of it finds a pull towards that stretch's mean
(Dickey and Fuller's bias). An expert fitted to an early period would so pull the price back to its old level. The level
of such a series is therefore kept out of every drift, unless the history shows that it does revert.

The evidence is Sargan and Bhargava's ratio: the level's variance, over what the moves would add up to in the whole
history. For a random walk it has the limiting law of the Cramer-von Mises statistic, and a trend only raises it. A
series that reverts to a mean has a small ratio.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from ._series import Moves
from ._transition import Drift

# The accepted chance of taking a random walk for a series that reverts. With one period that mistake is mild, and a
# short stationary history needs the test's power. With several, each expert would pull towards its own old level.
_FALSE_DISCOVERY_RATE = 0.15
_FALSE_DISCOVERY_RATE_WITH_PERIODS = 0.05
_SIGNIFICANT = 3.0  # standard errors, for a correlation between successive moves to count
_SERIES_TERMS = 8  # of the limiting law, which suffice up to a ratio of 1


def _without(columns: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """What is left of each column after its regression on a constant and its own regressor."""
    columns = columns - columns.mean(axis=0)
    regressors = regressors - regressors.mean(axis=0)
    return columns - regressors * _slopes(columns, regressors)


def _slopes(columns: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    squares = np.sum(regressors**2, axis=0)
    return np.sum(columns * regressors, axis=0) / np.where(squares > 0, squares, 1)


def _long_run_variances(shocks: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each column, the variance that many moves add up to, for each one of them.

    It exceeds a single move's where the moves go on in one direction, as in a business cycle. That momentum is the
    slope of a move on the one before, at a given level.
    """
    momentum = np.minimum(_slopes(_without(shocks[1:], levels[1:]), _without(shocks[:-1], levels[1:])), 0.95)
    momentum[momentum < _SIGNIFICANT / np.sqrt(len(shocks))] = 0
    return shocks.var(axis=0) * (1 + momentum) / (1 - momentum)


def _cramer_von_mises(ratios: np.ndarray) -> np.ndarray:
    """The distribution function of the integral of a squared Brownian bridge, by Anderson and Darling's series."""
    ratios = np.clip(ratios, 1e-4, 1.0)
    k = np.arange(_SERIES_TERMS)[:, None]
    exponent = (4 * k + 1) ** 2 / (16 * ratios)
    terms = special.binom(k - 0.5, k) * np.sqrt(4 * k + 1) * special.kve(0.25, exponent) * np.exp(-2 * exponent)
    return terms.sum(axis=0) / (np.pi * np.sqrt(ratios))


def random_walk_chances(moves: Moves) -> np.ndarray:
    """For each column, the chance that a random walk would keep as near its mean as the column has."""
    span = moves.dts.sum()
    deviations = moves.xs - np.average(moves.xs, axis=0, weights=moves.dts)
    level_variances = np.average(deviations**2, axis=0, weights=moves.dts)
    shocks = moves.dxs / np.sqrt(moves.dts)[:, None]
    move_variances = _long_run_variances(shocks, moves.xs)
    ratios = np.divide(level_variances, span * move_variances, out=np.ones(len(shocks.T)), where=move_variances > 0)
    return _cramer_von_mises(ratios)


def find_trending(moves: Moves, num_periods: int) -> np.ndarray:
    """The columns that show no reversion to a mean, by Benjamini and Hochberg's rule for many tests at once."""
    rate = _FALSE_DISCOVERY_RATE if num_periods == 1 else _FALSE_DISCOVERY_RATE_WITH_PERIODS
    chances = random_walk_chances(moves)
    ranked = np.sort(chances)
    is_discovery = ranked <= rate * np.arange(1, ranked.size + 1) / ranked.size
    return chances > np.max(ranked[is_discovery], initial=-np.inf)


def as_trending(given: Any, moves: Moves, num_periods: int) -> np.ndarray:
    """The argument `trending`, as a flag for each column."""
    d = moves.xs.shape[1]
    if given is None:
        return find_trending(moves, num_periods)
    if isinstance(given, bool):
        return np.full(d, given)
    listed: Sequence[Any] = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if listed and all(isinstance(each, bool | np.bool_) for each in listed) and len(listed) == d:
        return np.array(listed)
    known = [*(moves.names or ()), *range(d)]
    for column in listed:
        if isinstance(column, bool | np.bool_) or column not in known:
            choices = f"names among {list(moves.names)!r:.400}" if moves.names else f"indices from 0 to {d - 1}"
            raise ValueError(f"`trending` takes {choices}, not {column!r}.")
    return np.isin(np.arange(d), [known.index(column) % d for column in listed])


def note_on_trending(moves: Moves, trending: np.ndarray, were_named: bool) -> list[str]:
    if not trending.any():
        return []
    reason = "" if were_named else ", for want of a clear pull towards a mean"
    return [f"Took {moves.listed(trending)} as trending{reason} (`trending=`). Such a level predicts nothing."]


def without_explosion(drift: Drift, xs: np.ndarray, trending: np.ndarray, slowest: float) -> Drift | None:
    """The drift [A b] with each growing mode made to decay at the rate `slowest`, or None if it has no such mode.

    The modes are moved on the diagonal of A's real Schur form, in units of each column's spread. The drift at the
    mean of the states `xs` stays as it is, and so the mean move does.
    """
    reverting = np.ix_(~trending, ~trending)
    scale = xs.std(axis=0)[~trending]
    matrix = drift[:, :-1].copy()
    if not scale.size:
        return None
    form, basis = linalg.schur(matrix[reverting] * scale / scale[:, None])[:2]
    growth = np.diag(form)
    if np.all(growth <= 0):
        return None
    excess = np.where(growth > 0, growth + slowest, 0)
    matrix[reverting] -= (basis * excess) @ basis.T * scale[:, None] / scale
    return np.column_stack([matrix, drift[:, -1] + (drift[:, :-1] - matrix) @ xs.mean(axis=0)])
