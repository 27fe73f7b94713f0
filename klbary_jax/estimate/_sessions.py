"""A market's trading hours, from the gaps that come back at the same time each day or each week."""

from typing import NamedTuple

import numpy as np

_HOUR, _DAY = 1 / 24, 1.0  # all times here are in days
_CLOSED = 0.9  # the share of the days, or weeks, on which a moment must lie in a gap
_OUTAGE = 5  # days: a longer gap says nothing about the hours


class Sessions(NamedTuple):
    closures: np.ndarray  # the moves that span one
    hours: float  # of trading in a day
    days: float  # of trading in a year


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
        return Sessions(closures, 24.0, float(week * 365 / 7))
    # The closed moment with the longest gaps is the night, and any other is a break at noon.
    night = np.unique(nights[:, np.argmax(np.median(gaps[nights], axis=0))])
    every_day = night.size > 0.9 * len(nights) and len(nights) >= 7
    return Sessions(closures, float(24 * np.median(np.diff(clock[night + 1], prepend=0))), 365 if every_day else 252)
