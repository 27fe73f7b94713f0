"""Finding dates that run across the top of a table, and turning it so that they run down."""

import collections
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import is_missing, is_number
from .dates import is_date, is_year, may_be_date
from .labels import tidy
from .naming import as_names, distinguishing, joined_names, section_titles
from .periods import read_part
from .places import Place, Row, filled_in, spread, text_at
from .series import holds_numbers


def _with_parts(years: Row, parts: Row) -> list[str] | None:
    """The labels that a row of years makes with a row of quarters or months, if these are such rows."""
    joined = [
        f"{year[:4]} {tidy(part)}" if is_year(year) and read_part(tidy(part)) else ""
        for year, part in zip(spread(years, len(parts)), parts, strict=True)
    ]
    return joined if len(filled_in(joined)) > 1 else None


def dates_across(rows: Sequence[Row]) -> Place | None:
    """A row of distinct dates and no other numbers, over a row of values."""
    for row, cells in enumerate(rows[:-1]):
        joined = _with_parts(cells, rows[row + 1]) or _with_parts(rows[row + 1], cells)
        names = joined or list(cells)
        last = row + 1 if joined else row
        dated = [column for column in filled_in(names) if may_be_date(names[column])]
        numbers = [column for column in filled_in(names) if is_number(names[column])]
        if len({tidy(names[column]) for column in dated}) < 2 or not set(numbers) <= set(dated):
            continue
        below = [text_at(each, column) for each in rows[last + 1 :] for column in dated[:1] + dated[-1:]]
        has_more_dates = any(is_date(text) and not is_number(text) for text in below[:2])
        if not has_more_dates and any(map(is_number, below)):
            return Place(last, names, is_across=True)
    return None


def _row_names(table: pd.DataFrame, is_dated: np.ndarray, has_data: np.ndarray) -> list[str]:
    """A name for each row with data, from those of its labels that tell it from the others."""
    columns = {column: table.iloc[has_data, column] for column in map(int, np.flatnonzero(~is_dated))}
    columns = {column: cells for column, cells in columns.items() if any(map(tidy, cells))}
    words = [as_names(cells) for cells in columns.values() if not holds_numbers(cells)]
    # Numbers before the dates are labels too, such as deltas. Numbers after them are totals.
    first_date = np.argmax(is_dated)
    numbers = [as_names(cells) for column, cells in columns.items() if column < first_date and holds_numbers(cells)]

    sections = section_titles(table, has_data)
    one_group = np.zeros(has_data.sum(), int)
    candidates = words or numbers
    if not distinguishing(one_group, candidates)[1]:
        candidates = [sections, *candidates]
    chosen, _ = distinguishing(one_group, candidates)
    parts = [candidates[each] for each in chosen] or candidates[:1]

    names = joined_names(parts) if parts else [""]
    counts = collections.Counter(names)
    lines = table.index[has_data]
    return [
        name if name and counts[name] == 1 else f"{name} (row {line})".strip()
        for name, line in zip(names, lines, strict=True)
    ]


def _first_block(table: pd.DataFrame, is_dated: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """The rows above any header with other dates. It has the first header's labels, and dates where that has them."""
    header = [tidy(name) for name in table.columns]
    for row, cells in enumerate(table.to_numpy(object)):
        if [tidy(cell) for cell in cells[~is_dated]] != list(np.array(header)[~is_dated]):
            continue
        dates = [cell for cell in cells[is_dated] if tidy(cell)]
        if row and dates and all(map(may_be_date, dates)) and list(map(tidy, cells)) != header:
            notes.append(f"Read the first table, and left out the others from row {table.index[row]} on.")
            return table.iloc[:row]
    return table


def transposed(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """A table with dates across the top, turned so that they run down a column `date`.

    Each row that holds values becomes a column. The index counts the columns of the file.
    """
    is_dated = np.array([may_be_date(name) for name in table.columns])
    table = _first_block(table, is_dated, notes)
    dates = table.columns[is_dated].to_numpy(object)
    cells = table.loc[:, is_dated].to_numpy(object)
    is_empty = np.array([all(is_missing(tidy(cell)) for cell in row) for row in cells], bool)
    is_header_again = np.array([list(map(str, row)) == list(dates) for row in cells], bool)
    has_data = ~is_empty & ~is_header_again

    notes.append("Read the dates across the top, and each row as a series.")
    index = pd.Index(np.flatnonzero(is_dated) + 1, name="column")
    names = ["date", *_row_names(table, is_dated, has_data)]
    return pd.DataFrame(np.column_stack([dates, cells[has_data].T]), index, names, dtype=object)
