"""A time series as moves, each with its own length."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._base import as_count, as_floats
from ._times import Calendar, as_times, step_lengths

_LONGEST = 10  # times the usual spacing; a longer move is more likely a break in the series


class Moves(NamedTuple):
    xs: np.ndarray  # (moves, d), where each starts
    dxs: np.ndarray
    dts: np.ndarray
    starts: np.ndarray  # the time at which each starts, as it was given
    last: np.ndarray  # the last state, in the shape that it was given
    calendar: Calendar
    notes: tuple[str, ...]
    names: tuple[str, ...] | None
    axis: Float[Array, "5"] | None  # the numbers of the `TimeAxis` that starts at the last row


def _indexed(series: Any, notes: list[str]) -> tuple[Any, Any]:
    """The times and the values of a Series or a DataFrame."""
    if not hasattr(series, "iloc"):
        raise ValueError("Pass `times` and `values`, or one Series or DataFrame with a date index.")
    from .._tables import DATE_NAMES, are_years, find_label, tidy, with_joined_dates

    series = with_joined_dates(series, notes) if series.ndim == 2 and series.index.dtype.kind in "iu" else series
    names = {tidy(name): name for name in getattr(series, "columns", ())}
    if (found := find_label(names, DATE_NAMES)) is not None:
        return series[names[found]], series.drop(columns=names[found])
    if series.index.dtype.kind in "iuf" and are_years(series.index):
        notes.append("Read the index as years.")
        return as_times(series.index, notes, dated=True), series
    if series.index.dtype.kind in "iu" and np.array_equal(np.diff(series.index), np.ones(len(series))[1:]):
        raise ValueError("The index counts rows, and holds no dates. Set a date index, or pass `times` and `values`.")
    return series.index, series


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


def show(time: Any) -> str:
    return str(time).removesuffix("T00:00:00.000000")


def _in_order(times: np.ndarray, rows: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Oldest first, with each time once."""
    if np.any(times[1:] < times[:-1]):
        notes.append("Sorted the rows, oldest first.")
    order = np.argsort(times, kind="stable")
    times, rows = times[order], rows[order]
    again = np.append(False, times[1:] == times[:-1])
    if (clash := again[1:] & np.any(rows[1:] != rows[:-1], axis=1)).any():
        raise ValueError(
            f"`times` has {show(times[1:][clash][0])} twice, with different values. Keep one row for each time."
        )
    if again.any():
        notes.append(f"Left out {again.sum():,} rows that repeat another.")
    return times[~again], rows[~again]


def _complete(times: np.ndarray, rows: np.ndarray, names: list[str], notes: list[str]) -> np.ndarray:
    """Which rows have a time and every value."""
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
    return known


def _names_of(values: Any) -> tuple[str, ...] | None:
    """A table's column labels or a Series' name, if they are words that tell the columns apart."""
    labels = tuple(getattr(values, "columns", [getattr(values, "name", None)]))
    usable = all(isinstance(label, str) and label not in ("", "weight") for label in labels)
    return labels if usable and len(set(labels)) == len(labels) else None


def as_moves(times: Any, values: Any, calendar: Calendar) -> Moves:
    if values is not None and np.ndim(values) == 0:
        raise ValueError(f"`values` must be a list or a table, not {values!r:.80}. Pass `periods=` by name.")
    notes = [*getattr(times if values is None else values, "attrs", {}).get("notes", ())]
    times, values = _indexed(times, notes) if values is None else (times, values)
    labels = _names_of(values)
    times, (values, names) = as_times(times, notes), _as_values(values, notes)
    if values.ndim not in (1, 2) or len(values) != len(times) or not values.size:
        raise ValueError(f"`values` needs one row for each of `times`; got shapes {values.shape} and {times.shape}.")
    rows = values.reshape(len(values), -1)
    if len(infinite := np.argwhere(np.isinf(rows))):
        raise ValueError(f"`values` is infinite at {show(times[infinite[0, 0]])}, in {names[infinite[0, 1]]!r}.")
    known = _complete(times, rows, names, notes)
    times, xs = _in_order(times[known], rows[known], notes)
    dts, calendar, axis = step_lengths(times, calendar, notes)
    kept = dts <= _LONGEST * np.nanmedian(dts)
    if lost := np.sum(~kept & ~np.isnan(dts)):
        notes.append(f"Left out {lost:,} moves across gaps of over {_LONGEST} times the usual spacing.")
    last = xs[-1].reshape(values.shape[1:])
    moves = xs[:-1][kept], np.diff(xs, axis=0)[kept], dts[kept], times[:-1][kept]
    return Moves(*moves, last, calendar, tuple(notes), labels, None if axis is None else as_floats(axis, "times"))


def split_periods(moves: Moves, periods: Any) -> list[np.ndarray]:
    """The indices of each period's moves."""
    indices, least = np.arange(len(moves.dts)), 2 * moves.xs.shape[1] + 8
    if np.ndim(periods) == 0:
        groups = np.array_split(indices, as_count(periods, "periods"))
    else:
        borders = as_times(periods, [], dated=moves.starts.dtype.kind == "M")
        if borders.dtype != moves.starts.dtype:
            raise ValueError("`periods` must be a count, or times of the same kind as `times`.")
        groups = np.split(indices, np.searchsorted(moves.starts, borders))
    if (fewest := min(map(len, groups))) < least:
        raise ValueError(
            f"A period has only {fewest} moves, and each needs {least}. Use fewer `periods` or a longer history."
        )
    return groups
