"""Tables in long form, in which the rows that share a label, such as a country, make one series."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import cell_at
from .dates import Stamp
from .labels import find_label, tidy
from .naming import as_names, distinguishing, joined_names
from .series import holds_numbers

_VALUE_NAMES = ("obs value", "value", "valeur", "valor", "valore", "wert", "waarde")

# Columns that label a series even where they hold numbers.
_LABEL_NAME = re.compile(r"(.* )?(id|code)|secid|permno|gvkey|cusip|fips|series|tenor|maturity|country|region")

_SECTIONS = "the titles of sections"


class Panel(NamedTuple):
    """The series of a table in long form."""

    members: dict[str, np.ndarray]  # each label's rows
    columns: list[str]  # that hold values
    keys: list[str]  # the columns that the labels come from


def _codes(cells: np.ndarray | pd.Series) -> np.ndarray:
    return pd.factorize(cells, use_na_sentinel=False)[0]


def _telling_frequencies(labels: dict[str, np.ndarray], keys: list[str], frequencies: np.ndarray) -> list[str]:
    """A further column of labels, if it tells a monthly series from a quarterly one where `keys` do not."""

    def has_one_frequency_each(names: list[str]) -> bool:
        columns = pd.DataFrame({name: labels[name] for name in names}, range(len(frequencies)))
        pairs = columns.assign(frequency_of_row=frequencies).drop_duplicates()
        return len(pairs) == (len(columns.drop_duplicates()) if names else 1)

    if len(set(frequencies)) == 1 or has_one_frequency_each(keys):
        return []
    others = [name for name in labels if name not in (*keys, _SECTIONS) and not tidy(name).startswith("freq")]
    return [name for name in others if has_one_frequency_each([*keys, name])][:1]


def _counting_columns(table: pd.DataFrame, columns: list[str]) -> list[str]:
    """Those columns whose few values are whole numbers or tenors such as 3M, and so could be labels."""
    distinct = {name: table[name].unique() for name in columns}
    few = [name for name in columns if 2 * len(distinct[name]) <= len(table)]
    return [name for name in few if all(re.fullmatch(r"\d+ ?[a-z]?", tidy(cell)) for cell in distinct[name])]


def _is_full(times: np.ndarray, members: dict[str, np.ndarray]) -> bool:
    """Whether most labels have a row at most dates."""
    return 2 * sum(map(len, members.values())) > len(np.unique(times)) * len(members)


def _conflicts(times: np.ndarray, members: dict[str, np.ndarray]) -> list[tuple[str, int]]:
    """The label and the row, for each row whose date its label has had before."""
    return [(name, row) for name, rows in members.items() for row in rows[pd.Series(times[rows]).duplicated()]]


def _members(rows: np.ndarray, labels: list[np.ndarray]) -> dict[str, np.ndarray]:
    """The rows under each name that the labels make."""
    codes, names = pd.factorize(np.array(joined_names(labels), object))
    places = pd.Series(rows).groupby(codes).indices
    return {str(name): rows[places[code]] for code, name in enumerate(names)}


def _panel(
    table: pd.DataFrame, times: np.ndarray, frequencies: np.ndarray, labels: dict[str, np.ndarray]
) -> Panel | None:
    """The series that some of the `labels` make of the other columns, whether or not each has one row a date."""
    numbers = {tidy(name): name for name in table.columns if name not in labels}
    value_name = find_label(numbers, _VALUE_NAMES)
    columns = list(numbers.values()) if value_name is None else [numbers[value_name]]

    # A row that only comes again is left out.
    contents = [times, *map(_codes, labels.values()), *(_codes(table[name]) for name in columns)]
    rows = np.flatnonzero(~pd.DataFrame(np.column_stack(contents)).duplicated())
    labels = {name: cells[rows] for name, cells in labels.items()}

    chosen, _ = distinguishing(times[rows], list(labels.values()))
    keys = [list(labels)[each] for each in chosen]
    keys += _telling_frequencies(labels, keys, frequencies[rows])
    if not (keys and columns):
        return None
    members = _members(rows, [labels[key] for key in keys])
    # Labels that seldom come twice name events, such as claims or contracts, and not series.
    return Panel(members, columns, keys) if 2 * len(members) <= len(rows) else None


def find_panel(
    table: pd.DataFrame, date: str, stamps: list[Stamp], codes: np.ndarray, sections: np.ndarray
) -> Panel | None:
    """The series in a table whose dates repeat under different labels, or `None` for any other table.

    `codes` gives each row's place among `stamps`, and `sections` the title that each row stands under.
    """
    distinct = {stamp: code for code, stamp in enumerate(stamps)}
    times = np.array([distinct[stamp] for stamp in stamps])[codes]
    frequencies = np.array([stamp.frequency or "day" for stamp in stamps], object)[codes]
    if len(np.unique(times)) == len(times) and len(set(frequencies)) == 1:
        return None

    dates = table[date]
    table = table.loc[:, ~table.columns.duplicated()].drop(columns=date)
    names = [name for name in table.columns if _LABEL_NAME.fullmatch(tidy(name)) or not holds_numbers(table[name])]
    labels = {name: as_names(table[name]) for name in names} | {_SECTIONS: sections}
    panel = _panel(table, times, frequencies, labels)
    conflicts = [] if panel is None else _conflicts(times, panel.members)
    if panel is not None and not conflicts:
        return panel

    # Numbers may be labels too, but only a full panel with no conflicts shows that.
    for name in _counting_columns(table, [name for name in table.columns if name not in labels]):
        numbered = _panel(table, times, frequencies, labels | {name: as_names(table[name])})
        if numbered and name in numbered.keys and _is_full(times, numbered.members):
            if not _conflicts(times, numbered.members):
                return numbered

    # A few conflicts in a full panel are a mistake. Many show that the rows are events.
    repeats = len(times) - len(np.unique(times))
    if panel is None or not _is_full(times, panel.members) or 4 * len(conflicts) > repeats:
        return None
    name, row = conflicts[0]
    earlier = next(each for each in panel.members[name] if times[each] == times[row])
    raise ValueError(
        f"{cell_at(dates, row)}, which {name!r} has already in row {dates.index[earlier]}. Remove one of the two."
    )
