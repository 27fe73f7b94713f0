"""Calendar dates, and the model times that they stand for. pandas is understood, but not needed."""

import dataclasses
import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .trees import is_traced

_SECOND, _DAY, _QUARTER_YEAR = np.timedelta64(1, "s"), np.timedelta64(1, "D"), np.timedelta64(3, "M")
ISO_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?)?")
_QUARTER = re.compile(r"(\d{4})[ \-]?[Qq]([1-4])")
_MONTH_END = 4  # days: a month's last working day lies within so many of the next month
_ROUNDING = 4e-7  # of a time in float32, within which it is shown as a midnight


@dataclasses.dataclass(frozen=True)
class Date:
    """A moment, or a month, a quarter or a year with its first and its last day."""

    first: np.datetime64
    last: np.datetime64

    def __str__(self) -> str:
        return str(self.first).removesuffix(":00").removesuffix("T00:00").replace("T", " ")


def is_date(value: Any) -> bool:
    is_period = hasattr(value, "start_time") and not hasattr(value, "__len__")
    return is_period or isinstance(value, str | datetime.date | np.datetime64 | Date)


def has_dates(value: Any) -> bool:
    if is_date(value) or isinstance(value, list | tuple):
        return is_date(value) or any(map(has_dates, value))
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return not is_traced(value) and (kind in "MU" or (kind in "OT" and any(map(is_date, np.ravel(value)))))


def _as_moment(value: Any) -> np.datetime64:
    if isinstance(value, datetime.datetime) and (offset := value.utcoffset()) is not None:
        # As in a fitted history, a day keeps its local date and a time of day is taken in UTC.
        value = value.replace(tzinfo=None) - offset * (value.time() != datetime.time())
    return np.datetime64(value)


def as_date(value: Any, name: str) -> Date:
    if isinstance(value, Date):
        return value
    if isinstance(value, str) and (quarter := _QUARTER.fullmatch(value.strip())):
        first = np.datetime64(quarter[1], "M") + _QUARTER_YEAR * (int(quarter[2]) - 1)
        return Date(first.astype("M8[s]"), ((first + _QUARTER_YEAR).astype("M8[D]") - _DAY).astype("M8[s]"))
    try:
        if not is_date(value) or (isinstance(value, str) and not ISO_DATE.fullmatch(value.strip())):
            raise ValueError
        if (period := getattr(value, "start_time", None)) is not None:
            first, end = np.datetime64(period), np.datetime64(getattr(value, "end_time").date())  # noqa: B009
        else:
            first = _as_moment(str(value).strip() if isinstance(value, str) else value)
            unit = np.datetime_data(first.dtype)[0]
            end = (first + np.timedelta64(1, unit)).astype("M8[D]") - _DAY if unit in ("Y", "M") else first
        if np.isnat(first):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be a date, written as in '2025-06-30' or '2025 Q2', not {value!r:.80}."
        ) from None
    return Date(first.astype("M8[s]"), max(first.astype("M8[s]"), end.astype("M8[s]")))


class TimeAxis(NamedTuple):
    """Time is in years from a start. Where a market closes, only its open days and hours count."""

    day: int  # of the start, from 1970
    second: int  # of the start, within its day
    week: int = 0  # the open days, as seven bits with Monday's highest; 0 if all time counts
    days: float = 365.0  # in a year
    hours: float = 24.0  # in an open day

    @staticmethod
    def starting(start: Any) -> "TimeAxis":
        if isinstance(start, TimeAxis):
            return start
        return TimeAxis(*divmod(int(as_date(start, "start").first.astype(np.int64)), 86_400))

    @staticmethod
    def from_numbers(numbers: Any) -> "TimeAxis":
        day, second, week, days, hours = map(float, np.asarray(numbers))
        return TimeAxis(round(day), round(second), round(week), days, hours)

    @property
    def start(self) -> np.datetime64:
        return np.datetime64(self.day, "D") + self.second * _SECOND

    def time(self, date: Date) -> float:
        """A month or a quarter stands for its first day; or for its last, if the start is at a month's end."""
        first = np.datetime64(self.day, "D")
        moment = date.last if (first + _MONTH_END * _DAY).astype("M8[M]") > first.astype("M8[M]") else date.first
        if not self.week:
            return float((moment - self.start) / _DAY) / self.days
        day = moment.astype("M8[D]")
        early, late = sorted((first + _DAY, day + _DAY))
        count = np.busday_count(early, late, f"{self.week:07b}") * (1 if day >= first else -1)
        second = (moment - day) / _SECOND
        return (
            float(count + (np.clip((second - self.second) / (3600 * self.hours), -1, 1) if second else 0)) / self.days
        )

    def dates(self, times: Any) -> np.ndarray:
        """To the second."""
        days, first = np.asarray(times, float) * self.days, np.datetime64(self.day, "D")
        lead = 0 if self.week else self.second / 86_400
        for whole in (np.round(days + lead) - lead, np.round(days)):
            days = np.where(np.abs(days - whole) <= _ROUNDING * np.abs(days), whole, days)
        if not self.week:
            return self.start + np.round(86_400 * days).astype(np.int64) * _SECOND
        count = np.ceil(days).astype(np.int64)
        found = np.where(count == 0, first, np.busday_offset(first, count, "backward", f"{self.week:07b}"))
        return found + np.round(self.second - (count - days) * 3600 * self.hours).astype(np.int64) * _SECOND


def as_time(value: Any, axis: TimeAxis | None, name: str) -> float:
    if not is_date(value):
        return float(value)
    date = as_date(value, name)
    if axis is None:
        raise ValueError(f"`{name}` has the date {date}, but no start is known. Give the Problem `start=`.")
    return axis.time(date)


def as_times(value: Any, axis: TimeAxis | None, name: str) -> Any:
    """With each date as a time. Anything without dates is returned as it is."""
    if not has_dates(value):
        return value
    if is_date(value) or getattr(value, "ndim", 1) == 0:
        return as_time(value if is_date(value) else value[()], axis, name)
    return np.array([as_time(each, axis, name) for each in value])


def time_label(time: float, axis: TimeAxis | None) -> str:
    """For labels and messages."""
    if axis is None:
        return f"t = {time:.6g}"
    moment = axis.dates([time])[0]
    return str(Date(moment, moment))
