"""A believed path for the means of some coordinates, from a table."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import as_floats, as_host_floats, is_traced, replace
from .._calendar import as_date, indexed_by_date, is_date
from .belief import Belief, identity
from .targets import Bounds, as_bounds

Columns = dict[Any, dict[Any, Any]]  # for each column's label, its cells by their dates

_EARLY = 0.2  # of the rows' spacing: a first row this near the start suggests that rows are labelled in another way


def _columns(table: Any, name: str) -> Columns:
    if hasattr(table, "iloc"):
        if table.index.has_duplicates or (table.ndim == 2 and table.columns.has_duplicates):
            labels = table.index if table.index.has_duplicates else table.columns
            raise ValueError(f"`{name}` has {labels[labels.duplicated()][0]} twice.")
        pairs = table.items() if table.ndim == 2 else [(table.name, table)]
        dates = list(table.index)
        return {label: dict(compress(zip(dates, cells, strict=True), cells.notna().array)) for label, cells in pairs}
    if not isinstance(table, Mapping):
        raise ValueError(f"`{name}` must be a Series, a DataFrame or a dict from dates to numbers, not {table!r:.80}.")
    nested = bool(table) and all(hasattr(column, "items") for column in table.values())
    blank = lambda cell: cell is None or (isinstance(cell, float | np.floating) and np.isnan(cell))
    pairs = table.items() if nested else [(None, table)]
    return {label: {date: cell for date, cell in column.items() if not blank(cell)} for label, column in pairs}


def _by_cell(numbers: np.ndarray, columns: Columns, table: Any) -> Columns:
    """Uncertainties without labels, laid out as the path is. A flat list is read by column where it could be."""
    if hasattr(table, "iloc"):
        dates = list(table.index)
        labels = list(table.columns) if table.ndim == 2 else [table.name]
    else:
        labels = list(table) if None not in columns else [None]
        dates = list(dict.fromkeys(date for label in labels for date in (table if label is None else table[label])))
    if numbers.shape == (len(dates),) and len(dates) != len(labels):
        numbers = numbers[:, None]
    elif numbers.shape not in ((len(labels),), (len(dates), len(labels))):
        raise ValueError(
            f"`uncertainty` needs one number, one for each of {len(labels)} columns, one for each of {len(dates)} "
            f"dates, or one for each cell; not shape {numbers.shape}."
        )
    numbers = np.broadcast_to(numbers, (len(dates), len(labels)))
    return {label: dict(zip(dates, numbers[:, j], strict=True)) for j, label in enumerate(labels)}


def _uncertainties(given: Any, columns: Columns, table: Any) -> Any:
    """One for each cell."""
    cells = [(label, date) for label, column in columns.items() for date in column]
    if not hasattr(given, "items"):
        if not np.ndim(given):
            return given
        given = _by_cell(np.asarray(given, float), columns, table)
    try:
        if not any(hasattr(entry, "items") for _, entry in given.items()):
            by_column = all(label in given for label in columns)
            return [given[label if by_column else date] for label, date in cells]
        return [given[label][date] for label, date in cells]
    except KeyError as missing:
        raise ValueError(f"`uncertainty` has no entry for {missing}.") from None


class MeanPath(Belief):
    """A belief on the means of some coordinates at several dates, as in a conditional forecast or a stress scenario.

    Args:
        path: A DataFrame whose index holds times or dates, and whose columns name coordinates; or a Series for one
            coordinate. A blank is free. Without pandas: `{date: value}` or `{name: {date: value}}`.
        uncertainty: As for `Terminal`: one number, one for each column or each date, or a table like `path`. A
            list that could be either is read by column.
        name: A label for reports and messages.
        of: The coordinate of a Series, in place of its name.
    """

    places: tuple[tuple[int, int], ...] = eqx.field(static=True, repr=False)  # each row's date and column
    remarks: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(self, path: Any, *, uncertainty: Any = 0.0, name: str | None = None, of: str | None = None) -> None:
        with self.naming(name):
            path = indexed_by_date(path)
            uncertainty = indexed_by_date(uncertainty)
            columns = {label: column for label, column in _columns(path, "path").items() if column}
            if not columns or (of is not None and len(columns) > 1):
                raise ValueError("`of` is for a path of one column." if columns else "`path` holds no values.")
            for label, column in columns.items():
                as_host_floats(list(column.values()), "path" if label is None else f"path[{label!r}]")
            labels = [of] if of is not None else [str(label) for label in columns if label is not None]
            values = [cell for column in columns.values() for cell in column.values()]
            spreads = _uncertainties(uncertainty, columns, path)
            super().__init__(identity, equals=values, uncertainty=spreads, name=name, of=labels or None)
            moment = lambda date: as_date(date, "path") if is_date(date) else float(date)
            moments = {date: moment(date) for date in {date: None for column in columns.values() for date in column}}
            cells = [(moments[date], j) for j, column in enumerate(columns.values()) for date in column]
            self.at = tuple(dict.fromkeys(date for date, _ in cells))
            self.places, self.remarks = tuple((self.at.index(date), j) for date, j in cells), ()

    def from_start(self, times: Sequence[float]) -> Self:
        """In order of time, and without a row at the start, which tables often hold to jump off from."""
        later = sorted((i for i, time in enumerate(times) if time != 0), key=times.__getitem__)
        if not later:
            return self
        gaps, remarks = np.diff([0, *(times[i] for i in later)]), self.remarks
        if len(later) < len(times):
            remarks = ("lies at the start, where the state is x0, and was left out",)
        elif gaps.size > 2 and is_date(self.at[0]) and 0 < gaps[0] < _EARLY * gaps[1:].min():
            remarks = ("lies far nearer the start than its rows do to each other. Check the `start`",)
        cells = sorted((j, later.index(i), row) for row, (i, j) in enumerate(self.places) if i in later)
        rows = np.array([row for *_, row in cells])
        taken = lambda part: part[rows] if is_traced(part) else as_floats(np.asarray(part)[rows], "path")
        kept = {name: taken(part) for name in self.by_date if (part := getattr(self, name)).ndim}
        at, places = tuple(self.at[i] for i in later), tuple((i, j) for j, i, _ in cells)
        return replace(self, at=at, places=places, remarks=remarks, **kept)

    def apart(self) -> tuple[Belief, ...]:
        return (self,)

    def among(self, names: Sequence[str] | None, size: int) -> Self:
        if size == 1 and names is None and len(self.of or ()) <= 1:
            return replace(self, of=None, statistics=())
        if self.of is None:
            if size > 1:
                raise ValueError(f"the state has {size} coordinates. Name the path's with `of=`.")
            return replace(self, of=tuple(names or ()), statistics=(None,), picks=(0,))
        if unknown := [label for label in self.of if label not in (names or ())]:
            known = f"The names are {list(names)!r:.400}" if names else "The problem has no `names`"
            raise ValueError(f"its column {unknown[0]!r} names no coordinate. {known}.")
        return super().among(names, size)

    def cells(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        dates, columns = np.transpose(self.places)
        return dates, columns

    def gathered(self, by_date: Float[Array, "dates count"]) -> Float[Array, " values"]:
        return jnp.asarray(by_date)[self.cells(by_date.shape[1])]

    def bounds(self, size: int) -> Bounds:
        return as_bounds(self.lower, self.upper, self.uncertainty, size)

    def row_names(self) -> list[str]:
        return [f"{(self.of or ('x',))[j]}, {self.when[i]}" for i, j in self.places]

    def notes(self, label: str) -> tuple[str, ...]:
        return tuple(f"The first row of {label} {remark}." for remark in self.remarks)
