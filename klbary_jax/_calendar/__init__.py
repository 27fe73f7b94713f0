"""Dates, and the one calendar by which a history and its future are both read."""

from .arguments import as_times, dates_among, holds_dates, read_times, time_label, time_level
from .axis import DURATIONS, TimeAxis
from .dates import EPOCH, ISO_DATE, Date, as_date, is_date
from .day_counts import (
    A_MONDAY,
    DAY_LENGTH,
    HOUR_LENGTH,
    WEEK_LENGTH,
    AllTime,
    DayCount,
    OpenHours,
    WholeMonths,
    as_microseconds,
    time_of_day,
)
from .numbers import spelled_moments, spellings_of
from .spacings import MONTH_END, EvenRows, MonthlyRows, NoRows, Spacing
from .tables import indexed_by_date
from .zones import zone_name

__all__ = [
    "A_MONDAY",
    "DAY_LENGTH",
    "DURATIONS",
    "EPOCH",
    "HOUR_LENGTH",
    "ISO_DATE",
    "MONTH_END",
    "WEEK_LENGTH",
    "AllTime",
    "Date",
    "DayCount",
    "EvenRows",
    "MonthlyRows",
    "NoRows",
    "OpenHours",
    "Spacing",
    "TimeAxis",
    "WholeMonths",
    "as_date",
    "as_microseconds",
    "as_times",
    "dates_among",
    "holds_dates",
    "indexed_by_date",
    "is_date",
    "read_times",
    "spelled_moments",
    "spellings_of",
    "time_label",
    "time_level",
    "time_of_day",
    "zone_name",
]
