"""Dates as users state them, before any calendar has placed them. pandas is understood, but not needed."""

import contextlib
import dataclasses
import datetime
import re
from typing import Any

import numpy as np

from .._base import is_traced
from .zones import zone_name

EPOCH = np.datetime64("1970-01-01", "us")
DAY = np.timedelta64(1, "D")
MONTH = np.timedelta64(1, "M")

ISO_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?)?")
_ISO_WITH_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)")
_QUARTER = re.compile(r"(\d{4})[ \-]?[Qq]([1-4])")
_MONTHS_IN_UNIT = {"Y": 12, "M": 1}


@dataclasses.dataclass(frozen=True)
class Date:
    """A moment, a period or a duration.

    Attributes:
        first: The moment, or the period's first, on the clocks of its own zone. A duration counts from `EPOCH`.
        end: The moment at which the next period begins, if this is a period.
        months: The length of a period that is known only by its name, such as "2025 Q1". A fiscal calendar moves it.
        instant: `first` in UTC, if the date has a zone.
        zone: The name of that zone.
        given: The user's own object, where a plain date would lose something of it: a pandas `Period`, a moment with
            a zone, a duration, a number or a period's name.
    """

    first: np.datetime64
    end: np.datetime64 | None = None
    months: int = 0
    instant: np.datetime64 | None = None
    zone: str | None = None
    given: Any = None

    @property
    def is_duration(self) -> bool:
        return isinstance(self.given, datetime.timedelta | np.timedelta64)

    def __str__(self) -> str:
        if self.is_duration:
            return str((self.first - EPOCH).item())
        if self.end is not None:
            return str(self.given)
        return show_moment(self.first)


def show_moment(moment: np.datetime64) -> str:
    """A moment as text, without the parts that are zero."""
    return str(moment.astype("M8[s]")).removesuffix(":00").removesuffix("T00:00").replace("T", " ")


def _is_period(value: Any) -> bool:
    return hasattr(value, "start_time") and not hasattr(value, "__len__")


def is_date(value: Any) -> bool:
    """Whether a value is a date by its type. A number may still be one, by a calendar."""
    kinds = str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | Date
    return isinstance(value, kinds) or _is_period(value)


def has_dates(value: Any) -> bool:
    """Whether a value is a date, or a list or an array that holds one."""
    if is_date(value):
        return True
    if isinstance(value, list | tuple):
        return any(map(has_dates, value))
    if is_traced(value):
        return False
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return kind in "MmU" or (kind in "OT" and any(map(is_date, np.ravel(value))))


def named_period(first_month: np.datetime64, months: int, given: Any) -> Date:
    """A month, a quarter or a year, which the user called `given`."""
    first_month = first_month.astype("M8[M]")
    end = first_month + months * MONTH
    return Date(first_month.astype("M8[us]"), end.astype("M8[us]"), months, given=given)


def _from_datetime(moment: datetime.datetime) -> Date:
    wall_time = np.datetime64(moment.replace(tzinfo=None), "us")
    offset = moment.utcoffset()
    if offset is None:
        return Date(wall_time)
    return Date(wall_time, instant=wall_time - np.timedelta64(offset), zone=zone_name(moment), given=moment)


def _from_numpy(moment: np.datetime64) -> Date:
    unit = np.datetime_data(moment.dtype)[0]
    if unit in _MONTHS_IN_UNIT and not np.isnat(moment):
        return named_period(moment, _MONTHS_IN_UNIT[unit], str(moment))
    return Date(moment.astype("M8[us]"))


def _as_in_a_table(text: str) -> Date:
    """Any other spelling is read as a history's would be, which needs pandas."""
    import pandas as pd

    from .._tables import MONTHS_IN, read_stamps

    moment, frequency = read_stamps(pd.Series([text], name="date"), None, [])[1][0]
    if moment is None:
        raise ValueError
    date = _from_datetime(moment)
    if frequency is None:
        return date
    if frequency == "week":
        return Date(date.first, date.first + 7 * DAY, given=text)
    return named_period(date.first, MONTHS_IN[frequency], text)


def _from_text(text: str) -> Date:
    quarter = _QUARTER.fullmatch(text)
    if quarter is not None:
        return named_period(np.datetime64(quarter[1], "M") + 3 * (int(quarter[2]) - 1) * MONTH, 3, text)
    if ISO_DATE.fullmatch(text):
        return _from_numpy(np.datetime64(text))
    if _ISO_WITH_OFFSET.fullmatch(text):
        return _from_datetime(datetime.datetime.fromisoformat(text))
    return _as_in_a_table(text)


def _parsed(value: Any) -> Date:
    if isinstance(value, str):
        return _from_text(str(value).strip())
    if _is_period(value):
        end = np.datetime64((value + 1).start_time, "us")
        return Date(np.datetime64(value.start_time, "us"), end, given=value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return Date(EPOCH + np.timedelta64(value, "us"), given=value)
    if isinstance(value, datetime.datetime):
        return _from_datetime(value)
    if isinstance(value, datetime.date | np.datetime64):
        return _from_numpy(np.datetime64(value))
    raise TypeError


def as_date(value: Any, name: str) -> Date:
    """Read the argument `name` as a date, or raise a `ValueError` that says how to write one."""
    if isinstance(value, Date):
        return value
    with contextlib.suppress(TypeError, ValueError, OverflowError, ModuleNotFoundError):
        date = _parsed(value)
        if not np.isnat(date.first):
            return date
    raise ValueError(f"`{name}` must be a date, written as in '2025-06-30' or '2025 Q2', not {value!r:.80}.")
