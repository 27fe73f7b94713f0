"""Where a history's rows fall, and so which moment the name of a period stands for.

A period stands for the last row within it. So "2025 Q1" is the next row of a quarterly history that ends in 2024,
however its quarters are dated, and the row of March in a monthly one.
"""

import math
from typing import NamedTuple

import numpy as np

from .dates import DAY, MONTH, Date, named_period
from .day_counts import MICROSECOND, WholeMonths, as_microseconds, last_days

MONTH_END = 4  # days: a month's first and last working days lie within so many of its ends


class NoRows(NamedTuple):
    """A start without a history. A period stands for its first day, or for its last if the start is a month's end."""

    at_month_end: bool

    @staticmethod
    def after(start: Date) -> "NoRows":
        next_days = start.first + MONTH_END * DAY
        return NoRows(start.end is None and bool(next_days.astype("M8[M]") > start.first.astype("M8[M]")))

    def row_within(self, period: Date) -> np.datetime64:
        assert period.end is not None
        return max(period.first, period.end - DAY) if self.at_month_end else period.first


class EvenRows(NamedTuple):
    """Rows that lie `step` microseconds apart, and `phase` after the multiples of that step from 1970."""

    step: int
    phase: int

    def row_within(self, period: Date) -> np.datetime64:
        assert period.end is not None
        last_moment = period.end - MICROSECOND
        row = last_moment - int(as_microseconds(last_moment) - self.phase) % self.step * MICROSECOND
        return max(row, period.first)


class MonthlyRows(NamedTuple):
    """Rows that lie whole months apart: monthly, quarterly or yearly.

    Attributes:
        dating: The rows' day of the month.
        step: The months between two complete rows.
        phase: The months from January 1970 to the first complete row after it.
        shortest_step: The months between any two rows, since a monthly series may stand beside a quarterly one. It is
            0 if some rows come more often than monthly.
        year_end: The month in which a fiscal year ends, from 1 to 12. A fiscal year is named for its end.
    """

    dating: WholeMonths
    step: int
    phase: int
    shortest_step: int
    year_end: int = 12

    def fiscal(self, date: Date) -> Date:
        """The period that the name of a year or a quarter means in the history's own years."""
        if date.months <= 1:
            return date
        return named_period(date.first.astype("M8[M]") + (self.year_end - 12) * MONTH, date.months, date.given)

    def row_within(self, period: Date) -> np.datetime64:
        period = self.fiscal(period)
        assert period.end is not None
        months = np.arange(period.first.astype("M8[M]"), period.end.astype("M8[M]") + MONTH)
        rows = self.dating.rows(months)
        is_within = (rows >= period.first) & (rows < period.end)
        is_complete = months.astype(np.int64) % self.step == self.phase
        for chosen in (is_within & is_complete, is_within):
            if chosen.any():
                return rows[chosen][-1]
        return period.first

    def rows_dated_by(self, moments: np.ndarray) -> np.ndarray | None:
        """The rows that these moments stand for, if they date periods in a customary way; or else None.

        Tables date a period by its first day, its last day, or the first day of its last month. Each of the moments
        must be such a day, or the nearest working day, and each must lie in a period of its own.
        """
        if not self.shortest_step:
            return None
        length = math.gcd(self.shortest_step, 12)
        days = moments.astype("M8[D]")
        months = moments.astype("M8[M]")
        first_months = months - (months.astype(np.int64) - self.year_end) % length * MONTH
        last_months = first_months + (length - 1) * MONTH
        row_month = (self.phase - self.year_end) % length

        customary = [first_months.astype("M8[D]")]
        # Rows in the midst of a period may close a fiscal one, and then a quarter's last day is just a day.
        if row_month == length - 1 or (row_month == 0 and self.dating.day <= MONTH_END):
            customary += [last_months.astype("M8[D]"), last_days(last_months)]
        customary += [np.busday_offset(each, 0, "modifiedfollowing") for each in customary]
        if not np.any(days == customary, axis=0).all() or np.unique(first_months).size < np.unique(days).size:
            return None
        return self.dating.rows(first_months + row_month * MONTH)


Spacing = NoRows | EvenRows | MonthlyRows
