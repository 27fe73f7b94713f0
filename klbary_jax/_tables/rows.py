"""The rows of a table that hold its data."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import is_missing, is_number, labels
from .dates import is_date
from .joining import with_carried_years
from .labels import tidy

_DIGIT = re.compile(r"\d")
_WORD = re.compile(r"[^\W\d]{3}")


def _form(stamp: Any) -> str:
    return "long" if len(stamp) > 7 else "month" if len(stamp) > 4 else "year"


def _end_of_first(table: pd.DataFrame, column: str, stamps: pd.Categorical, undated: np.ndarray) -> int:
    """The row at which another table starts. A header that only comes again, as on a new page, starts none."""
    dated = np.flatnonzero(~undated)
    others = table.drop(columns=column)
    names = [tidy(name) for name in others.columns]
    for before, after in zip(dated[:-1][np.diff(dated) > 1], dated[1:][np.diff(dated) > 1], strict=True):
        rows = [[tidy(cell) for cell in row] for row in others.iloc[before + 1 : after].to_numpy(object)]
        words = [row for row in rows if not any(map(is_number, row)) and not all(map(is_missing, row))]
        if not words:
            continue
        titled = len(words) > 1 or any(stamps[i] and row != words[-1] for i, row in enumerate(rows, before + 1))
        renamed = names not in words and all(words[-1][:2]) and not any(map(any, rows[:1])) and not stamps[before + 1]
        again = stamps.codes[after] in stamps.codes[: before + 1]
        if renamed or _form(stamps[before]) != _form(stamps[after]) or (again and (titled or names not in words)):
            return int(before) + 1
    return len(table)


def dated_rows(table: pd.DataFrame, column: str, notes: list[str]) -> pd.DataFrame:
    """The first table, less empty rows, repeated headers, metadata and footers."""
    table = with_carried_years(table, column, notes)
    stamps = labels(table[column])
    texts = stamps.categories.tolist()
    undated = np.array(stamps.isin([text for text in texts if is_missing(text) or not _DIGIT.search(text)]))
    # Words with a year among them are a remark. Beside numbers they may be a mistyped date, which is reported later.
    worded = [text for text in texts if _WORD.search(text) and not is_date(text)]
    for row in np.flatnonzero(stamps.isin(worded) & ~undated):
        undated[row] = not any(map(is_number, table.iloc[row].drop(column)))
    if undated.all():
        raise ValueError("The table has no rows with a date.")
    end = _end_of_first(table, column, stamps, undated)
    if end < len(table):
        notes.append(f"Read the first table, and left out the others from row {table.index[end]} on.")
    if undated[:end].any():
        notes.append(f"Dropped {undated[:end].sum():,} rows with no date.")
    return table.iloc[:end][~undated[:end]]
