"""A time series as moves, each with its own length."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._base import as_count, as_pandas
from .._calendar import TimeAxis, indexed_by_date, spellings_of
from ._calendars import Calendar, find_timing
from ._times import Stamps, as_stamps

_LONGEST = 10  # times the usual spacing; a longer move is more likely a break in the series


class Moves(NamedTuple):
    """A history as the moves between its complete rows, and the incomplete rows that follow the last of those.

    Attributes:
        xs: Where each move starts, of shape (moves, d).
        dxs: How far it goes.
        dts: How long it takes.
        starts: When it starts.
        last: The last complete row, in the shape that it was given.
        later_rows: The rows after that which have some values, with NaN for the others.
        later_dts: The time from the row before to each of those.
        calendar: How dates were turned into years.
        notes: What was assumed.
        names: The columns' labels.
        axis: The history's calendar, from the last row that has any value.
    """

    xs: np.ndarray
    dxs: np.ndarray
    dts: np.ndarray
    starts: Stamps
    last: np.ndarray
    later_rows: np.ndarray
    later_dts: np.ndarray
    calendar: Calendar
    notes: tuple[str, ...]
    names: tuple[str, ...] | None
    axis: TimeAxis | None

    def columns(self, chosen: np.ndarray) -> tuple[str | int, ...]:
        """The names of the columns that are flagged in `chosen`, or their indices if they have none."""
        return tuple(self.names[j] if self.names else j for j in np.flatnonzero(chosen).tolist())

    def listed(self, chosen: np.ndarray) -> str:
        """The same, as text for a note."""
        return ", ".join(repr(each) if self.names else f"column {each}" for each in self.columns(chosen))


def _indexed(series: Any, notes: list[str]) -> tuple[Any, Any]:
    """The times and the values of a table or a column."""
    series = indexed_by_date(series, notes)
    if not hasattr(series, "iloc"):
        raise ValueError("Pass `times` and `values`, or one Series or DataFrame with a date index.")
    index = series.index
    is_consecutive = index.dtype.kind in "iu" and np.all(np.diff(index) == 1)
    if is_consecutive and not spellings_of(np.asarray(index)):
        raise ValueError("The index counts rows, and holds no dates. Set a date index, or pass `times` and `values`.")
    return index, series


def _as_values(values: Any, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Floats with NaN for what is missing, and a name for each column."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    names = [str(name) for name in getattr(values, "columns", ())]
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        try:
            import pandas as pd

            frame = pd.DataFrame(values)
        except (ModuleNotFoundError, TypeError, ValueError):
            raise ValueError("`values` must be numbers.") from None
        from .._tables import read_values

        array = np.column_stack([read_values(column, None, notes) for _, column in frame.items()]).reshape(
            np.shape(values)
        )
    return array, names or [f"column {j}" for j in range(array[:1].size)]


def _has_every_value(rows: np.ndarray) -> np.ndarray:
    return np.count_nonzero(np.isnan(rows), axis=1) == 0


def _in_order(stamps: Stamps, rows: np.ndarray, notes: list[str]) -> tuple[Stamps, np.ndarray]:
    """The rows that have a time and any value, oldest first. Each time keeps one complete row at most."""
    is_used = ~np.isnan(stamps.times) & ~np.isnan(rows).all(axis=1)
    stamps = stamps.taken(is_used)
    rows = rows[is_used]
    if np.any(stamps.times[1:] < stamps.times[:-1]):
        notes.append("Sorted the rows, oldest first.")

    is_complete = _has_every_value(rows)
    order = np.lexsort([is_complete, stamps.times])
    stamps = stamps.taken(order)
    rows = rows[order]
    repeats = np.append(False, (stamps.times[1:] == stamps.times[:-1]) & is_complete[order][:-1])
    clashes = repeats[1:] & np.any(rows[1:] != rows[:-1], axis=1)
    if clashes.any():
        time = stamps.show(int(clashes.argmax()))
        raise ValueError(f"`times` has {time} twice, with different values. Keep one row for each time.")
    if repeats.any():
        notes.append(f"Left out {repeats.sum():,} rows that repeat another.")
    return stamps.taken(~repeats), rows[~repeats]


def _count_complete(times: np.ndarray, rows: np.ndarray, names: list[str], notes: list[str]) -> None:
    """Note how many rows have a time and every value, and refuse a history with too few."""
    missing, timed = np.isnan(rows), ~np.isnan(times)
    known, counts = timed & ~missing.any(axis=1), missing.sum(axis=0)
    worst = [f"{names[j]!r} lacks {counts[j]:,}" for j in np.argsort(-counts, kind="stable")[:5] if counts[j]]
    worst += [f"{np.sum(~timed):,} have no time"] * (not timed.all())
    note = f"Used {known.sum():,} of {known.size:,} rows"
    note += f"; the others are incomplete: {', '.join(worst)}." if worst else "."
    if known.sum() < 3:
        raise ValueError(f"`values` has fewer than three rows without NaN. {note}")
    if known.mean() < 0.5:
        warnings.warn(f"Most rows were lost. {note} Leave such columns out.", stacklevel=4)
    notes.append(note)


def _names_of(values: Any) -> tuple[str, ...] | None:
    """A table's column labels or a Series' name, if they are words that tell the columns apart."""
    labels = tuple(getattr(values, "columns", [getattr(values, "name", None)]))
    usable = all(isinstance(label, str) and label not in ("", "weight") for label in labels)
    return labels if usable and len(set(labels)) == len(labels) else None


def as_moves(times: Any, values: Any, calendar: Calendar) -> Moves:
    """Read the estimators' arguments `times`, `values` and `calendar`."""
    values = as_pandas(values)
    if values is not None and np.ndim(values) == 0:
        raise ValueError(f"`values` must be a list or a table, not {values!r:.80}. Pass `periods=` by name.")
    notes = [*getattr(times if values is None else values, "attrs", {}).get("notes", ())]
    if values is None:
        times, values = _indexed(times, notes)
    labels = _names_of(values)
    stamps = as_stamps(times, notes)
    values, names = _as_values(values, notes)
    if values.ndim not in (1, 2) or len(values) != len(stamps.times) or not values.size:
        shapes = f"{values.shape} and {stamps.times.shape}"
        raise ValueError(f"`values` needs one row for each of `times`; got shapes {shapes}.")
    rows = values.reshape(len(values), -1)
    if np.isinf(rows).any():
        row, column = np.argwhere(np.isinf(rows))[0]
        raise ValueError(f"`values` is infinite at {stamps.show(row)}, in {names[column]!r}.")

    _count_complete(stamps.times, rows, names, notes)
    stamps, rows = _in_order(stamps, rows, notes)
    is_complete = _has_every_value(rows)
    if is_complete.sum() < 3:
        raise ValueError("`values` has complete rows at fewer than three different times.")
    timing = find_timing(stamps, is_complete, calendar, notes)
    is_kept = timing.lengths <= _LONGEST * np.nanmedian(timing.lengths)
    num_lost = np.sum(~is_kept & ~np.isnan(timing.lengths))
    if num_lost:
        notes.append(f"Left out {num_lost:,} moves across gaps of over {_LONGEST} times the usual spacing.")

    xs = rows[is_complete]
    later_rows = rows[np.flatnonzero(is_complete)[-1] + 1 :]
    if len(later_rows):
        blanks = ", ".join(repr(names[j]) for j in np.flatnonzero(np.isnan(later_rows[-1])))
        notes.append(f"Started at the last row, {stamps.show(-1)}, with {blanks} as expected from the other values.")
    return Moves(
        xs=xs[:-1][is_kept],
        dxs=np.diff(xs, axis=0)[is_kept],
        dts=timing.lengths[is_kept],
        starts=stamps.taken(np.flatnonzero(is_complete)[:-1][is_kept]),
        last=xs[-1].reshape(values.shape[1:]),
        later_rows=later_rows,
        later_dts=timing.later_lengths,
        calendar=timing.calendar,
        notes=tuple(notes),
        names=labels,
        axis=timing.axis,
    )


