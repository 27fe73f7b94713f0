"""Placing beliefs in a problem: on its dates, among its coordinates, and in its memory."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base import is_traced, replace
from .._calendar import TimeAxis, as_times, dates_among, holds_dates, time_label
from .._statistics import At, Memory, Statistic, is_same
from .belief import Belief
from .mean_path import MeanPath

_SAME_DATE = 1e-6


@contextlib.contextmanager
def named_in_errors(j: int, name: str | None = None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "`beliefs[" in str(error):
            raise
        raise ValueError(f"`beliefs[{j}]`{'' if name is None else f' ({name})'}: {error}") from None


def as_beliefs(beliefs: Any) -> Sequence[Belief]:
    if not isinstance(beliefs, Sequence):
        raise ValueError("`beliefs` must be a list of beliefs, such as [Terminal(...)].")
    for j, belief in enumerate(beliefs):
        if not isinstance(belief, Belief):
            raise ValueError(f"`beliefs[{j}]` must be a belief, such as Terminal(f, equals=...), not {belief!r:.80}.")
    return beliefs


def with_their_dates(axis: TimeAxis, beliefs: Sequence[Belief]) -> TimeAxis:
    """The calendar, once it has placed each date in the beliefs.

    A column of dates may date the history's periods in another way than the history does, such as by their first
    days. It then stands for the history's own rows. One belief's dates are a column, and so are all of them together.
    """
    columns = []
    for j, belief in enumerate(beliefs):
        earlier = [each.date for each in belief.statistics if isinstance(each, At)]
        with named_in_errors(j, belief.name):
            columns.append(dates_among([*belief.dates, *earlier], axis, "at"))
    together = list(dict.fromkeys(date for column in columns for date in column))
    is_from_table = [isinstance(belief, MeanPath) for belief in beliefs]

    for column, is_table in zip([*columns, together], [*is_from_table, False], strict=True):
        if (is_table or len(column) > 1) and axis.dates_periods(column):
            axis = axis.stating(column, axis.times(column, dates_periods=True))
    unplaced = [date for date in together if date not in axis.stated_times]
    return axis.stating(unplaced, axis.times(unplaced))


def _as_time(date: Any, axis: TimeAxis | None, name: str) -> float:
    """The time of a belief's date, which is infinite for the horizon."""
    if date is None:
        return np.inf
    if axis is None:
        return as_times(date, axis, name)
    read = axis.date_of(date, name)
    return date if read is None else axis.time(read)


def _time(date: Any, name: str, end: float, axis: TimeAxis | None, may_be_start: bool = False) -> float:
    """The time of a date, which must lie within the problem. It is infinite for the horizon."""
    time = _as_time(date, axis, name)
    is_dated = holds_dates(date, axis)
    stated = f"`{name}` = {time_label(time, axis) if is_dated else format(time, 'g')}"

    def limit(time: float) -> str:
        return time_label(time, axis) if is_dated else f"{time:g}"

    if not (time > 0 or (may_be_start and time == 0)):
        raise ValueError(f"it has {stated}, {'before' if time else 'at'} the start {limit(0)}.")
    if date is not None and time > end * (1 + _SAME_DATE):
        raise ValueError(f"it has {stated}, after the horizon {limit(end)}.")
    return np.inf if time > end * (1 - _SAME_DATE) else time


def _timed(belief: Belief, end: float, axis: TimeAxis | None) -> Belief:
    """With a time for each of its dates and those of its statistics, and a label for each."""
    belief = belief.from_start([_as_time(date, axis, "at") for date in belief.dates])
    times = tuple(_time(date, "at", end, axis) for date in belief.dates)
    label = lambda time: time_label(min(time, end), axis) if min(time, end) < np.inf else "the horizon"

    def timed(statistic: Statistic | None) -> Statistic | None:
        if not isinstance(statistic, At):
            return statistic
        time = _time(statistic.date, "date", end, axis, may_be_start=True)
        if time > min(times) * (1 + _SAME_DATE):
            raise ValueError(f"it has an At on {label(time)}, later than its own date, {label(min(times))}.")
        if belief.running and time:
            raise ValueError(f"a sum over time begins at 0, so it cannot read an At on {label(time)}.")
        return replace(statistic, date=time, when=label(time))

    at, when = (times, tuple(map(label, times))) if belief.has_several_dates else (times[0], ())
    return replace(belief, at=at, when=when, statistics=tuple(map(timed, belief.statistics)))


def _merged(beliefs: Sequence[Belief]) -> tuple[Belief, ...]:
    """Times that differ only by rounding become one, and the horizon becomes `None`."""
    held = [each.date for belief in beliefs for each in belief.statistics if isinstance(each, At)]
    merged: dict[Any, float | None] = {np.inf: None}
    kept = -np.inf
    for time in sorted({*(time for belief in beliefs for time in belief.dates), *held} - {np.inf}):
        merged[time] = kept = kept if time - kept < _SAME_DATE * time else time

    def moved(belief: Belief) -> Belief:
        at = tuple(map(merged.get, belief.at)) if belief.has_several_dates else merged[belief.at]
        own = (replace(each, date=merged[each.date]) if isinstance(each, At) else each for each in belief.statistics)
        return replace(belief, at=at, statistics=tuple(own))

    return tuple(map(moved, beliefs))


def placed(
    beliefs: Any, horizon: Any, names: tuple[str, ...] | None, size: int, axis: TimeAxis | None = None
) -> tuple[Belief, ...]:
    """The beliefs as a problem keeps them: with times for their dates, and indices for their coordinates' names."""
    beliefs = as_beliefs(beliefs)
    axis = None if axis is None else with_their_dates(axis, beliefs)
    end = np.inf if is_traced(horizon) else float(horizon)
    found = []
    for j, belief in enumerate(beliefs):
        with named_in_errors(j, belief.name):
            found += _timed(belief, end, axis).among(names, size).apart()
    return _merged(found)


def with_slots(beliefs: Sequence[Belief], size: int) -> tuple[Belief, ...]:
    """Each distinct statistic gets the next place after the state's `size` coordinates."""
    known: list[Statistic] = []

    def slot(pick: int, statistic: Statistic | None) -> int:
        if statistic is None:
            return pick
        if not any(is_same(statistic, each) for each in known):
            known.append(statistic)
        return size + next(i for i, each in enumerate(known) if is_same(statistic, each))

    return tuple(
        replace(belief, picks=tuple(map(slot, belief.picks, belief.statistics))) if belief.picks else belief
        for belief in beliefs
    )


def memory_for(beliefs: Sequence[Belief], shape: tuple[int, ...]) -> Memory:
    """That of beliefs which have been given their slots, on a state of this shape."""
    pairs = (pair for belief in beliefs for pair in zip(belief.picks or (), belief.statistics, strict=True))
    found = {pick: statistic for pick, statistic in pairs if statistic is not None}
    return Memory(tuple(found[pick] for pick in sorted(found)), shape)
