"""Finding dates that run down a column with an unusual name or none, and the names of the columns above them."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from .cells import is_number
from .dates import is_date, is_year, may_be_date
from .labels import EXPIRY_NAMES, find_label, is_metadata, is_time_word, is_unit, tidy
from .periods import YEAR, read_part
from .places import Place, Row, filled_in, spread, text_at

_RUN = 5  # rows with values, of which most must be dated for a column to hold the dates


def _is_dated(rows: Sequence[Row], row: int, column: int) -> bool:
    """Whether a cell may be a date, or is a part of the year, such as Q2, below one."""
    if may_be_date(text_at(rows[row], column)):
        return True
    is_below_date = any(re.search(YEAR, text_at(above, column)) for above in rows[max(row - 12, 0) : row])
    return is_below_date and read_part(text_at(rows[row], column)) is not None


def _first_dated(rows: Sequence[Row], column: int) -> int | None:
    """The first row of a run that has values, and dates in `column`."""
    with_values = [row for row, cells in enumerate(rows) if filled_in(cells, but=column)]
    for count, row in enumerate(with_values[1:], 1):
        if not _is_dated(rows, row, column) or may_be_date(text_at(rows[with_values[count - 1]], column)):
            continue
        # A blank may stand for the year above it.
        run = [each for each in with_values[count : count + _RUN] if text_at(rows[each], column)]
        dated = [each for each in run if _is_dated(rows, each, column)]
        if is_date(rows[row][column]):
            return row if 2 * len(dated) >= len(run) or len(run) <= 3 else None
        if 2 * len(dated) > len(run) and row != with_values[-1]:
            return row
    return None


def _naming_rows(rows: Sequence[Row], last: int, data: Row, column: int) -> list[int]:
    """The rows down to `last` that have a name over each value in `data`.

    A blank or a title ends the search upwards, unless all that was found below it is metadata.
    """
    values = [each for each in filled_in(data, but=column) if is_number(data[each])] or filled_in(data, but=column)
    found: list[int] = []
    for row in range(last, -1, -1):
        if not filled_in(rows[row], but=column):
            if found and not is_metadata(text_at(rows[found[0]], column)):
                break
        elif all(text_at(rows[row], each) for each in values) and not text_at(rows[row], len(data)):
            found.insert(0, row)
    return found


def _told_apart(rows: Sequence[Row], row: int, column: int) -> list[Any]:
    """A row's names. If some repeat, each is joined to the name of its group in the row above."""
    names = list(rows[row])
    given = [text_at(names, each) for each in filled_in(names, but=column)]
    if row == 0 or len(set(given)) == len(given):
        return names
    groups = spread(["" if each == column else cell for each, cell in enumerate(rows[row - 1])], len(names))
    joined = [f"{group} {name}" if tidy(name) else name for group, name in zip(groups, names, strict=True)]
    return joined if len({text_at(joined, each) for each in filled_in(joined, but=column)}) == len(given) else names


def _continues_data(row: Row, column: int) -> bool:
    """Whether a row just above the data belongs to it: it is blank, or dated, or has a mistyped date and numbers."""
    has_numbers = all(is_number(row[each]) for each in filled_in(row, but=column))
    is_mistyped = has_numbers and re.match(r"\d\d", text_at(row, column)) is not None
    return not filled_in(row) or may_be_date(text_at(row, column)) or is_mistyped


def _best_names(rows: Sequence[Row], found: list[int], column: int) -> int:
    """Which of the rows that could name the columns does so.

    It is the last if that names the dates too, or leaves them blank. Otherwise it is the first that is no remark.
    """
    label = text_at(rows[found[-1]], column)
    has_only_units = all(is_unit(text_at(rows[found[-1]], each)) for each in filled_in(rows[found[-1]], but=column))
    if is_time_word(label) or not (label or has_only_units):
        return found[-1]
    for row in found:
        label = text_at(rows[row], column)
        is_identifier = label.endswith(("id", "code", "mnemonic"))
        if is_identifier or not (label.endswith(":") or is_metadata(label)):
            return row
    return found[0]


def _names_above(rows: Sequence[Row], start: int, column: int) -> Place | None:
    """The header over data that start in the row `start`."""
    data = rows[start]
    last = start - 1
    while last and _continues_data(rows[last], column):
        last -= 1
    found = _naming_rows(rows, last, data, column)
    if not found:
        is_as_wide = len(rows[last]) == len(data) and filled_in(rows[last], but=column)
        return Place(last, list(rows[last])) if is_as_wide else None

    # pandas writes levels of names over a row that names only the index.
    has_index_row = found[-1] == last - 1 and not filled_in(rows[last], but=column)
    labels = [text_at(rows[row], column) for row in found]
    if has_index_row and len(found) > 1 and not any(label.endswith(":") or is_metadata(label) for label in labels):
        levels = zip(*(rows[row] for row in found), strict=False)
        return Place(last, [" ".join(str(cell).strip() for cell in cells).strip() for cells in levels])

    chosen = _best_names(rows, found, column)
    left_out = sum(bool(filled_in(cells)) for cells in rows[chosen + 1 : last + 1])
    note = f"Left out {left_out} rows of metadata under the header." if left_out else None
    names = _told_apart(rows, chosen, column)
    return Place(last, names + [""] * (len(data) - len(names)), note)


def _dates_down(rows: Sequence[Row], column: int) -> Place | None:
    """The header over the dates in `column`, which it calls date, with its own name in brackets."""
    start = _first_dated(rows, column)
    place = None if start is None else _names_above(rows, start, column)
    if place is None or column >= len(place.names):
        return None
    # An expiry is no date of the quote, so it keeps its name.
    name = text_at(place.names, column)
    if not find_label([name], EXPIRY_NAMES):
        place.names[column] = f"date ({place.names[column]})" if name else "date"
    return place


def _first_column(rows: Sequence[Row]) -> int:
    """The table's first column, which need not be the sheet's."""
    return min((columns[0] for columns in map(filled_in, rows) if len(columns) > 1), default=0)


def dates_first(rows: Sequence[Row]) -> Place | None:
    """Dates in the first column."""
    return _dates_down(rows, _first_column(rows))


def sure_dates_first(rows: Sequence[Row]) -> Place | None:
    """Dates in the first column. Years must come in even steps, as prices near 2,000 would not."""
    place = dates_first(rows)
    if place is None:
        return None
    column = _first_column(rows)
    cells = [text_at(row, column) for row in rows[place.last + 1 :][:_RUN]]
    years = [int(text[:4]) for text in cells if is_year(text)]
    steps = {later - earlier for earlier, later in itertools.pairwise(years)} - {0}
    return place if len(steps) <= 1 else None


def dates_under_time_word(rows: Sequence[Row]) -> Place | None:
    """Dates under a name such as Time or Period, in any column, unless the first column plainly holds dates."""
    for row, cells in enumerate(rows):
        columns = [column for column in filled_in(cells) if is_time_word(tidy(cells[column]))]
        if not columns or any(is_date(text_at(below, 0)) for below in rows[row + 1 :]):
            continue
        place = _dates_down(rows, columns[0])
        if place is not None:
            return place
    return None


def dates_elsewhere(rows: Sequence[Row]) -> Place | None:
    """Dates in any column. A number that could be a year does not count here."""
    for column in range(max(map(len, rows), default=0)):
        start = _first_dated(rows, column)
        if start is None:
            continue
        cells = [text_at(row, column) for row in rows[start : start + _RUN] if len(filled_in(row)) > 1]
        if all(map(is_date, cells)):
            return _dates_down(rows, column)
    return None
