"""Reading numbers, labels and maturities as people and spreadsheets spell them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .labels import tidy

_MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "nat",
        "nd",
        "<na>",
        "null",
        "none",
        "-",
        "--",
        "\u2013",
        "\u2014",
        ".",
        "?",
        "\\n",
        "n/a n/a",
    ]
)
_DAYS = {"d": 1.0, "w": 7.0, "m": 365 / 12, "y": 365.0}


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
