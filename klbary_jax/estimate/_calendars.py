"""The calendar that a history keeps: how its time is counted, and where its rows fall.

One calendar gives both the lengths of the history's moves and the `TimeAxis` by which every later date is read.
"""

from typing import Literal, NamedTuple

import numpy as np

from .._calendar import (
    DAY_LENGTH,
    DURATIONS,
    HOUR_LENGTH,
    MONTH_END,
    AllTime,
    DayCount,
    EvenRows,
    MonthlyRows,
    OpenHours,
    Spacing,
    TimeAxis,
    WholeMonths,
    as_microseconds,
    time_of_day,
)
from ._sessions import find_sessions, weekly_hours
from ._times import Stamps

Calendar = Literal["trading", "calendar", "months"] | None

MONDAY_TO_FRIDAY = "1111100"
TRADING_DAYS = 252

_MOSTLY = 0.9
_LONGEST_DAILY_STEP = 3  # days: the usual step of a series that counts trading days
_LATEST_ROWS = 5  # which show the rows' present time of day and weekday, even if one fell on a holiday
_DAY = np.timedelta64(1, "D")


class Timing(NamedTuple):
    """A history's rows in time.

    Attributes:
        lengths: The years from each complete row to the next, or NaN if the market closed between them.
        later_lengths: The years from the last complete row to each incomplete one after it, one by one.
        calendar: The name of the way in which they were counted.
        axis: The same calendar, with time 0 at the very last row. Plain numbers have none.
    """

    lengths: np.ndarray
    later_lengths: np.ndarray
    calendar: Calendar
    axis: TimeAxis | None


class _Count(NamedTuple):
    """A day count, each row's position by it, and the lengths of the moves if they are not the differences of those."""

    calendar: Calendar
    day_count: DayCount
    ticks: np.ndarray
    note: str
    lengths: np.ndarray | None = None


def _commonest(values: np.ndarray) -> int:
    """Of two that are as common, the later."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return int(values[::-1][np.argmax(counts[places][::-1])])


def _working_week(wall_times: np.ndarray) -> str | None:
    """The five weekdays that hold nearly all the rows: from Monday, or else as in the Gulf or a zone far away."""
    days = wall_times.astype("M8[D]")
    for week in (MONDAY_TO_FRIDAY, "1111001", "0111110"):
        if np.is_busday(days, week).mean() > _MOSTLY:
            return week
    return None


def _days_from_row(wall_times: np.ndarray, dating: WholeMonths) -> np.ndarray:
    """How far each moment lies from the day on which its month's row is due."""
    due = dating.rows(wall_times.astype("M8[M]"))
    return np.abs(wall_times.astype("M8[D]") - due.astype("M8[D]")) / _DAY


def _is_monthly(wall_times: np.ndarray, dating: WholeMonths) -> bool:
    has_own_month = np.unique(wall_times.astype("M8[M]")).size > _MOSTLY * wall_times.size
    return has_own_month and bool(np.mean(_days_from_row(wall_times, dating) <= MONTH_END) > _MOSTLY)


def _monthly_rows(stamps: Stamps, is_complete: np.ndarray, row_time: int) -> MonthlyRows | None:
    """The spacing of complete rows that keep to one day of the month, give or take a weekend or a holiday."""
    complete = stamps.wall_times[is_complete]
    days = (complete.astype("M8[D]") - complete.astype("M8[M]")) // _DAY + 1
    usual_days = (31, _commonest(days), int(np.median(days)))
    datings = [WholeMonths(day, on_weekdays, row_time) for day in usual_days for on_weekdays in (False, True)]
    dating = min(datings, key=lambda dating: _days_from_row(complete, dating).sum())
    if not _is_monthly(complete, dating):
        return None

    def months_of(wall_times: np.ndarray) -> np.ndarray:
        on_time = wall_times[_days_from_row(wall_times, dating) <= MONTH_END]
        return np.unique(on_time.astype("M8[M]").astype(np.int64))

    months = months_of(complete)
    step = _commonest(np.diff(months))
    shortest_step = int(np.diff(months_of(stamps.wall_times)).min()) if _is_monthly(stamps.wall_times, dating) else 0
    return MonthlyRows(dating, step, _commonest(months[-_LATEST_ROWS:] % step), shortest_step, stamps.year_end)


def _even_rows(wall_times: np.ndarray, row_time: int | None) -> EvenRows:
    """The rows' usual spacing. Daily rows that keep none may fall on any day."""
    moments = as_microseconds(wall_times)
    if row_time is not None:
        moments = moments - time_of_day(wall_times) + row_time
    gaps = np.diff(np.unique(moments))
    step = _commonest(gaps)
    if row_time is not None and np.mean(gaps == step) < 0.5:
        step = DAY_LENGTH
    return EvenRows(step, _commonest(moments[-_LATEST_ROWS:] % step))


def _all_time(stamps: Stamps, is_daily: bool) -> _Count:
    """Daily rows count by local clocks, so that a day is a day when the clocks change."""
    day_count = AllTime()
    ticks = day_count.ticks(stamps.wall_times if is_daily else stamps.times)
    return _Count("calendar", day_count, ticks, "Counted 365 days to a year (`calendar=`).")