def _first_moves(moves: Moves, borders: Any) -> np.ndarray:
    """The index of the first move that starts at or after each border. A period's name stands for its first day."""
    starts = moves.starts
    if not starts.are_dates:
        if np.asarray(borders).dtype.kind not in "iuf":
            raise ValueError("`periods` must be a count, or times of the same kind as `times`.")
        return np.searchsorted(starts.times, borders)

    assert moves.axis is not None
    firsts = []
    for border in borders:
        date = moves.axis.date_of(border, "periods")
        if date is None:
            raise ValueError("`periods` must be a count, or times of the same kind as `times`.")
        if date.instant is not None and starts.zone is not None:
            firsts.append(np.searchsorted(starts.times, date.instant))
        else:
            firsts.append(np.searchsorted(starts.wall_times, moves.axis.first_moment(date)))
    return np.array(firsts, int)


def split_periods(moves: Moves, periods: Any) -> list[np.ndarray]:
    """The indices of each period's moves."""
    indices = np.arange(len(moves.dts))
    if np.ndim(periods) == 0:
        groups = np.array_split(indices, as_count(periods, "periods"))
    else:
        groups = np.split(indices, _first_moves(moves, periods))
    fewest = min(map(len, groups))
    least = 2 * moves.xs.shape[1] + 8
    if fewest < least:
        raise ValueError(
            f"A period has only {fewest} moves, and each needs {least}. Use fewer `periods` or a longer history."
        )
    return groups
