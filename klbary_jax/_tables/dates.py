"""Reading dates as people and spreadsheets spell them."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .cells import by_distinct, is_missing
from .labels import tidy

_NUMERIC = re.compile(r"(\d{1,2})([/.\- ]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?:(?: |t|, ?)(.*))?")
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MONTHS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}(?:[/.\-]|[ :\-]?m)(?P<month>\d\d?)",
        rf"{_YEAR}(?P<month>0[1-9]|1[0-2])",
        rf"(?P<month>\d\d?)[/.\-]{_YEAR}",
        rf"{_YEAR}[ :\-]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[ \-]?{_YEAR}",
        rf"(?P<name>[a-z]{{3,9}})\W*{_YEAR}",
        rf"{_YEAR}\W*(?P<name>[a-z]{{3,9}})",
    )
]
_YEARS_AHEAD = 20  # a year of two digits that would lie further ahead is of the last century


def _day_first(texts: list[str], notes: list[str], remedy: str) -> bool:
    matches = [match for text in texts if (match := _NUMERIC.fullmatch(text))]
    if not matches:
        return False
    days, months = (any(int(match[group]) > 12 for match in matches) for group in (1, 3))
    if days and months:
        raise ValueError("Some dates have the day first and others the month. Write them all one way.")
    if not (days or months) and matches[0][2] != ".":
        raise ValueError(f"A date such as {matches[0][0]!r} could have the day or the month first. {remedy}")
    notes.append(f"Read dates with the {'month' if months else 'day'} first (`dayfirst=`).")
    return not months


def _month(text: str) -> datetime.datetime | None:
    """The first day of a month or a quarter."""
    if (match := next(filter(None, (pattern.fullmatch(text) for pattern in _MONTHS)), None)) is None:
        return None
    parts = match.groupdict()
    if "name" in parts:
        return pd.Timestamp(f"1 {parts['name']} {parts['year']}")
    return datetime.datetime(int(parts["year"]), int(parts.get("month") or 3 * int(parts["quarter"]) - 2), 1)


def _moment(cell: Any, dayfirst: bool) -> datetime.datetime | None:
    """In the cell's own time zone."""
    if is_missing(text := re.sub(r"^(\d{6}|\d{8})[.,]0*$", r"\1", tidy(cell))):
        return None
    if (month := _month(text)) is not None:
        return month
    if re.fullmatch(r"\d{5}([.,]\d*)?", text):
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(
            seconds=int(86400 * float(text.replace(",", ".")) + 0.5)
        )
    if match := _NUMERIC.fullmatch(text):
        day, month = (int(match[1]), int(match[3])) if dayfirst else (int(match[3]), int(match[1]))
        year = int(match[4]) + (0 if len(match[4]) == 4 else 2000 if int(match[4]) < 69 else 1900)
        moment = datetime.datetime(year, month, day)
        if match[5] and re.match(r"\d\d?:\d\d", match[5]):
            moment = pd.Timestamp(f"{moment:%Y-%m-%d} {re.sub(r' (?![ap]m)[a-z]+$', '', match[5]).upper()}")
    elif len(re.findall(r"\d", text)) < 3 or re.fullmatch(r"\d{1,7}|\d+[./-]\d+|[a-z]+\W*\d+", text):
        raise ValueError
    else:
        moment = pd.Timestamp(text.upper())
    if not re.search(r"\d{4}", text) and moment.year > datetime.date.today().year + _YEARS_AHEAD:
        return moment.replace(year=moment.year - 100)
    return moment


def is_date(cell: Any) -> bool:
    """Whether it could be nothing else, as a five-digit number could."""
    if re.fullmatch(r"\d{1,5}([.,]\d*)?", tidy(cell)):
        return bool(re.fullmatch(rf"{_YEAR}\.(0[1-9]|1[0-2]?)", tidy(cell)))
    for dayfirst in (False, True):
        try:
            return _moment(cell, dayfirst) is not None
        except (ValueError, OverflowError):
            continue
    return False


def are_years(cells: Any) -> bool:
    texts = [text for text in map(tidy, cells) if not is_missing(text)]
    return bool(texts) and all(re.fullmatch(rf"{_YEAR}(\.0*)?", text) for text in texts)


def _respelled(texts: list[str], notes: list[str]) -> Callable[[Any], Any]:
    """For spellings that only the whole column explains: a bare year, and 2001.1 for October or a first quarter."""
    if are_years(texts):
        return lambda cell: cell if is_missing(tidy(cell)) else f"{tidy(cell)[:4]}-01"
    dotted = [match for text in texts if (match := re.fullmatch(rf"{_YEAR}[.,](\d\d?)", text))]
    parts = {match[2] for match in dotted}
    if parts == set("1234") and len({match[1] for match in dotted}) > 1:
        notes.append(f"Read dates such as {dotted[0][0]} as quarters.")
        return lambda cell: re.sub(r"[.,]", "q", tidy(cell))
    # A spreadsheet takes 2001.10 for a number, and drops its zero.
    shortened = "1" in parts and len(parts) > 1 and not parts & {"10", *"23456789"}
    if shortened:
        notes.append("Read dates that end in .1 as October.")
    respell = lambda match: f"{match[1]}-{match[2]}" + "0" * (shortened and match[2] == "1")
    return (lambda cell: re.sub(r"^(\d{4})[.,](\d\d?)$", respell, tidy(cell))) if dotted else lambda cell: cell


def read_moments(
    column: pd.Series, dayfirst: bool | None, notes: list[str], remedy: str = "Pass `dayfirst=`."
) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, and each distinct cell as a datetime or `None`."""
    texts = [tidy(cell) for cell in column.unique()]
    dayfirst, respelled = _day_first(texts, notes, remedy) if dayfirst is None else dayfirst, _respelled(texts, notes)
    return by_distinct(column, lambda cell: _moment(respelled(cell), dayfirst))


def read_dates(column: pd.Series, dayfirst: bool | None, notes: list[str]) -> np.ndarray:
    codes, moments = read_moments(column, dayfirst, notes)
    return np.array([moment and moment.date() for moment in moments], "datetime64[D]")[codes]
