"""Users' arguments that may hold dates, and the labels of times. A problem without a start has None for its axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import as_pandas, is_traced, pandas
from .axis import TimeAxis
from .dates import Date, as_date, has_dates, is_date
from .numbers import spellings_of

if TYPE_CHECKING:
    import pandas as pd


def _is_one(value: Any) -> bool:
    return is_date(value) or not np.iterable(value)


def _entries(value: Any) -> list[Any]:
    """One date or time, or a flat list of them, as a list."""
    if _is_one(value):
        return [value[()] if isinstance(value, np.ndarray) else value]
    return list(value)


def holds_dates(value: Any, axis: TimeAxis | None) -> bool:
    """Whether an argument has a date. On a calendar, that may be a number such as 2027."""
    if has_dates(value):
        return True
    if axis is None or value is None or is_traced(value):
        return False
    numbers = np.asarray(value)
    return numbers.dtype.kind in "iuf" and numbers.size > 0 and bool(spellings_of(numbers.max(keepdims=True)))


def dates_among(values: Sequence[Any], axis: TimeAxis, name: str) -> list[Date]:
    """Those of the values that are dates."""
    dates = [axis.date_of(value, name) for value in values if value is not None]
    return [date for date in dates if date is not None]


def _column_times(dates: Sequence[Date], axis: TimeAxis, name: str) -> np.ndarray:
    """A column that dates the history's periods stands for their rows, however the history dates them."""
    if not axis.dates_periods(dates):
        return axis.times(dates)
    times = axis.times(dates, dates_periods=True)
    for date, time in zip(dates, times, strict=True):
        if axis.stated_times.get(date, time) != time:
            raise ValueError(
                f"`{name}` dates whole periods, so its {date} stands for the history's row of {axis.label(time)}. But "
                "that date was first stated alone, as that very day. Name its period there, as in '2025 Q2'."
            )
    return times


def read_times(value: Any, axis: TimeAxis | None, name: str) -> tuple[Any, TimeAxis | None]:
    """An argument with each date as a time, and the axis that gives those times back as they were stated.

    An argument without dates is returned as it is.
    """
    value = as_pandas(value)
    if not holds_dates(value, axis):
        return value, axis
    entries = _entries(value)
    if axis is None:
        date = as_date(next(filter(is_date, entries)), name)
        raise ValueError(f"`{name}` has the date {date}, but no start is known. Give the Problem `start=`.")

    read = [axis.date_of(entry, name) for entry in entries]
    dates = [date for date in read if date is not None]
    date_times = [axis.time(dates[0])] if len(dates) == 1 else _column_times(dates, axis, name)
    times = np.array([entry if date is None else np.nan for entry, date in zip(entries, read, strict=True)], float)
    times[[date is not None for date in read]] = date_times
    return float(times[0]) if _is_one(value) else times, axis.stating(dates, date_times)


def as_times(value: Any, axis: TimeAxis | None, name: str) -> Any:
    """An argument with each date as a time."""
    return read_times(value, axis, name)[0]


def time_label(time: float, axis: TimeAxis | None) -> str:
    """A time as text, for reports and messages."""
    return f"t = {time:.6g}" if axis is None else axis.label(time)


def time_level(times: Any, axis: TimeAxis | None) -> "pd.Index":
    """Times as a level of a table's index, named "date" on a calendar and "t" without one."""
    if axis is None:
        return pandas().Index(np.asarray(times), name="t")
    return axis.index(times).rename("date")
