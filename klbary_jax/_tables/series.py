"""A column of a time series as numbers. Unlike a volatility, one may be in the thousands."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import by_distinct, decimal_mark, is_missing, is_number, number, texts_of
from .dates import is_date
from .labels import tidy

_SHORTENED = re.compile(r"(.*\d) ?([kKMBT]|[mb]n) *")
_FLAGGED = re.compile(
    r"(.*\d|:)(?: (?!bn)[bcdefnprsuz]{1,3}| ?\([a-z]\)| ?\[[a-z]\]| ?\*+) *"
)  # provisional, and so on
_SIZES = {"k": 1e3, "m": 1e6, "mn": 1e6, "b": 1e9, "bn": 1e9, "t": 1e12}


def _without_flag(cell: Any) -> Any:
    flagged = _FLAGGED.fullmatch(cell) if isinstance(cell, str) else None
    return flagged[1] if flagged else cell


def holds_numbers(column: pd.Series) -> bool:
    """Whether some cell is a number, or a mistyped one. A code such as G7 is none, nor is a date."""
    for cell in column.unique():
        text = tidy(_without_flag(cell))
        letters = sum(map(str.isalpha, text.removesuffix("n")))
        if re.match(r"[\W_]*\d", text) and letters <= 1 and (is_number(text) or not is_date(text)):
            return True
    return False


def _plain_number(cell: Any) -> float:
    """A cell that needs no study, as in most files: a number as Python writes it, or a mark for a missing one."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        if is_missing(tidy(cell)):
            return np.nan
        raise ValueError(cell) from None


def read_values(column: pd.Series, decimal: str | None, notes: list[str]) -> np.ndarray:
    """A column's numbers, with NaN where one is missing. The decimal mark is worked out if it is `None`."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    if decimal != ",":
        with contextlib.suppress(ValueError):
            codes, converted = by_distinct(column, _plain_number)
            return np.array(converted, float)[codes]
    texts = texts_of(column)
    mark = decimal or decimal_mark(texts)
    if mark is None:
        doubtful = next(text for text in texts if "," in text)
        raise ValueError(
            f"In column {column.name!r}, the comma of {doubtful!r} could mark decimals or thousands. "
            "Pass `decimal=` to read_series."
        )
    other = "." if mark == "," else ","

    def convert(cell: Any) -> float:
        cell = _without_flag(cell)
        if not isinstance(cell, str) or not re.search(r"\d", cell):
            return number(cell)
        if re.search(rf"\{other}(?!\d{{3}}(\D|$))", cell):
            raise ValueError
        text = re.sub(r"[$\u20ac\u00a3\u00a5]", "", cell).replace(other, "")
        short = _SHORTENED.fullmatch(text)
        return number(text) if short is None else number(short[1]) * _SIZES[short[2].lower()]

    if any("%" in text for text in texts):
        notes.append(f"Kept {column.name!r} in percent.")
    if any(map(_SHORTENED.fullmatch, texts)):
        notes.append(f"Read K, M, B and T in {column.name!r} as thousands, millions, billions and trillions.")
    flagged = [text for text in texts if _FLAGGED.fullmatch(text)]
    if flagged:
        notes.append(f"Left out the flags in {column.name!r}, as in {flagged[0]!r}.")
    codes, converted = by_distinct(column, convert)
    return np.array(converted, float)[codes]
