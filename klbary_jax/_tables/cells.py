"""Reading numbers, labels and maturities as people and spreadsheets spell them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .labels import tidy

_MISSING = frozenset(
    ["", "n/a n/a", *"na n/a n.a. n.a nan nat nd n.d. <na> null none - -- --- \u2013 \u2014 ? \\n".split()]
    # Statistical offices have their own marks for a value that is absent or withheld. `tidy` turns … into three dots.
    + ". .. ... .... : x (x) [x] (na) (d) *** ****".split()
)
_DAYS = {"d": 1.0, "w": 7.0, "m": 365 / 12, "y": 365.0}
_WHOLE = re.compile(r"(\d+)\.0+")
_GROUPED = r"\D*[1-9]\d{0,2}(MARK\d{3})+\D*"


def is_missing(text: str) -> bool:
    return text in _MISSING


def cell_at(column: pd.Series, position: int) -> str:
    """The start of a message about one cell. The index of a table that was turned on its side counts columns."""
    cell = f"{str(column.iloc[position])!r:.60}"
    if column.index.name == "column":
        return f"Column {column.index[position]} has {cell} in the row of {column.name!r}"
    return f"Row {column.index[position]} has {cell} in column {column.name!r}"


def by_distinct(column: pd.Series, convert: Callable[[Any], Any]) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, and each distinct cell converted once. A cell that fails is named with its line."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    converted = []
    for code, cell in enumerate(distinct.tolist()):
        try:
            converted.append(convert(cell))
        except (ValueError, OverflowError):
            place = cell_at(column, int(np.argmax(codes == code)))
            raise ValueError(f"{place}, which cannot be read. Mend or empty the cell.") from None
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


def is_number(cell: Any) -> bool:
    """Whether a cell holds a number, and not a mark for a missing one."""
    try:
        return not np.isnan(number(cell))
    except (ValueError, TypeError):
        return False


def texts_of(column: pd.Series) -> list[str]:
    return [cell for cell in column.unique() if isinstance(cell, str) and re.search(r"\d", cell)]


def decimal_mark(texts: list[str]) -> str | None:
    """That of a column's cells, or `None` if its commas could mark either decimals or thousands."""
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
    return None


def numbers(column: pd.Series, convert: Callable[[Any], float] = number) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        # Quotes are small numbers, so a comma in doubt marks decimals, unless some lie in the hundreds.
        texts = texts_of(column)
        mark = decimal_mark(texts) or ("." if any(re.fullmatch(r"\D*\d{3}\D*", text) for text in texts) else ",")
        ungrouped = lambda cell: re.sub(r",(?=\d{3}(\D|$))", "", cell) if isinstance(cell, str) else cell
        codes, converted = by_distinct(column, convert if mark == "," else lambda cell: convert(ungrouped(cell)))
        values = np.array(converted, float)[codes]
    return np.where(np.isfinite(values) & (np.abs(values + 99.99) > 1e-3), values, np.nan)


def _label(cell: Any) -> str:
    """A tidy cell, with a whole number written as one."""
    text = tidy(cell)
    whole = _WHOLE.fullmatch(text)
    return text if whole is None else whole[1]


def labels(column: pd.Series) -> pd.Categorical:
    codes, converted = by_distinct(column, _label)
    return pd.Categorical(converted)[codes]


def maturity(cell: Any) -> float:
    """Days, from a number of them or a tenor such as 2M."""
    match = re.fullmatch(r"([\d.]+) ?(d|w|m|y)[a-z]*", tidy(cell))
    return float(match[1]) * _DAYS[match[2]] if match else number(cell)
