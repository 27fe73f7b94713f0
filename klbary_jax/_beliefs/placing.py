"""Placing beliefs in a problem: on its dates, among its coordinates, and in its memory."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._base import is_traced, replace
from .._statistics import Memory, Statistic, is_same
from .belief import Belief

_SAME_DATE = 1e-6


def _dated(beliefs: Sequence[Any], horizon: Array) -> tuple[Belief, ...]:
    """Dates that differ only by rounding become one, and one on the horizon becomes `None`."""
    end = np.inf if is_traced(horizon) else float(horizon)
    for j, belief in enumerate(beliefs):
        if not isinstance(belief, Belief):
            raise ValueError(f"`beliefs[{j}]` must be a belief, such as Terminal(f, equals=...), not {belief!r:.80}.")
        if belief.at is not None and belief.at > end * (1 + _SAME_DATE):
            raise ValueError(f"`beliefs[{j}]` has `at` = {belief.at:g}, after the horizon {end:g}.")
    merged: dict[float | None, float | None] = {None: None}
    kept = -np.inf
    for date in sorted({belief.at for belief in beliefs if belief.at is not None}):
        kept = kept if date - kept < _SAME_DATE * date else date
        merged[date] = None if date > end * (1 - _SAME_DATE) else kept
    return tuple(replace(belief, at=merged[belief.at]) for belief in beliefs)


@contextlib.contextmanager
def named_in_errors(j: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "`beliefs[" in str(error):
            raise
        raise ValueError(f"`beliefs[{j}]`: {error}") from None


def placed(beliefs: Any, horizon: Any, names: tuple[str, ...] | None, size: int) -> tuple[Belief, ...]:
    if not isinstance(beliefs, Sequence):
        raise ValueError("`beliefs` must be a list of beliefs, such as [Terminal(...)].")
    found = []
    for j, belief in enumerate(_dated(beliefs, horizon)):
        with named_in_errors(j):
            found.append(belief.among(names, size))
    return tuple(found)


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
