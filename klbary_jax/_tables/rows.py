"""The rows of a table that hold its data, and dates that are spread over several columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import is_missing, labels, number
from .dates import is_date
from .labels import DATE_NAMES, YEAR_NAMES, find_label, tidy


def _is_number(cell: Any) -> bool:
    try:
        return not np.isnan(number(cell))
    except (ValueError, TypeError):
        return False


def _form(stamp: Any) -> str:
    return "long" if len(stamp) > 7 else "month" if len(stamp) > 4 else "year"


def _end_of_first(table: pd.DataFrame, column: str, stamps: pd.Categorical, undated: np.ndarray) -> int:
    """The row at which another table starts. A header that only comes again, as on a new page, starts none."""
    dated, others = np.flatnonzero(~undated), table.drop(columns=column)
    names = [tidy(name) for name in others.columns]
    for before, after in zip(dated[:-1][np.diff(dated) > 1], dated[1:][np.diff(dated) > 1], strict=True):
        rows = [[tidy(cell) for cell in row] for row in others.iloc[before + 1 : after].to_numpy(object)]
        words = [row for row in rows if not any(map(_is_number, row)) and not all(map(is_missing, row))]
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
    stamps = labels(table[column])
    undated = np.array(
        stamps.isin([text for text in stamps.categories if is_missing(text) or not re.search(r"\d", text)])
    )
    # Words with a year among them are a remark. Beside numbers they may be a mistyped date, which is reported later.
    worded = [text for text in stamps.categories if re.search(r"[^\W\d]{3}", text) and not is_date(text)]
    for row in np.flatnonzero(stamps.isin(worded) & ~undated):
        undated[row] = not any(map(_is_number, table.iloc[row].drop(column)))
    if undated.all():
        raise ValueError("The table has no rows with a date.")
    if (end := _end_of_first(table, column, stamps, undated)) < len(table):
        notes.append(f"Read the first table, and left out the others from row {table.index[end]} on.")
    if undated[:end].any():
        notes.append(f"Dropped {undated[:end].sum():,} rows with no date.")
    return table.iloc[:end][~undated[:end]]


def with_joined_dates(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """With one column `date` in place of a year and its quarter, or its month and day, if it has no other dates."""
    names = {tidy(name): name for name in table.columns}
    if find_label(names, DATE_NAMES) or (year := find_label(names, YEAR_NAMES)) is None:
        return table
    month, day, quarter = (find_label(names, each) for each in (("month", "mon", "mo"), ("day",), ("quarter", "qtr")))
    parts = [year, *([month, *[day] * bool(day)] if month else [quarter] * bool(quarter))]

    def joined(year: str, part: str = "", day: str = "") -> str:
        if not (part and year.isdigit()):
            return year
        part = part.removeprefix("m") if month and part[1:].isdigit() else part
        if not month:
            return f"{year} q{part.strip('q')}"
        return f"{year}-{part:0>2}" + f"-{day:0>2}" * bool(day) if part.isdigit() else f"{day} {part} {year}".strip()

    columns = [names[part or ""] for part in parts]
    dates = [joined(*cells) for cells in zip(*(labels(table[name]) for name in columns), strict=True)]
    notes.append(f"Took the dates from {columns}.")
    return table.drop(columns=columns).assign(date=dates)[["date", *table.columns.drop(columns)]]
