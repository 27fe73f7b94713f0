"""Day count conventions: how much of a year lies between two moments.

Each convention gives a moment a position, in ticks of its own, and says how many ticks make a year. Moments are NumPy
datetimes in microseconds, and the other fields are plain numbers, so that a convention can be hashed and saved.
"""

from typing import NamedTuple

import numpy as np

from .dates import DAY, EPOCH, MONTH

MICROSECOND = np.timedelta64(1, "us")
HOUR_LENGTH = 3_600_000_000  # in microseconds, as all lengths here
DAY_LENGTH = 24 * HOUR_LENGTH
WEEK_LENGTH = 7 * DAY_LENGTH
A_MONDAY = np.datetime64("1970-01-05", "us")


def as_microseconds(moments: np.ndarray | np.datetime64) -> np.ndarray:
    """The microseconds from 1970 to each moment."""
    return np.asarray(moments, "M8[us]").astype(np.int64)


def time_of_day(moments: np.ndarray | np.datetime64) -> np.ndarray:
    return as_microseconds(moments) % DAY_LENGTH


class AllTime(NamedTuple):
    """Actual/365: every moment counts, and a year has 365 days."""

    ticks_in_year: float = 365.0 * DAY_LENGTH

    def ticks(self, moments: np.ndarray) -> np.ndarray:
        return as_microseconds(moments).astype(float)

    def moments(self, ticks: np.ndarray) -> np.ndarray:
        return EPOCH + np.round(ticks).astype(np.int64) * MICROSECOND


class OpenHours(NamedTuple):
    """Business time: only the hours count in which a market is open. They repeat each week, with no holidays.

    Attributes:
        sessions: When the market opens and closes, in order, counted from the midnight that begins a Monday.
        ticks_in_year: The open time in a year.
    """

    sessions: tuple[tuple[int, int], ...]
    ticks_in_year: float

    @staticmethod
    def each_day(open_days: str, close: int, length: int, days_in_year: float) -> "OpenHours":
        """One session on each of the `open_days`, which are written as NumPy's week masks are: "1111100"."""
        sessions = []
        for day in np.flatnonzero([digit == "1" for digit in open_days]).tolist():
            closes = day * DAY_LENGTH + close
            opens = closes - length
            if opens < 0:
                sessions.append((WEEK_LENGTH + opens, WEEK_LENGTH))
            if closes > 0:
                sessions.append((max(opens, 0), closes))
        return OpenHours(tuple(sorted(sessions)), float(days_in_year * length))

    def ticks(self, moments: np.ndarray) -> np.ndarray:
        opens, closes = np.transpose(self.sessions)
        weeks, within_week = np.divmod((moments - A_MONDAY) // MICROSECOND, WEEK_LENGTH)
        this_week = np.clip(within_week[..., None] - opens, 0, closes - opens).sum(axis=-1)
        return (weeks * np.sum(closes - opens) + this_week).astype(float)

    def moments(self, ticks: np.ndarray) -> np.ndarray:
        """The earliest moment at each position, so that a closed stretch is dated by the close before it."""
        opens, closes = np.transpose(self.sessions)
        open_by_close = np.cumsum(closes - opens)
        weeks, within_week = np.divmod(np.round(ticks).astype(np.int64) - 1, open_by_close[-1])
        session = np.searchsorted(open_by_close, within_week, side="right")
        before_close = open_by_close[session] - (within_week + 1)
        return A_MONDAY + (weeks * WEEK_LENGTH + closes[session] - before_close) * MICROSECOND


class WholeMonths(NamedTuple):
    """Each month is a twelfth of a year, from one row's day of the month to the next. Days between share it evenly.

    Attributes:
        day: The day of the month on which rows are dated. In a shorter month it is the last.
        on_weekdays: Whether that day moves off a weekend, by the modified following rule.
        row_time: The rows' time of day.
    """

    day: int
    on_weekdays: bool
    row_time: int

    @property
    def ticks_in_year(self) -> float:
        return 12.0

    def rows(self, months: np.ndarray) -> np.ndarray:
        """The moment of the row in each of these months."""
        days = np.minimum(months + (self.day - 1) * DAY, last_days(months))
        if self.on_weekdays:
            days = np.busday_offset(days, 0, "modifiedfollowing")
        return days + self.row_time * MICROSECOND

    def ticks(self, moments: np.ndarray) -> np.ndarray:
        months = moments.astype("M8[M]")
        months = np.where(moments < self.rows(months), months - MONTH, months)
        before = self.rows(months)
        return months.astype(np.int64) + (moments - before) / (self.rows(months + MONTH) - before)

    def moments(self, ticks: np.ndarray) -> np.ndarray:
        months = np.floor(ticks).astype(np.int64).astype("M8[M]")
        before = self.rows(months)
        return before + (ticks % 1) * (self.rows(months + MONTH) - before)


def last_days(months: np.ndarray) -> np.ndarray:
    return (months + MONTH).astype("M8[D]") - DAY


DayCount = AllTime | OpenHours | WholeMonths
