"""A problem's calendar, which turns dates into times as they come in, and times into dates as they go out."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import pandas
from .dates import EPOCH, Date, as_date, is_date, show_moment
from .day_counts import DAY_LENGTH, HOUR_LENGTH, MICROSECOND, AllTime, DayCount, as_microseconds, time_of_day
from .numbers import number_as_date
from .spacings import MonthlyRows, NoRows, Spacing
from .zones import as_zone, to_utc, to_wall_time

if TYPE_CHECKING:
    import pandas as pd

DURATIONS = "durations"  # the spelling of a history whose index holds the time since some event

_ROUNDING = 4e-7  # relative to a time: a few roundings in float32
_CLOCK_CHANGE = HOUR_LENGTH  # by which summer time moves a row that is stamped in another zone


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """Time in years from a start, by the calendar of a history or of a bare date.

    Attributes:
        wall_start: The start on the clocks of `zone`, in microseconds from 1970.
        origin: The start's position, in the ticks of `day_count`.
        day_count: How much of a year lies between two moments.
        spacing: Where the history's rows fall.
        zone: The time zone's name. A date without a zone is read on its clocks.
        row_time: The rows' time of day in microseconds, if there is at most one row in a day. A bare day means that
            time, and a day when the clocks change is as long as any other.
        spelling: How the history wrote its dates, if as numbers or durations.
        stated: Each date that the user has stated, with its time, so that it is given back as it came.
    """

    wall_start: int
    origin: float
    day_count: DayCount
    spacing: Spacing
    zone: str | None = None
    row_time: int | None = None
    spelling: str | None = None
    stated: tuple[tuple[float, Date], ...] = ()

    @staticmethod
    def starting(start: Any) -> "TimeAxis":
        """The calendar of a bare start, on which all time counts."""
        if isinstance(start, TimeAxis):
            return start
        date = _start_date(start, None)
        spelling = DURATIONS if date.is_duration else None
        return TimeAxis(0, 0.0, AllTime(), NoRows.after(date), date.zone, spelling=spelling).moved_to(date)

    def moved_to(self, start: Any) -> "TimeAxis":
        """The same calendar, with time 0 at another date."""
        date = _start_date(start, self.spelling)
        spacing = NoRows.after(date) if isinstance(self.spacing, NoRows) else self.spacing
        if spacing != self.spacing:
            return dataclasses.replace(self, spacing=spacing).moved_to(date)
        (wall_start,), (origin,) = self._placed([date], dates_periods=False)
        return dataclasses.replace(self, wall_start=int(as_microseconds(wall_start)), origin=float(origin), stated=())

    @property
    def start(self) -> np.datetime64 | np.timedelta64:
        """The date of time 0: a day, if it is a midnight."""
        start = self.dates([0.0])[0]
        return start if self.has_durations or self.wall_start % DAY_LENGTH else start.astype("M8[D]")

    @property
    def has_durations(self) -> bool:
        return self.spelling == DURATIONS

    @property
    def _counts_in_utc(self) -> bool:
        """Whether positions are of true instants. Otherwise they are of what the local clocks show."""
        return self.zone is not None and self.row_time is None and isinstance(self.day_count, AllTime)

    # From dates to times.

    def date_of(self, value: Any, name: str) -> Date | None:
        """The date that a user's value stands for, or None if it is a time already."""
        return as_date(value, name) if is_date(value) else number_as_date(value, self.spelling, name)

    def first_moment(self, date: Date) -> np.datetime64:
        """When a date begins on the calendar's clocks. The name of a year or a quarter may be a fiscal one's."""
        if isinstance(self.spacing, MonthlyRows):
            return self.spacing.fiscal(date).first
        return date.first

    def _wall_time(self, date: Date) -> np.datetime64:
        """What the calendar's own clocks show at a date."""
        if date.end is not None:
            return self.spacing.row_within(date)
        if date.is_duration and not self.has_durations:
            return date.first + self.wall_start * MICROSECOND
        if date.instant is None or self.zone is None:
            return date.first
        converted = to_wall_time(date.instant, self.zone)
        is_a_day_elsewhere = time_of_day(date.first) == 0 and not self._is_near_a_row(converted)
        return date.first if self.row_time is not None and is_a_day_elsewhere else converted

    def _from_nearest_row(self, wall_times: Any) -> np.ndarray:
        """The microseconds from the nearest moment that has the rows' time of day."""
        return (as_microseconds(wall_times) - (self.row_time or 0) + DAY_LENGTH // 2) % DAY_LENGTH - DAY_LENGTH // 2

    def _is_near_a_row(self, wall_times: Any) -> np.ndarray:
        return np.abs(self._from_nearest_row(wall_times)) <= _CLOCK_CHANGE

    def _with_time_of_day(self, wall_times: np.ndarray) -> np.ndarray:
        """A bare day stands for that day's row, or for its close in a market that is shut at midnight."""
        is_midnight = time_of_day(wall_times) == 0
        if self.row_time is None:
            is_shut = self.day_count.ticks(wall_times) == self.day_count.ticks(wall_times - MICROSECOND)
            return wall_times + (is_midnight & is_shut) * (DAY_LENGTH - 1) * MICROSECOND
        nearest = wall_times - self._from_nearest_row(wall_times) * MICROSECOND
        rows = np.where(self._is_near_a_row(wall_times), nearest, wall_times)
        rows = np.where(is_midnight, wall_times + self.row_time * MICROSECOND, rows)
        # Moments that come more often than the rows are meant as they are.
        return rows if np.unique(rows).size == np.unique(wall_times).size else wall_times

    def _rows_dated_by(self, dates: Sequence[Date]) -> np.ndarray | None:
        if not isinstance(self.spacing, MonthlyRows) or any(date.is_duration for date in dates):
            return None
        return self.spacing.rows_dated_by(np.array([self._wall_time(date) for date in dates], "M8[us]"))

    def _placed(self, dates: Sequence[Date], dates_periods: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each date on the calendar's clocks, and its position in ticks."""
        wall_times = self._rows_dated_by(dates) if dates_periods else None
        if wall_times is None:
            wall_times = self._with_time_of_day(np.array([self._wall_time(date) for date in dates], "M8[us]"))
        if not self._counts_in_utc:
            return wall_times, self.day_count.ticks(wall_times)
        instants = [self._instant(date, wall_time) for date, wall_time in zip(dates, wall_times, strict=True)]
        return wall_times, self.day_count.ticks(np.array(instants, "M8[us]"))

    def _instant(self, date: Date, wall_time: np.datetime64) -> np.datetime64:
        assert self.zone is not None
        if date.is_duration:
            return date.first + round(self.origin) * MICROSECOND
        return to_utc(wall_time, self.zone) if date.instant is None else date.instant

    def dates_periods(self, dates: Sequence[Date]) -> bool:
        """Whether these dates, as one column, are customary dates of the history's periods."""
        return bool(dates) and self._rows_dated_by(dates) is not None

    @functools.cached_property
    def stated_times(self) -> dict[Date, float]:
        return {date: time for time, date in self.stated}

    def time(self, date: Date) -> float:
        """The time of one date. It is that very day, unless it has been stated in a column that dates periods."""
        known = self.stated_times.get(date)
        return float(self.times([date])[0]) if known is None else known

    def times(self, dates: Sequence[Date], dates_periods: bool = False) -> np.ndarray:
        """The time of each date; or, with `dates_periods`, of the row for the period that each one dates."""
        return (self._placed(dates, dates_periods)[1] - self.origin) / self.day_count.ticks_in_year

    def stating(self, dates: Sequence[Date], times: Sequence[float] | np.ndarray) -> "TimeAxis":
        """The same calendar, which will give these times back as these dates."""
        fresh = dict(zip(dates, map(float, times), strict=True))
        kept = [(time, date) for time, date in self.stated if date not in fresh]
        return dataclasses.replace(self, stated=(*kept, *((time, date) for date, time in fresh.items())))

    # From times to dates.

    def _stated_dates(self, times: np.ndarray) -> list[Date | None]:
        """For each time, the date that was last stated for it, if any."""
        if not self.stated:
            return [None] * len(times)
        known, dates = zip(*reversed(self.stated), strict=True)
        known = np.array(known)
        nearest = [np.argmin(np.abs(known - time)) for time in times]
        is_stated = np.abs(known[nearest] - times) <= _ROUNDING * np.abs(times)
        return [dates[index] if matches else None for index, matches in zip(nearest, is_stated, strict=True)]

    def _counted_moments(self, times: np.ndarray) -> np.ndarray:
        """The roundest moment within the rounding of each time, in UTC if the calendar counts in that."""
        count = self.day_count
        ticks = self.origin + times * count.ticks_in_year
        slack = _ROUNDING * np.abs(times) * count.ticks_in_year
        earliest = as_microseconds(count.moments(ticks - slack))
        start = round(self.origin) if self._counts_in_utc else self.wall_start
        moments = count.moments(ticks)
        for step, phase in ((HOUR_LENGTH // 4, 0), (DAY_LENGTH, 0), (DAY_LENGTH, start)):
            rounded = count.ticks(EPOCH + (earliest + (phase - earliest) % step) * MICROSECOND)
            moments = np.where(rounded <= ticks + slack, count.moments(rounded), moments)
        return moments

    def _wall_times(self, times: np.ndarray) -> np.ndarray:
        moments = self._counted_moments(times)
        if self.zone is not None and self._counts_in_utc:
            moments = np.array([to_wall_time(moment, self.zone) for moment in moments], "M8[us]")
        moments[times == 0] = EPOCH + self.wall_start * MICROSECOND
        for index, date in enumerate(self._stated_dates(times)):
            if date is not None and date.end is None and not date.is_duration:
                moments[index] = self._wall_time(date)
        return moments

    def dates(self, times: Any) -> np.ndarray:
        """The date of each time to the second, on the calendar's clocks. After a history of durations, a duration."""
        times = np.asarray(times, float)
        dates = _to_the_second(self._wall_times(times.ravel())).reshape(times.shape)
        return dates - EPOCH.astype("M8[s]") if self.has_durations else dates

    def index(self, times: Any) -> "pd.Index":
        """The times as a pandas index: of the user's own periods, years or zoned moments, if they stated them so."""
        pd = pandas()
        times = np.asarray(times, float)
        stated = self._stated_dates(times)
        if all(stated):
            given = [date.given for date in stated if date is not None]
            forms = set(map(type, given))
            if len(forms) == 1 and forms.isdisjoint({str, type(None)}):
                return pd.Index(given)
        if self.zone is None or all(date is not None and date.zone is None for date in stated):
            return pd.Index(self.dates(times))
        if self._counts_in_utc:
            instants = _to_the_second(self._counted_moments(times))
        else:
            instants = np.array([to_utc(moment, self.zone) for moment in self.dates(times)], "M8[s]")
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(as_zone(self.zone))

    def label(self, time: float) -> str:
        """A time as text, for reports and messages."""
        (stated,) = self._stated_dates(np.array([time], float))
        if stated is not None:
            return str(stated)
        (date,) = self.dates([time])
        return str(date.item()) if self.has_durations else show_moment(date)


def _start_date(start: Any, spelling: str | None) -> Date:
    is_number = isinstance(start, int | float | np.number) and not is_date(start)
    spelled = number_as_date(start, spelling, "start") if is_number else None
    return spelled or as_date(start, "start")


def _to_the_second(moments: np.ndarray) -> np.ndarray:
    """The nearest second within the same day, so that a period's last instant stays in that period."""
    last_second = moments.astype("M8[D]") + np.timedelta64(86_399, "s")
    return np.minimum((moments + np.timedelta64(500, "ms")).astype("M8[s]"), last_second)
