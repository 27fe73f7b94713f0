"""Reading numbers, dates and maturities as people and spreadsheets spell them."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .files import tidy

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "-", "--", "\u2013", "\u2014", ".", "?", "\\n", "n/a n/a"]
)
_DAYS = {"d": 1.0, "w": 7.0, "m": 365 / 12, "y": 365.0}
TENOR = r"\d+ ?[wmy]"


def is_missing(text: str) -> bool:
    return text in _MISSING


def by_distinct(column: pd.Series, convert: Callable[[Any], Any]) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, and each distinct cell converted once. A cell that fails is named with its line."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    converted = []
    for code, cell in enumerate(distinct):
        try:
            converted.append(convert(cell))
        except (ValueError, OverflowError):
            line = column.index[int(np.argmax(codes == code))]
            raise ValueError(
                f"Row {line} has {str(cell)!r:.60} in column {column.name!r}, which cannot be read. "
                "Mend or empty the cell."
            ) from None
    return codes, converted


def number(cell: Any) -> float:
    """A percent sign is left to the caller, who judges the units of the whole column."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        text = tidy(cell)
    if is_missing(text):
        return np.nan
    text = re.sub(r"[ %'\u2019]", "", text)
    text = re.sub(r"^\((.*)\)$|^([^-].*)-$", lambda match: f"-{match[1] or match[2]}", text)
    if "," in text and "." in text:
        text = text.replace("," if text.index(",") < text.index(".") else ".", "")
    return float(text.replace(",", "."))


def numbers(column: pd.Series, convert: Callable[[Any], float] = number) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        codes, converted = by_distinct(column, convert)
        values = np.array(converted, float)[codes]
    return np.where(np.isfinite(values) & (np.abs(values + 99.99) > 1e-3), values, np.nan)


def labels(column: pd.Series) -> pd.Categorical:
    codes, converted = by_distinct(column, lambda cell: re.sub(r"^(\d+)\.0+$", r"\1", tidy(cell)))
    return pd.Categorical(converted)[codes]


def maturity(cell: Any) -> float:
    """Days, from a number of them or a tenor such as 2M."""
    match = re.fullmatch(r"([\d.]+) ?(d|w|m|y)[a-z]*", tidy(cell))
    return float(match[1]) * _DAYS[match[2]] if match else number(cell)


_NUMERIC = re.compile(r"(\d{1,2})([/.\- ]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?:[ t,].*)?")


def _day_first(texts: list[str], notes: list[str]) -> bool:
    matches = [match for text in texts if (match := _NUMERIC.fullmatch(text))]
    if not matches:
        return False
    days, months = (any(int(match[group]) > 12 for match in matches) for group in (1, 3))
    if days and months:
        raise ValueError("Some dates have the day first and others the month. Write them all one way.")
    if not (days or months) and matches[0][2] != ".":
        raise ValueError(f"A date such as {matches[0][0]!r} could have the day or the month first. Pass `dayfirst=`.")
    notes.append(f"Read dates with the {'month' if months else 'day'} first (`dayfirst=`).")
    return not months


def dates(column: pd.Series, dayfirst: bool | None, notes: list[str]) -> np.ndarray:
    if dayfirst is None:
        dayfirst = _day_first([tidy(cell) for cell in column.unique()], notes)

    def convert(cell: Any) -> datetime.date | None:
        text = tidy(cell)
        if is_missing(text):
            return None
        if match := _NUMERIC.fullmatch(text):
            day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
            return datetime.datetime.strptime(
                f"{match[4]} {month} {day}", "%Y %m %d" if len(match[4]) == 4 else "%y %m %d"
            ).date()
        if re.fullmatch(r"\d{5}([.,]\d*)?", text):
            return datetime.date(1899, 12, 30) + datetime.timedelta(int(text[:5]))
        text = re.sub(r"^(\d{8})\.0*$", r"\1", text)
        if len(re.findall(r"\d", text)) < 3 or re.fullmatch(r"\d{1,7}|\d+[./-]\d+|[a-z]+\W*\d+", text):
            raise ValueError
        return pd.Timestamp(text.upper()).date()

    codes, converted = by_distinct(column, convert)
    return np.array(converted, "datetime64[D]")[codes]
