"""The times of a series, however they are given, and the years between them."""

import datetime
from typing import Any, Literal

import numpy as np

from .._base import ISO_DATE, TimeAxis
from ._sessions import find_sessions

Calendar = Literal["trading", "calendar"] | None

_MOSTLY = 0.9
_LONGEST_DAILY_STEP = 3  # days: the usual step of a series that counts trading days


def as_dates(given: np.ndarray) -> np.ndarray:
    """Datetimes, perhaps with zones. A day's row keeps its local date, and rows within a day their true spacing."""
    moments: list[Any] = [moment.to_timestamp() if hasattr(moment, "to_timestamp") else moment for moment in given]
    moments = [None if repr(moment) in ("NaT", "nan", "<NA>") else moment for moment in moments]
    zoned = lambda moment: isinstance(moment, datetime.datetime) and moment.tzinfo is not None
    local = np.array([moment.replace(tzinfo=None) if zoned(moment) else moment for moment in moments], "datetime64[us]")
    if np.unique(local.astype("datetime64[D]")).size == np.unique(local).size:
        return local
    return local - np.array([moment.utcoffset() if zoned(moment) else 0 for moment in moments], "timedelta64[us]")


def _from_digits(numbers: np.ndarray, known: bool, notes: list[str]) -> np.ndarray | None:
    """Dates written as 20150102, or months as 201501 or 2015.01. With `known`, they are dates if they can be, and may
    be years."""
    if not (given := numbers[np.isfinite(numbers)]).size:
        return None
    if 1800 <= given.min() <= given.max() < 2200:
        months = np.round(100 * (given % 1), 1)
        if known and not months.any():
            return _from_digits(100 * numbers + 1, known, notes)
        if np.all(np.isin(months, np.arange(1, 13))) and (known or np.ptp(given) > 0.5):
            notes += [] if known else ["Read the times as months, written YYYY.MM."]
            return _from_digits(np.round(100 * numbers), True, notes)
    if np.any(given % 1):
        return None
    for unit, spelling in ((100, "YYYYMMDD"), (1, "YYYYMM")):
        if not 180_000 * unit < given.min() <= given.max() < 220_000 * unit:
            continue
        whole = np.nan_to_num(numbers, nan=given[0]).astype(np.int64)
        year, month, day = whole // unit // 100, whole // unit % 100, whole % 100 if unit > 1 else 1
        months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
        dates = months.astype("datetime64[D]") + (day - 1) * np.timedelta64(1, "D")
        valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
        if valid.all():
            notes += [] if known else [f"Read the times as dates, written {spelling}."]
            return np.where(np.isfinite(numbers), dates, np.datetime64("NaT", "D")).astype("datetime64[us]")
        if valid.mean() > _MOSTLY:
            raise ValueError(f"`times` look like dates written {spelling}, but {whole[~valid][0]} is not one.")
    return None


def _from_text(given: np.ndarray, notes: list[str]) -> np.ndarray:
    if all(ISO_DATE.fullmatch(str(cell)) for cell in given):
        return given.astype(str).astype("datetime64[us]")
    try:
        import pandas as pd
    except ModuleNotFoundError:
        raise ValueError("Write `times` as 2024-12-31, or install pandas, which reads other spellings.") from None
    from .._tables import read_moments

    remedy = "Convert them first, or use read_series with `dayfirst=`."
    codes, moments = read_moments(pd.Series(given, name="times"), None, notes, remedy)
    return as_dates(np.array(moments, object))[codes]


def as_times(times: Any, notes: list[str], dated: bool | None = None) -> np.ndarray:
    """Floats or datetimes. `dated` says which the series has, for times that refer to it."""
    given = np.asarray(times)
    if given.ndim != 1:
        raise ValueError(f"`times` must be a flat list, not of shape {given.shape}.")
    if given.dtype.kind == "O" and all(isinstance(cell, int | float | np.number) for cell in given):
        given = given.astype(float)
    if given.dtype.kind in "iuf":
        dates = None if dated is False else _from_digits(given.astype(float), bool(dated), notes)
        return given.astype(float) if dates is None else dates
    if given.dtype.kind in "US" or (given.dtype.kind == "O" and any(isinstance(cell, str) for cell in given)):
        return _from_text(given.astype(str) if given.dtype.kind == "S" else given, notes)
    try:
        return as_dates(given) if given.dtype.kind == "O" else given.astype("datetime64[us]")
    except (TypeError, ValueError):
        raise ValueError("`times` must be numbers or dates.") from None


def _working_week(days: np.ndarray) -> np.ndarray | None:
    """The five weekdays that hold nearly all the rows: from Monday, or else as in the Gulf or a zone far away."""
    counts = np.bincount((days.astype(int) + 3) % 7, minlength=7)
    weeks = (np.roll([1, 1, 1, 1, 1, 0, 0], shift) for shift in (0, -1, 1))
    return next((week for week in weeks if week @ counts > _MOSTLY * days.size), None)


def step_lengths(
    times: np.ndarray, calendar: Calendar, notes: list[str]
) -> tuple[np.ndarray, Calendar, TimeAxis | None]:
    """Each move's length, or NaN if the market was closed; the calendar; and how it counts on from the last row."""
    if times.dtype.kind == "f":
        notes.append("The times are plain numbers, so the model's time is in their unit.")
        return np.diff(times), None, None
    days = times.astype("datetime64[D]")
    daily, week = len(np.unique(days)) == len(days), _working_week(days)
    axis, open_days = TimeAxis.starting(times[-1]), "1111100" if week is None else "".join(map(str, week))
    if not daily and calendar in (None, "trading") and (sessions := find_sessions(times)) is not None:
        notes.append(
            f"Counted {sessions.hours:.3g} trading hours to a day and {sessions.days:.0f} days to a year "
            f"(`calendar=`), and left out {sessions.closures.sum():,} moves over nights and other regular pauses."
        )
        hours = np.diff(times) / np.timedelta64(1, "h")
        open_days = "1111111" if sessions.days == 365 else open_days
        axis = axis._replace(week=int(open_days, 2), days=float(sessions.days), hours=float(sessions.hours))
        return np.where(sessions.closures, np.nan, hours / (sessions.hours * sessions.days)), "trading", axis
    if calendar is None:
        # Weeks and months pass on the calendar, whichever weekday they are dated on.
        frequent = np.median(np.diff(days).astype(int)) <= _LONGEST_DAILY_STEP
        calendar = "trading" if daily and frequent and week is not None else "calendar"
    if calendar == "trading" and daily:
        notes.append("Counted 252 trading days to a year (`calendar=`).")
        counts = np.busday_count(days[:-1], days[1:], open_days)
        return np.maximum(counts, 1) / 252, calendar, axis._replace(week=int(open_days, 2), days=252.0)
    if calendar != "calendar":
        raise ValueError(f"`calendar` must be 'calendar', or 'trading' for a market that closes; not {calendar!r}.")
    notes.append("Counted 365 days to a year (`calendar=`).")
    return np.diff(times) / np.timedelta64(365, "D"), calendar, axis
