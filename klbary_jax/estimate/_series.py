"""A time series as moves, each with its own length."""

from typing import Any, Literal, NamedTuple

import numpy as np

from .._base import as_count

Calendar = Literal["trading", "calendar"] | None
_LONGEST = 10  # times the usual spacing; one Euler step says nothing useful about a longer move


class Moves(NamedTuple):
    xs: np.ndarray  # (moves, d), where each starts
    dxs: np.ndarray
    dts: np.ndarray
    starts: np.ndarray  # the time at which each starts, as it was given
    last: np.ndarray  # the last state, in the shape that it was given
    calendar: Calendar


def _as_times(times: Any) -> np.ndarray:
    given = np.asarray(times)
    try:
        return given.astype(float) if given.dtype.kind in "iuf" else given.astype("datetime64[us]")
    except (TypeError, ValueError):
        raise ValueError("`times` must be numbers or dates.") from None


def _lengths(times: np.ndarray, calendar: Calendar) -> tuple[np.ndarray, Calendar]:
    if times.dtype.kind == "f":
        return np.diff(times), None
    days = times.astype("datetime64[D]")
    daily = len(np.unique(days)) == len(days)
    if calendar is None:
        calendar = "trading" if daily and np.mean(np.is_busday(days)) > 0.9 else "calendar"
    if calendar == "trading" and daily:
        return np.maximum(np.busday_count(days[:-1], days[1:]), 1) / 252, calendar
    if calendar != "calendar":
        raise ValueError(f"`calendar` must be 'calendar', or 'trading' with at most one row a day; not {calendar!r}.")
    return np.diff(times) / np.timedelta64(365, "D"), calendar


def as_moves(times: Any, values: Any, calendar: Calendar) -> Moves:
    times = _as_times(times)
    try:
        values = np.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError("`values` must be numbers.") from None
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times) or not values.size:
        raise ValueError(f"`values` needs one row for each of `times`; got shapes {values.shape} and {times.shape}.")
    if np.any(np.isinf(values)) or not np.all(times[1:] > times[:-1]):
        raise ValueError(
            "`times` must increase, with no repeats, and `values` must not be infinite. Sort the rows oldest first."
        )
    known = ~np.any(np.isnan(values.reshape(len(values), -1)), axis=1)
    if known.sum() < 3:
        raise ValueError("`values` has fewer than three rows without NaN.")
    times, values = times[known], values[known]
    xs, (dts, calendar) = values.reshape(len(values), -1), _lengths(times, calendar)
    kept = dts <= _LONGEST * np.median(dts)
    return Moves(xs[:-1][kept], np.diff(xs, axis=0)[kept], dts[kept], times[:-1][kept], values[-1], calendar)


def split_periods(moves: Moves, periods: Any) -> list[np.ndarray]:
    """The indices of each period's moves."""
    indices, least = np.arange(len(moves.dts)), 2 * moves.xs.shape[1] + 8
    if np.ndim(periods) == 0:
        groups = np.array_split(indices, as_count(periods, "periods"))
    else:
        borders = _as_times(periods)
        if borders.dtype != moves.starts.dtype:
            raise ValueError("`periods` must be a count, or times of the same kind as `times`.")
        groups = np.split(indices, np.searchsorted(moves.starts, borders))
    if (fewest := min(map(len, groups))) < least:
        raise ValueError(
            f"A period has only {fewest} moves, and each needs {least}. Use fewer `periods` or a longer history."
        )
    return groups
