"""Placing beliefs in a problem: on its dates, and among its coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._base import is_traced, replace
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


def _named(beliefs: Sequence[Belief], names: tuple[str, ...] | None) -> tuple[Belief, ...]:
    found = []
    for j, belief in enumerate(beliefs):
        try:
            found.append(belief.among(names))
        except ValueError as error:
            raise ValueError(f"`beliefs[{j}]`: {error}") from None
    return tuple(found)


def placed(beliefs: Any, horizon: Array, names: tuple[str, ...] | None) -> tuple[Belief, ...]:
    if not isinstance(beliefs, Sequence):
        raise ValueError("`beliefs` must be a list of beliefs, such as [Terminal(...)].")
    return _named(_dated(beliefs, horizon), names)
