"""A column of a time series as numbers. Unlike a volatility, one may be in the thousands."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import by_distinct, number

_GROUPED = r"\D*[1-9]\d{0,2}(MARK\d{3})+\D*"


def _decimal_mark(texts: list[str], name: Any) -> str:
    grouped = lambda text, mark: re.fullmatch(_GROUPED.replace("MARK", re.escape(mark)), text)
    for text in texts:
        if "," in text and "." in text:
            return "," if text.rindex(",") > text.rindex(".") else "."
    commas, dots = ([text for text in texts if mark in text] for mark in ",.")
    if any(text.count(".") > 1 for text in dots) or not all(grouped(text, ",") for text in commas):
        return ","
    if not commas or dots or any(text.count(",") > 1 for text in commas):
        return "."
    # Beside 1,012 a plain 987 is its neighbour, and a plain 1 is 1.000.
    plain = [len(re.sub(r"\D", "", text)) for text in texts if "," not in text]
    if plain and len({digits == 3 for digits in plain}) == 1:
        return "." if plain[0] == 3 else ","
    raise ValueError(
        f"In column {name!r}, the comma of {commas[0]!r} could mark decimals or thousands. "
        "Pass `decimal=` to read_series."
    )


def read_values(column: pd.Series, decimal: str | None, notes: list[str]) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    texts = [cell for cell in column.unique() if isinstance(cell, str) and re.search(r"\d", cell)]
    mark = decimal or _decimal_mark(texts, column.name)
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