def _whole_months(stamps: Stamps, spacing: Spacing) -> _Count:
    dating = spacing.dating if isinstance(spacing, MonthlyRows) else WholeMonths(1, False, 0)
    ticks = dating.ticks(stamps.wall_times)
    if isinstance(spacing, MonthlyRows):
        months = stamps.wall_times.astype("M8[M]")
        # A row that a holiday has moved is its month's row all the same, if that month has no other.
        _, places, counts = np.unique(months, return_inverse=True, return_counts=True)
        is_on_time = (counts[places] == 1) & (_days_from_row(stamps.wall_times, dating) <= MONTH_END)
        ticks = np.where(is_on_time, months.astype(np.int64), ticks)
    return _Count("months", dating, ticks, "Counted each month as a twelfth of a year (`calendar=`).")


def _trading_days(stamps: Stamps, is_complete: np.ndarray, row_time: int) -> _Count:
    open_days = _working_week(stamps.wall_times[is_complete]) or MONDAY_TO_FRIDAY
    day_count = OpenHours.each_day(open_days, row_time, DAY_LENGTH, TRADING_DAYS)
    days = stamps.wall_times.astype("M8[D]")
    ticks = day_count.ticks(days + np.timedelta64(row_time, "us"))
    # A stray row on a weekend is a day's move all the same.
    counts = np.maximum(np.busday_count(days[is_complete][:-1], days[is_complete][1:], open_days), 1)
    note = f"Counted {TRADING_DAYS} trading days to a year (`calendar=`)."
    return _Count("trading", day_count, ticks, note, counts / TRADING_DAYS)


def _trading_hours(stamps: Stamps, is_complete: np.ndarray) -> _Count | None:
    complete = stamps.taken(is_complete)
    sessions = find_sessions(complete.times)
    if sessions is None:
        return None
    open_days = _working_week(complete.wall_times) or MONDAY_TO_FRIDAY
    hours_in_year = sessions.hours * sessions.days
    day_count = OpenHours(weekly_hours(complete.wall_times, sessions, open_days), hours_in_year * HOUR_LENGTH)
    hours = np.diff(complete.times) / np.timedelta64(1, "h")
    note = (
        f"Counted {sessions.hours:.3g} trading hours to a day and {sessions.days:.0f} days to a year "
        f"(`calendar=`), and left out {sessions.closures.sum():,} moves over nights and other regular pauses."
    )
    lengths = np.where(sessions.closures, np.nan, hours / hours_in_year)
    return _Count("trading", day_count, day_count.ticks(stamps.wall_times), note, lengths)


def _usual_calendar(complete: Stamps, spacing: Spacing, is_daily: bool) -> Calendar:
    """The calendar that the rows suggest, or None for rows within a day, whose market may or may not close."""
    if isinstance(spacing, MonthlyRows) or complete.spelling == "decimal years":
        return "months"
    if complete.spelling == DURATIONS:
        return "calendar"
    if not is_daily:
        return None
    # Weeks pass on the calendar, whichever weekday they are dated on.
    is_frequent = np.median(np.diff(complete.wall_times) / _DAY) <= _LONGEST_DAILY_STEP
    return "trading" if is_frequent and _working_week(complete.wall_times) is not None else "calendar"


def _counted(
    stamps: Stamps, is_complete: np.ndarray, calendar: Calendar, spacing: Spacing, row_time: int | None
) -> _Count:
    if calendar == "months":
        return _whole_months(stamps, spacing)
    if calendar == "trading" and row_time is not None:
        return _trading_days(stamps, is_complete, row_time)
    by_hours = _trading_hours(stamps, is_complete) if calendar in (None, "trading") else None
    if by_hours is not None:
        return by_hours
    if calendar in (None, "calendar"):
        return _all_time(stamps, row_time is not None)
    raise ValueError(
        f"`calendar` must be 'calendar', 'months', or 'trading' for a market that closes; not {calendar!r}."
    )


def find_timing(stamps: Stamps, is_complete: np.ndarray, calendar: Calendar, notes: list[str]) -> Timing:
    """Find a history's calendar, unless `calendar` names it.

    Args:
        stamps: The times of the rows that hold any value, oldest first.
        is_complete: Which of those rows hold every value.
        calendar: The user's choice, or None.
        notes: What was assumed joins these.
    """
    later = slice(np.flatnonzero(is_complete)[-1], None)
    if not stamps.are_dates:
        notes.append("The times are plain numbers, so the model's time is in their unit.")
        return Timing(np.diff(stamps.times[is_complete]), np.diff(stamps.times[later]), None, None)

    complete = stamps.taken(is_complete)
    is_daily = complete.are_daily and stamps.spelling not in (DURATIONS, "decimal years")
    row_time = _commonest(time_of_day(complete.wall_times[-_LATEST_ROWS:])) if is_daily else None
    monthly = None if row_time is None else _monthly_rows(stamps, is_complete, row_time)
    spacing = monthly or _even_rows(complete.wall_times, row_time)
    count = _counted(stamps, is_complete, calendar or _usual_calendar(complete, spacing, is_daily), spacing, row_time)
    notes.append(count.note)

    year = count.day_count.ticks_in_year
    lengths = np.diff(count.ticks[is_complete]) / year if count.lengths is None else count.lengths
    axis = TimeAxis(
        wall_start=int(as_microseconds(stamps.wall_times[-1])),
        origin=float(count.ticks[-1]),
        day_count=count.day_count,
        spacing=spacing,
        zone=stamps.zone,
        row_time=row_time,
        spelling=stamps.spelling,
    )
    return Timing(lengths, np.diff(count.ticks[later]) / year, count.calendar, axis)
