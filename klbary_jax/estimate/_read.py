"""Reading a time series from a file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ._times import as_dates

if TYPE_CHECKING:
    import pandas as pd

_PLACEHOLDERS = (-99.99, -99.9, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0)


def read_series(
    path: Any,
    columns: Sequence[str] | str | None = None,
    *,
    date: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read a table with a date in each row, for `fit_affine` and `fit_neural`. It needs pandas.

    The result is indexed by date, oldest first, and holds NaN where a value is missing. What was assumed is in
    `.attrs["notes"]`, and the estimators pass it on.

    Args:
        path: Any file that `smiles.read_smiles` takes, within the same limits.
        columns: Those to keep, in any letter case; by default all that hold numbers. `Close` stands for `Close AAA`
            and `Close BBB`, if no column has that very name.
        date: The column of dates, if it has an unusual name and is not the first.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark, where 1,234 could be read in two ways.
        encoding: Of a text file.
        sheet: Of a workbook.
    """
    try:
        import pandas as pd
    except ModuleNotFoundError:
        raise ModuleNotFoundError("`read_series` needs pandas, which the `smiles` extra installs.") from None
    from .._tables import DATE_NAMES, Header, dated_rows, find_label, read_moments, read_table, read_values, tidy

    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` takes '.' or ','; not {decimal!r}.")
    notes: list[str] = []
    find_date = lambda names: find_label(names, DATE_NAMES if date is None else [tidy(date)])
    header = Header(lambda names: sum(map(bool, names)) >= 2 and find_date(names) is not None, date is None, "`date=`")
    table = read_table(path, header, encoding, sheet, notes)
    given, tidied = list(table.columns), [tidy(name) for name in table.columns]
    if (found := find_date(tidied)) is None:
        raise header.missing(given)
    dated = given[tidied.index(found)]
    chosen = {name: name for name in given if name != dated}
    if columns is not None:
        wanted = [columns] if isinstance(columns, str) else list(columns)
        # Under two levels of names, a field or a ticker alone stands for all of its columns.
        within = lambda part: [
            name
            for name in given
            if f" {tidy(name)} ".startswith(f" {tidy(part)} ") or tidy(name).endswith(f" {tidy(part)}")
        ]
        wanted = [name for part in wanted for name in ([part] if tidy(part) in tidied else within(part) or [part])]
        if absent := [name for name in wanted if tidy(name) not in tidied]:
            raise ValueError(f"`columns` names {absent[0]!r}, which is not among {given[:20]}.")
        chosen = {name: name if name in given else given[tidied.index(tidy(name))] for name in wanted}
    if twice := [name for name in (dated, *chosen.values()) if given.count(name) > 1]:
        raise ValueError(f"The column {twice[0]!r} appears twice. Remove or rename one.")
    table = dated_rows(table, dated, notes)

    values = {}
    for name, source in chosen.items():
        cells = table[source]
        is_number = lambda cell: (
            any(map(str.isdigit, text := tidy(cell))) and sum(map(str.isalpha, text.removesuffix("n"))) <= 1
        )
        if columns is None and not any(map(is_number, cells.unique())):
            notes.append(f"Left out the column {name!r}, which holds no numbers.")
            continue
        found = read_values(cells, decimal, notes)
        # These stand for a missing value only where the others are nowhere near.
        marked = np.isin(found, _PLACEHOLDERS)
        if marked.any() and not np.any(found[~marked] < _PLACEHOLDERS[0] / 2):
            notes.append(f"Took {found[marked][0]:g} in {name!r} as missing.")
            found = np.where(marked, np.nan, found)
        values[name] = found
    if not values:
        raise ValueError(f"There is no column of numbers to read; the table has {given[:20]}.")
    codes, moments = read_moments(table[dated], dayfirst, notes)
    times = as_dates(np.array(moments, object))[codes]
    if np.any(times[1:] < times[:-1]):
        notes.append("Sorted the rows, oldest first.")
    frame = pd.DataFrame(values, pd.DatetimeIndex(times, name="date")).sort_index(kind="stable")
    frame.attrs["notes"] = tuple(notes)
    return frame
