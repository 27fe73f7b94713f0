"""A market's trading hours, from the gaps that come back at the same time each day or each week."""

from typing import NamedTuple

import numpy as np

from .._calendar import A_MONDAY, DAY_LENGTH, WEEK_LENGTH, as_microseconds

_HOUR, _DAY = 1 / 24, 1.0  # all times here are in days
_CLOSED = 0.9  # the share of the days, or weeks, on which a moment must lie in a gap
_OUTAGE = 5  # days: a longer gap says nothing about the hours
_RECENT_WEEKS = 5  # which show the present hours, even if the same weekday was a holiday in two of them
_SECOND, _MINUTE = 10**6, 60 * 10**6  # in microseconds


class Sessions(NamedTuple):
    closures: np.ndarray  # the moves that span one
    hours: float  # of trading in a day
    days: float  # of trading in a year
    bar: float  # the usual days between two rows


def _recurring(times: np.ndarray, long: np.ndarray, period: float, fewest: int) -> np.ndarray | None:
    """The move that holds each moment at which the market is always closed, of shape (periods, such moments)."""
    if (count := int(times[-1] / period)) < 1:
        return None
    moments = np.arange(0.1 * _HOUR, count * period, _HOUR / 4).reshape(count, -1)
    moves = np.searchsorted(times, moments) - 1
    known = np.diff(times)[moves] < _OUTAGE
    closed = np.sum(long[moves] & known, axis=0) > _CLOSED * np.sum(known, axis=0)
    return moves[:, closed] if closed.any() and np.unique(moves[:, closed]).size >= fewest else None


def find_sessions(given: np.ndarray) -> Sessions | None:
    """`None` if trading never pauses. A session lasts one bar longer than from its first row to its last."""
    times = (given - given[0]) / np.timedelta64(1, "D")
    gaps = np.diff(times)
    bar = np.quantile(gaps, 0.4, method="lower")
    long = (gaps > 2.9 * bar) & (gaps > 0.99 * _HOUR)
    fewest = 2 if np.mean(np.isclose(gaps, bar, rtol=0.01)) > 0.4 else 8  # uneven rows leave gaps by chance
    nights, weekends = (_recurring(times, long, period, fewest) for period in (_DAY, 7 * _DAY))
    if nights is None and weekends is None:
        return None
    found = np.concatenate([each.ravel() for each in (nights, weekends) if each is not None])
    closures = long & (np.isin(np.arange(gaps.size), found) | (gaps >= _DAY))
    # Time that the market was open, up to each row.
    clock = np.append(0, np.cumsum(np.where(closures, bar, gaps)))
    if nights is None:
        week = np.median(np.diff(clock[weekends[:, 0]])) if weekends is not None and len(weekends) > 1 else 5.0
        return Sessions(closures, 24.0, float(week * 365 / 7), float(bar))
    # The closed moment with the longest gaps is the night, and any other is a break at noon.
    night = np.unique(nights[:, np.argmax(np.median(gaps[nights], axis=0))])
    every_day = night.size > 0.9 * len(nights) and len(nights) >= 7
    hours = float(24 * np.median(np.diff(clock[night + 1], prepend=0)))
    return Sessions(closures, hours, 365 if every_day else 252, float(bar))


def weekly_hours(wall_times: np.ndarray, sessions: Sessions, open_days: str) -> tuple[tuple[int, int], ...]:
    """When the market opens and closes in a week, in microseconds from Monday's first moment on local clocks.

    It is open at those times of the week at which it mostly was of late, and opens one bar before a session's first
    row. A history of under two weeks gives the hours of a day, which then hold on all the `open_days`.
    """
    rows = as_microseconds(wall_times) - as_microseconds(A_MONDAY)
    bar = round(sessions.bar * DAY_LENGTH)
    slot = _MINUTE if bar >= _MINUTE else _SECOND
    first = max(rows[0], rows[-1] - _RECENT_WEEKS * WEEK_LENGTH)
    slots = np.arange(first // slot + 1, rows[-1] // slot)
    middles = slots * slot + slot // 2

    following = np.searchsorted(rows, middles)
    was_open = ~sessions.closures[following - 1] | (rows[following] - middles < bar)
    is_known = rows[following] - rows[following - 1] < _OUTAGE * DAY_LENGTH
    is_open_day = np.repeat([digit == "1" or sessions.days == 365 for digit in open_days], DAY_LENGTH // slot)

    def mostly_open(counted: np.ndarray, period: int) -> np.ndarray:
        places = slots[counted] % (period // slot)
        return np.bincount(places, was_open[counted] - 0.49, period // slot) > 0

    if is_known.sum() * slot >= 2 * WEEK_LENGTH:
        is_open = mostly_open(is_known, WEEK_LENGTH)
    else:
        is_open = is_open_day & np.tile(mostly_open(is_known & is_open_day[slots % is_open_day.size], DAY_LENGTH), 7)
    changes = slot * np.flatnonzero(np.diff(is_open, prepend=False, append=False))
    return tuple(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))
