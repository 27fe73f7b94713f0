"""Reading the times of a history, however they are given."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .._base import as_pandas
from .._calendar import DURATIONS, EPOCH, ISO_DATE, spelled_moments, spellings_of, zone_name

_MOSTLY = 0.9
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class Stamps(NamedTuple):
    """The times of a history's rows, and the form in which they were given.

    Attributes:
        times: Plain numbers, or datetimes. Those with a zone are in UTC, and durations count from 1970.
        wall_times: The same on local clocks.
        zone: The name of the time zone.
        spelling: How the dates were written, if as numbers or durations.
        year_end: The month in which the year ends, which is not 12 for fiscal periods.
    """

    times: np.ndarray
    wall_times: np.ndarray
    zone: str | None = None
    spelling: str | None = None
    year_end: int = 12

    @staticmethod
    def without_zone(times: np.ndarray, spelling: str | None = None, year_end: int = 12) -> "Stamps":
        return Stamps(times, times, None, spelling, year_end)

    @property
    def are_dates(self) -> bool:
        return self.times.dtype.kind == "M"

    @property
    def are_daily(self) -> bool:
        """Whether no day has two different times."""
        return np.unique(self.wall_times.astype("M8[D]")).size == np.unique(self.wall_times).size

    def taken(self, rows: Any) -> "Stamps":
        return self._replace(times=self.times[rows], wall_times=self.wall_times[rows])

    def show(self, row: int) -> str:
        """One row's time, for a message."""
        if self.spelling == DURATIONS:
            return str((self.times[row] - EPOCH).item())
        return str(self.wall_times[row]).removesuffix("T00:00:00.000000")


def _from_periods(periods: list[Any]) -> Stamps:
    """A period's row lies at its start. Its frequency names the month in which its year ends, as in "Q-MAR"."""
    import pandas as pd

    index = pd.PeriodIndex(periods)
    kind, _, month = str(index.freqstr).partition("-")
    year_end = _MONTH_NAMES.index(month) + 1 if kind[-1] in "QYA" else 12
    return Stamps.without_zone(index.start_time.to_numpy("M8[us]"), year_end=year_end)


def _is_blank(cell: Any) -> bool:
    return cell is None or (type(cell) is not datetime.datetime and str(cell) in ("NaT", "nan", "<NA>"))


def stamps_of_objects(given: np.ndarray) -> Stamps:
    """Read dates, datetimes with or without zones, periods or timedeltas."""
    cells: list[Any] = [None if _is_blank(cell) else cell for cell in given]
    if any(hasattr(cell, "start_time") for cell in cells):
        return _from_periods(cells)
    if any(isinstance(cell, datetime.timedelta) for cell in cells):
        return Stamps.without_zone(EPOCH + np.array(cells, "m8[us]"), DURATIONS)

    offsets = [cell.utcoffset() if isinstance(cell, datetime.datetime) else None for cell in cells]
    zoned = [cell for cell, offset in zip(cells, offsets, strict=True) if offset is not None]
    local = [cell if offset is None else cell.replace(tzinfo=None) for cell, offset in zip(cells, offsets, strict=True)]
    wall_times = np.array(local, "M8[us]")
    instants = wall_times - np.array([offset or 0 for offset in offsets], "m8[us]")
    return Stamps(instants, wall_times, zone_name(max(zoned)) if zoned else None)


def _from_zoned_index(times: Any) -> Stamps:
    """The same as `stamps_of_objects` gives for a pandas column with a zone, without a loop over its rows."""
    import pandas as pd

    index = pd.DatetimeIndex(times)
    zone = zone_name(index.max()) if index.notna().any() else None
    return Stamps(index.tz_convert(None).to_numpy("M8[us]"), index.tz_localize(None).to_numpy("M8[us]"), zone)


def _from_numbers(numbers: np.ndarray, notes: list[str]) -> Stamps:
    """Dates, if all the numbers spell dates in one way, or else plain times."""
    is_known = np.isfinite(numbers)
    for spelling in spellings_of(numbers[is_known]) if is_known.any() else ():
        moments = spelled_moments(numbers[is_known], spelling)
        is_valid = ~np.isnat(moments)
        if is_valid.all():
            notes.append(f"Read the times as dates, written in {spelling}.")
            dates = np.full(numbers.shape, np.datetime64("NaT", "us"))
            dates[is_known] = moments
            return Stamps.without_zone(dates, spelling)
        if is_valid.mean() > _MOSTLY:
            wrong = numbers[is_known][~is_valid][0]
            raise ValueError(f"`times` look like dates written in {spelling}, but {wrong:.10g} is not one.")
    return Stamps.without_zone(numbers)


def _from_text(given: np.ndarray, notes: list[str]) -> Stamps:
    if all(ISO_DATE.fullmatch(str(cell)) for cell in given):
        return Stamps.without_zone(given.astype(str).astype("M8[us]"))
    try:
        import pandas as pd
    except ModuleNotFoundError:
        raise ValueError("Write `times` as 2024-12-31, or install pandas, which reads other spellings.") from None
    from .._tables import read_moments

    remedy = "Convert them first, or use read_series with `dayfirst=`."
    codes, moments = read_moments(pd.Series(given, name="times"), None, notes, remedy)
    return stamps_of_objects(np.array(moments, object)).taken(codes)


def as_stamps(times: Any, notes: list[str]) -> Stamps:
    """Read a history's times. What had to be assumed joins `notes`."""
    times = as_pandas(times)
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        return _from_zoned_index(times)
    given = np.asarray(times)
    if given.ndim != 1:
        raise ValueError(f"`times` must be a flat list, not of shape {given.shape}.")
    kind = given.dtype.kind
    if kind in "iuf" or (kind == "O" and all(isinstance(cell, int | float | np.number) for cell in given)):
        return _from_numbers(given.astype(float), notes)
    if kind in "US" or (kind == "O" and any(isinstance(cell, str) for cell in given)):
        return _from_text(given.astype(str) if kind == "S" else given, notes)
    if kind == "m":
        return Stamps.without_zone(EPOCH + given.astype("m8[us]"), DURATIONS)
    try:
        return stamps_of_objects(given) if kind == "O" else Stamps.without_zone(given.astype("M8[us]"))
    except (TypeError, ValueError):
        raise ValueError("`times` must be numbers or dates.") from None
