"""A column of a time series as numbers. Unlike a volatility, one may be in the thousands."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import by_distinct, decimal_mark, number, texts_of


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
        return number(re.sub(r"[$\u20ac\u00a3\u00a5]", "", cell).replace(other, ""))

    if any("%" in text for text in texts):
        notes.append(f"Kept {column.name!r} in percent.")
    codes, converted = by_distinct(column, convert)
    return np.array(converted, float)[codes]
