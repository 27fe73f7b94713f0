"""Finding the dates of a user's table, which may stand in its index or in a column."""

from typing import Any

from .._base import as_pandas


def _holds_dates(column: Any) -> bool:
    return column.dtype.kind in "Mm" or column.dtype.name.startswith("period")


def indexed_by_date(table: Any, notes: list[str] | None = None) -> Any:
    """A table in pandas, with its column of dates for an index if it has one. Anything else is left as it is.

    That column is known by its name or, where the rows are only numbered, as the one column of a date's type.
    """
    table = as_pandas(table)
    if not hasattr(table, "iloc") or table.ndim != 2:
        return table
    from .._tables import DATE_NAMES, YEAR_NAMES, find_label, tidy, with_joined_dates

    is_numbered = table.index.dtype.kind in "iu" and table.index.name is None
    if table.index.dtype.kind in "iu":
        table = with_joined_dates(table, [] if notes is None else notes)
    labels = {tidy(label): label for label in table.columns}
    named = find_label(labels, [*DATE_NAMES, *YEAR_NAMES] if is_numbered else DATE_NAMES)
    if named is not None:
        return table.set_index(labels[named])
    if not is_numbered:
        return table
    typed = [label for label, column in table.items() if _holds_dates(column)]
    return table.set_index(typed[0]) if len(typed) == 1 else table
