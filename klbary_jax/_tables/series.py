"""A column of a time series as numbers. Unlike a volatility, one may be in the thousands."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import by_distinct, decimal_mark, number, texts_of

_SHORTENED = re.compile(r"(.*\d) ?([kKMBT]|[mb]n) *")
_SIZES = {"k": 1e3, "m": 1e6, "mn": 1e6, "b": 1e9, "bn": 1e9, "t": 1e12}


def read_values(column: pd.Series, decimal: str | None, notes: list[str]) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    texts = texts_of(column)
    if (mark := decimal or decimal_mark(texts)) is None:
        doubtful = next(text for text in texts if "," in text)
        raise ValueError(
            f"In column {column.name!r}, the comma of {doubtful!r} could mark decimals or thousands. "
            "Pass `decimal=` to read_series."
        )
    other = "." if mark == "," else ","

    def convert(cell: Any) -> float:
        if not isinstance(cell, str) or not re.search(r"\d", cell):
            return number(cell)
        if re.search(rf"\{other}(?!\d{{3}}(\D|$))", cell):
            raise ValueError
        text = re.sub(r"[$\u20ac\u00a3\u00a5]", "", cell).replace(other, "")
        return (
            number(text)
            if (short := _SHORTENED.fullmatch(text)) is None
            else number(short[1]) * _SIZES[short[2].lower()]
        )

    if any("%" in text for text in texts):
        notes.append(f"Kept {column.name!r} in percent.")
    if any(map(_SHORTENED.fullmatch, texts)):
        notes.append(f"Read K, M, B and T in {column.name!r} as thousands, millions, billions and trillions.")
    codes, converted = by_distinct(column, convert)
    return np.array(converted, float)[codes]
