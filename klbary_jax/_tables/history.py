"""From the cells of a table with dates to its time series."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import cell_at
from .dates import Stamp, is_date, read_stamps
from .frequencies import frequencies_of, of_one_frequency, with_parts_stacked
from .labels import tidy
from .naming import section_titles
from .panels import Panel, find_panel
from .periods import Frequency
from .rows import dated_rows
from .series import holds_numbers, read_values

_PLACEHOLDERS = (-99.99, -99.9, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0)


class History(NamedTuple):
    """Time series, with their dates in the table's order."""

    moments: list[datetime.datetime]
    values: dict[str, np.ndarray]


class Location(NamedTuple):
    """Where one series stands in the table."""

    column: str
    label: str = ""  # of its rows, if the table is in long form


def _chosen(series: dict[str, Location], wanted: Sequence[str]) -> dict[str, Location]:
    """The series that the user named. A field or a label alone stands for all the series that have it."""
    by_tidy_name = {tidy(name): location for name, location in reversed(series.items())}
    chosen = {}
    for name in wanted:
        part = tidy(name)
        if part in by_tidy_name:
            chosen[name] = series.get(name, by_tidy_name[part])
            continue
        within = {
            full: location
            for full, location in series.items()
            if tidy(full).startswith(f"{part} ") or tidy(full).endswith(f" {part}") or tidy(location.column) == part
        }
        if not within:
            raise ValueError(f"`columns` names {name!r}, which is not among {list(series)[:20]}.")
        chosen |= within
    return chosen


def _values(column: pd.Series, decimal: str | None, notes: list[str]) -> np.ndarray:
    """A column's numbers. Those such as -99.99 stand for a missing value if the others are nowhere near."""
    values = read_values(column, decimal, notes)
    marked = np.isin(values, _PLACEHOLDERS)
    if not marked.any() or np.any(values[~marked] < _PLACEHOLDERS[0] / 2):
        return values
    notes.append(f"Took {values[marked][0]:g} in {column.name!r} as missing.")
    return np.where(marked, np.nan, values)


def _check_once(name: str, table: pd.DataFrame) -> None:
    if isinstance(table[name], pd.DataFrame):
        raise ValueError(f"The column {name!r} appears twice. Remove or rename one.")


def _check_one_table(table: pd.DataFrame, date: str, series: dict[str, Location]) -> None:
    """Refuse tables side by side, in which a second column of dates stands between columns of numbers."""
    names = list(table.columns)
    places = [names.index(name) for name in series if names.index(name) > names.index(date)]
    for name in names[min(places, default=0) : max(places, default=0)]:
        if name in series or not any(map(is_date, table[name].iloc[:3])) or not table[name].iloc[:3].is_unique:
            continue
        if list(table[name]) != list(table[date]):
            raise ValueError(
                f"{cell_at(table[name], 0)}, so the columns after it may have other dates than those in {date!r}. "
                "Read each table by itself, with `date=` and `columns=`."
            )


def _series_in_columns(
    table: pd.DataFrame, date: str, wanted: Sequence[str] | None, notes: list[str]
) -> dict[str, Location]:
    """The wanted columns, or else all that hold numbers."""
    series = {name: Location(name) for name in table.columns if name != date}
    if wanted is not None:
        series = _chosen(series, wanted)
    for name, location in list(series.items()):
        _check_once(location.column, table)
        if wanted is None and not holds_numbers(table[name]):
            notes.append(f"Left out the column {name!r}, which holds no numbers.")
            del series[name]
    if not series:
        raise ValueError(f"There is no column of numbers to read; the table has {list(table.columns)[:20]}.")
    if wanted is None:
        _check_one_table(table, date, series)
    return series


def _series_in_panel(
    table: pd.DataFrame, panel: Panel, wanted: Sequence[str] | None, notes: list[str]
) -> dict[str, Location]:
    """The wanted series, or else one for each label in each column of values."""
    notes.append(f"Made a series of each label in {panel.keys}.")
    series = {}
    for column in panel.columns:
        _check_once(column, table)
        for label in panel.members:
            series[label if len(panel.columns) == 1 else f"{column} {label}"] = Location(column, label)
    return series if wanted is None else _chosen(series, wanted)


def _at_one_frequency(
    members: dict[str, np.ndarray],
    dates: pd.Series,
    stamps: list[Stamp],
    codes: np.ndarray,
    wanted: Frequency | None,
    notes: list[str],
) -> dict[str, np.ndarray]:
    """Each label's rows, less those of other frequencies."""
    present = frequencies_of(stamps)
    if wanted is not None and wanted not in present:
        raise ValueError(f"`frequency` is {wanted!r}, but the periods that label the rows are {present or 'days'}.")
    if len(present) < 2:
        return members
    kept = {}
    for label, rows in members.items():
        kept[label] = rows[of_one_frequency(dates.iloc[rows], [stamps[code] for code in codes[rows]], wanted)]
    lost = sum(map(len, members.values())) - sum(map(len, kept.values()))
    if lost and wanted is None:
        notes.append(f"Kept the {present[-1]}s, and left out {lost:,} rows of longer periods (`frequency=`).")
    return kept


def read_history(
    table: pd.DataFrame,
    date: str,
    *,
    wanted: Sequence[str] | None,
    frequency: Frequency | None,
    dayfirst: bool | None,
    decimal: str | None,
    notes: list[str],
) -> History:
    """The `wanted` series of a table whose dates are in the column `date`."""
    _check_once(date, table)
    whole = table
    table = dated_rows(whole, date, notes)
    sections = pd.Series(section_titles(whole, whole.index.isin(table.index)), table.index)

    # A user who names a column of the file gets that column, so the table must keep it.
    named = {tidy(name) for name in (() if wanted is None else wanted)} & {tidy(name) for name in table.columns}
    if not named:
        table = with_parts_stacked(table, date, notes)
    codes, stamps = read_stamps(table[date], dayfirst, notes)
    panel = find_panel(table, date, stamps, codes, sections[table.index].to_numpy())
    if panel is not None and not named <= set(map(tidy, panel.columns)):
        panel = None

    if panel is None:
        series = _series_in_columns(table, date, wanted, notes)
        members = {"": np.arange(len(table))}
    else:
        series = _series_in_panel(table, panel, wanted, notes)
        members = {location.label: panel.members[location.label] for location in series.values()}
    members = _at_one_frequency(members, table[date], stamps, codes, frequency, notes)

    # Each row that is kept gets a row of the result. In long form, the rows of one date share theirs.
    kept = np.sort(np.concatenate(list(members.values())))
    moments = np.array([stamp.moment for stamp in stamps], object)[codes[kept]]
    destination = np.zeros(len(table), int)
    if panel is None:
        destination[kept] = np.arange(len(kept))
    else:
        destination[kept], moments = pd.factorize(moments)

    columns = dict.fromkeys(location.column for location in series.values())
    numbers = {column: _values(table[column], decimal, notes) for column in columns}
    values = {}
    for name, location in series.items():
        rows = members[location.label]
        values[name] = np.full(len(moments), np.nan)
        values[name][destination[rows]] = numbers[location.column][rows]
    return History(list(moments), values)
