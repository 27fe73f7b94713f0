"""Numbers that spell dates: 2027, 2027.25, 2027.04, 202704 or 20270401.

With dates, time is in years, and no problem lasts for 1,500 of them. So such a number cannot be mistaken for a time.
"""

from typing import Any, Literal

import numpy as np

from .dates import DAY, MONTH, Date, named_period

Spelling = Literal["YYYY", "YYYY.MM", "twelfths of years", "decimal years", "YYYYMM", "YYYYMMDD"]

_FIRST_YEAR = 1500
_LAST_YEAR = 2200
_DIGITS_AFTER_YEAR: dict[Spelling, int] = {"YYYY": 0, "YYYYMM": 2, "YYYYMMDD": 4}
_PRINTED_ROUNDING = 0.07  # of a month: a decimal year may be written with only two decimals


def _are_twelfths(numbers: np.ndarray) -> bool:
    """Whether they count months or quarters in decimals, as R does."""
    return bool(np.all(np.abs(12 * numbers - np.round(12 * numbers)) < _PRINTED_ROUNDING))


def spellings_of(numbers: np.ndarray) -> list[Spelling]:
    """The spellings of dates that have numbers of this size, the likeliest first."""
    for spelling, digits in _DIGITS_AFTER_YEAR.items():
        years = numbers / 10**digits
        if np.all((years >= _FIRST_YEAR) & (years < _LAST_YEAR)):
            if not np.any(numbers % 1):
                return [spelling]
            if spelling == "YYYY":
                return ["YYYY.MM", "twelfths of years" if _are_twelfths(numbers) else "decimal years"]
    return []


def _first_days(years: np.ndarray, months: np.ndarray) -> np.ndarray:
    return (12 * (years - 1970) + months - 1).astype(np.int64).astype("M8[M]")


def _from_months(months: np.ndarray) -> np.ndarray:
    """The moments that lie so many months after 1970 began."""
    whole = np.floor(months).astype(np.int64).astype("M8[M]")
    first = whole.astype("M8[us]")
    return first + (months % 1) * ((whole + MONTH).astype("M8[us]") - first)


def spelled_moments(numbers: np.ndarray, spelling: Spelling) -> np.ndarray:
    """The first moment of each date, or NaT where a number is no date in this spelling."""
    if spelling == "decimal years":
        return _from_months(12 * (numbers - 1970))
    if spelling in ("YYYY", "twelfths of years"):
        return _from_months(np.round(12 * (numbers - 1970)))
    if spelling == "YYYY.MM":
        return spelled_moments(np.round(100 * numbers, 1), "YYYYMM")
    if spelling == "YYYYMM":
        return spelled_moments(np.where(numbers % 1, 0, 100 * numbers + 1), "YYYYMMDD")
    months = numbers // 100 % 100
    first_days = _first_days(numbers // 10_000, months)
    days = first_days + (numbers % 100 - 1).astype(np.int64) * DAY
    is_valid = (months >= 1) & (months <= 12) & (days.astype("M8[M]") == first_days)
    return np.where(is_valid, days, np.datetime64("NaT", "D")).astype("M8[us]")


def _spelling_of(number: np.ndarray, history_spelling: str | None) -> Spelling | None:
    """A number near a year is read as the history's own were, since 2027.1 and 2027.0 can be read in two ways."""
    spellings = spellings_of(number)
    if not spellings or spellings[0] in ("YYYYMM", "YYYYMMDD"):
        return spellings[0] if spellings else None
    if history_spelling == "decimal years":
        return "decimal years"
    if history_spelling == "twelfths of years" and spellings == ["YYYY"]:
        return "twelfths of years"
    return spellings[0] if history_spelling == "YYYY.MM" else spellings[-1]


def number_as_date(number: Any, history_spelling: str | None, name: str) -> Date | None:
    """The date that a number in the argument `name` spells, or None if it is a time."""
    numbers = np.array([float(number)])
    spelling = _spelling_of(numbers, history_spelling)
    if spelling is None:
        return None
    moment = spelled_moments(numbers, spelling)[0]
    if np.isnat(moment):
        raise ValueError(f"`{name}` has {number:.10g}, which looks like a date written in {spelling}, but is not one.")
    given = int(number) if spelling in _DIGITS_AFTER_YEAR else float(number)
    if spelling in ("decimal years", "YYYYMMDD"):
        return Date(moment, given=given)
    return named_period(moment, 12 if spelling == "YYYY" else 1, given)
