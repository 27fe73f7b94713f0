"""One colour for each model, and legends that hide nothing."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from .._base import plain
from .._calendar import TimeAxis
from .._system import coordinate_label

# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#009E73", "#56B4E9", "#E69F00", "#F0E442")
_MODELS = {"optimum": "#D55E00", "average": "#555555", "barycentre": "#CC79A7"}


def colour(model: str) -> str:
    """The colour of `"optimum"`, `"average"`, `"barycentre"` or `"expert 0"`, `"expert 1"`, ... in every plot."""
    if match := re.fullmatch(r"expert (\d+)", model):
        return PALETTE[int(match[1]) % len(PALETTE)]
    return _MODELS.get(model, "#000000")


def axes_or_new(ax: Axes | None) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1]


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Above the axes, clear of the data. Labels are drawn as they are, never as formulas."""
    box = ax.legend(
        handles, [" "] * len(labels), loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small"
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=plain(label), parse_math=False)


def as_text(label: str) -> str:
    """So that no axis reads it as a formula."""
    return plain(label).replace("$", r"\$")


def shows_dates(axis: TimeAxis | None) -> TypeGuard[TimeAxis]:
    return axis is not None and not axis.has_durations


def on_time_axis(ax: Axes, axis: TimeAxis | None) -> Callable[[Any], np.ndarray]:
    """Label the horizontal axis, and say where times lie on it."""
    ax.set_xlabel("date" if shows_dates(axis) else "time")
    if not shows_dates(axis):
        return np.asarray
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return lambda ts: np.asarray(date2num(axis.dates(ts)))


def band(values: np.ndarray, weights: Any, levels: Sequence[float]) -> np.ndarray:
    return np.quantile(values, levels, axis=0, weights=np.asarray(weights), method="inverted_cdf")


def find_coordinate(names: Sequence[str] | None, size: int, coordinate: int | str) -> tuple[int, str]:
    """Its index and its label."""
    index = names.index(coordinate) if isinstance(coordinate, str) and names and coordinate in names else coordinate
    if isinstance(index, str) or not 0 <= index < size:
        named = f", or one of {list(names)}" if names else ""
        raise ValueError(f"`coordinate` must be from 0 to {size - 1}{named}, not {coordinate!r}.")
    return index, as_text(coordinate_label(names, size, index))
