"""Reading a time series from a file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ._times import stamps_of_objects

if TYPE_CHECKING:
    import pandas as pd


def read_series(
    path: Any,
    columns: Sequence[str] | str | None = None,
    *,
    date: str | None = None,
    frequency: Literal["year", "half", "quarter", "month", "week"] | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read a table of time series, for `fit_affine` and `fit_neural`. It needs pandas.

    The dates may run down a column or across the top, and the series may be stacked one below another. The result has
    a column for each series. It is indexed by date, oldest first, and holds NaN where a value is missing. Times within
    a day that carry offsets are in UTC. What was assumed is in `.attrs["notes"]`, and the estimators pass it on.

    Args:
        path: Any file that `smiles.read_smiles` takes, within the same limits.
        columns: Those to keep, in any letter case; by default all that hold numbers. `Close` stands for `Close AAA`
            and `Close BBB`, if no column has that very name.
        date: The column of dates, if there are several or it is not found.
        frequency: The rows to keep, where years, quarters and months share a column; by default the shortest periods.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark, where 1,234 could be read in two ways.
        encoding: Of a text file.
        sheet: Of a workbook.
    """
    try:
        import pandas as pd
    except ModuleNotFoundError:
        raise ModuleNotFoundError("`read_series` needs pandas, which the `smiles` extra installs.") from None
    from .._tables import DATE_NAMES, Header, find_label, read_history, read_table, tidy

    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` takes '.' or ','; not {decimal!r}.")
    date_names = DATE_NAMES if date is None else [tidy(date)]

    def is_header(names: list[str]) -> bool:
        return sum(map(bool, names)) >= 2 and find_label(names, date_names) is not None

    notes: list[str] = []
    header = Header(is_header, date is None, "`date=`")
    table = read_table(path, header, encoding, sheet, notes)
    names = [tidy(name) for name in table.columns]
    date_name = find_label(names, date_names)
    if date_name is None:
        raise header.missing(list(table.columns))

    moments, values = read_history(
        table,
        table.columns[names.index(date_name)],
        wanted=[columns] if isinstance(columns, str) else columns,
        frequency=frequency,
        dayfirst=dayfirst,
        decimal=decimal,
        notes=notes,
    )
    # A day's row keeps its local date, and rows within a day their true spacing.
    stamps = stamps_of_objects(np.array(moments, object))
    is_in_utc = stamps.zone is not None and not stamps.are_daily
    times = stamps.times if is_in_utc else stamps.wall_times
    if np.any(times[1:] < times[:-1]):
        notes.append("Sorted the rows, oldest first.")
    index = pd.DatetimeIndex(times, name="date")
    if is_in_utc:
        notes.append("Converted the times to UTC.")
        index = index.tz_localize("UTC")
    frame = pd.DataFrame(values, index).sort_index(kind="stable")
    frame.attrs["notes"] = tuple(notes)
    return frame
