"""A user's table of scenarios in one form, whichever library it came from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import as_column, as_columns, as_pandas, by_label


class Columns:
    """Columns of different types, which NumPy can also read as one array."""

    ndim = 2

    def __init__(self, columns: Sequence[Any]) -> None:
        self.columns = columns
        self.shape = (len(columns[0]) if columns else 0, len(columns))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple[slice, int]) -> np.ndarray:
        """One whole column, as `cells[:, j]`."""
        return self.columns[index[1]]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        are_numbers = all(column.dtype.kind in "biuf" for column in self.columns)
        columns = self.columns if are_numbers else [column.astype(object) for column in self.columns]
        return np.asarray(np.column_stack(columns), dtype)


class Table(NamedTuple):
    """The cells of a table with a scenario in each row, and its labels where it has any."""

    cells: Any
    columns: list[Any] | None = None
    rows: Any = None  # a pandas index


def as_table(given: Any) -> Table:
    """Tables from polars and Arrow need no pandas. What is no table, such as `Paths` or a list, is left as it is."""
    columns = as_columns(given)
    if columns is not None:
        return Table(Columns(list(columns.values())), list(columns))
    named = as_column(given)
    if named is not None:
        name, cells = named
        return Table(cells, [name] if name else None)
    given = as_pandas(given)
    if not hasattr(given, "iloc"):
        return Table(given)
    if given.ndim == 2:
        return Table(given, list(given.columns), given.index)
    return Table(given, None if given.name is None else [given.name], given.index)


def column_of(cells: Any, index: int) -> Any:
    """One column of a `Table`'s cells, in its own type."""
    if np.ndim(cells) == 1:
        return cells
    return (cells.iloc if hasattr(cells, "iloc") else cells)[:, index]


def numbers_in(column: Any) -> np.ndarray | None:
    """A copy of a column in float64, with NaN for what is missing. None if it holds no numbers."""
    if column.dtype.kind not in "biuf":
        return None
    if hasattr(column, "iloc"):
        return column.to_numpy(float, na_value=np.nan, copy=True)
    return np.ma.filled(np.ma.asarray(column).astype(float), np.nan)


def by_row(weights: Any, table: Table, name: str) -> Any:
    """One entry for each scenario, in the order of the table's rows."""
    weights = weights if isinstance(weights, dict) else as_table(weights).cells
    if hasattr(weights, "iloc") and table.rows is not None and table.rows.equals(weights.index):
        return weights
    if not hasattr(weights, "iloc") and not isinstance(weights, dict):
        return weights
    rows = None if table.rows is None else list(table.rows)
    return by_label(weights, rows, name, "the rows of the scenarios")
