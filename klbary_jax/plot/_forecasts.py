"""Conditional forecasts, and what each view did to them."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes

from .._beliefs import Mean, MeanPath
from .._calendar import TimeAxis, as_times, holds_dates, indexed_by_date
from .._problem import Problem, Solution, as_solved, time_axis, with_beliefs
from .._scenarios import sample
from .._solve import Attribution, axis_in, solve
from ._style import PALETTE, as_text, band, colour, find_coordinate, legend, on_time_axis, shows_dates

_MOST_PANELS, _COLUMNS = 12, 3


def _believed(problem: Problem, coordinate: int) -> np.ndarray:
    """The times and the targets of the beliefs on this coordinate's own mean."""
    rows, points, first = as_solved(problem).rows, [], 0
    for belief, size in zip(rows.beliefs, rows.layout.sizes, strict=True):
        if isinstance(belief, Mean | MeanPath) and belief.bare:
            picks = np.asarray(belief.picks or range(problem.x0.size))
            points += (first + np.flatnonzero(picks[belief.cells(picks.size)[1]] == coordinate)).tolist()
        first += size
    ends, lower, upper = (np.asarray(each)[points] for each in (rows.ends, *rows.bounds[:2]))
    return np.stack([ends, lower])[:, lower == upper]


def _past(history: Any, problem: Problem, axis: TimeAxis | None, coordinate: int) -> tuple[Any, Any] | None:
    """Its times and values. An index of numbers is taken to end at time 0."""
    column = history if history.ndim == 1 else None
    if column is None and problem.names is None and history.shape[1] == problem.x0.size:
        column = history.iloc[:, coordinate]
    elif problem.names is not None and history.ndim == 2:
        column = history.get(problem.names[coordinate])
    elif problem.names is not None and problem.x0.size > 1 and history.name != problem.names[coordinate]:
        column = None
    if column is None or column.isna().all():
        return None
    column = column.dropna()
    times = np.asarray(as_times(column.index, axis, "history"), float)
    if not holds_dates(column.index, axis):
        times = times - times.max()
    order = np.argsort(times, kind="stable")
    return times[order], column.to_numpy(float)[order]


def forecast(
    solution: Solution,
    *,
    key: PRNGKeyArray,
    history: Any = None,
    coordinates: Sequence[int | str] | None = None,
    num_paths: int = 4000,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """A fan chart for each coordinate: its history, then the median and 10-90% band of the barycentre and the optimum.

    Beliefs on the coordinate's own mean, such as a `MeanPath`, are dots.

    Args:
        solution: What `solve` returned. Its barycentre is solved here.
        key: A JAX random key.
        history: A DataFrame whose columns name coordinates, or a Series. All of it is drawn.
        coordinates: Their names or indices; by default the first twelve.
        num_paths: Behind each band.
        axes: One for each coordinate.
    """
    problem = solution.problem
    history = indexed_by_date(history)
    if history is not None and not hasattr(history, "iloc"):
        raise ValueError(f"`history` must be a DataFrame or a Series, not {history!r:.80}.")
    coordinates = range(min(problem.x0.size, _MOST_PANELS)) if coordinates is None else coordinates
    listed = [coordinates] if isinstance(coordinates, str | int) else coordinates
    chosen = [find_coordinate(problem.names, problem.x0.size, each) for each in listed]
    if axes is None:
        shape = math.ceil(len(chosen) / _COLUMNS), min(len(chosen), _COLUMNS)
        figure = plt.figure(figsize=(max(4 * shape[1], 6), 2.6 * shape[0] + 0.6), layout="constrained")
        axes = [figure.add_subplot(*shape, i + 1) for i in range(len(chosen))]
    if len(axes) != len(chosen):
        raise ValueError(f"`axes` needs {len(chosen)} axes: one for each coordinate.")
    axis = time_axis(problem)
    models = {"barycentre": solve(with_beliefs(problem, ()), key=key), "optimum": solution}
    ts = np.union1d(np.linspace(0, 1, 101, dtype=problem.x0.dtype) * problem.horizon, as_solved(problem).timeline.dates)
    drawn = {name: sample(model, key=key, num_paths=num_paths, save_at=ts) for name, model in models.items()}
    handles = {}
    for ax, (coordinate, label) in zip(axes, chosen, strict=True):
        placed = on_time_axis(ax, axis)
        if history is not None and (past := _past(history, problem, axis, coordinate)) is not None:
            (handles["history"],) = ax.plot(placed(past[0]), past[1], color="black", linewidth=1.2)
        for name, paths in drawn.items():
            values = np.asarray(paths.xs).reshape(num_paths, ts.size, -1)[..., coordinate]
            low, median, high = band(values, paths.weights, (0.1, 0.5, 0.9))
            ax.fill_between(placed(ts), low, high, color=colour(name), alpha=0.2, linewidth=0)
            (handles[name],) = ax.plot(placed(ts), median, color=colour(name), linewidth=1.8)
        if (points := _believed(problem, coordinate)).size:
            (handles["believed mean"],) = ax.plot(placed(points[0]), points[1], "o", color="black", markersize=3)
        ax.set(ylabel=label, xlabel="" if shows_dates(axis) else "time")
    legend(axes[0], list(handles.values()), list(handles))
    return list(axes)


def attribution(result: Attribution, *, coordinate: int | str = 0, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Each view's share of the divergence, and beside it how far each moves one coordinate's mean."""
    coordinate, label = find_coordinate(result.names, len(result.names), coordinate)
    axes = list(plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")[1]) if axes is None else axes
    if len(axes) != 2:
        raise ValueError("`axes` needs 2 axes: one for the shares and one for the responses.")
    places, colours = np.arange(len(result.labels)), np.resize(PALETTE, len(result.labels))
    axes[0].barh(places, result.shares, color=colours)
    axes[0].set(yticks=places, yticklabels=list(map(as_text, result.labels)), xlabel="share of the divergence, in nats")
    axes[0].invert_yaxis()
    if np.isnan(result.ts[0]):
        # A table has no times, so each view's move is a bar beside its share.
        axes[1].barh(places, result.responses[:, 0, coordinate], color=colours)
        axes[1].set(yticks=[], ylim=axes[0].get_ylim(), xlabel=f"change in the mean of {label}")
        return list(axes)
    ts = on_time_axis(axes[1], axis_in(result))(np.pad(result.ts, (1, 0)))
    moves = np.pad(result.responses[..., coordinate], ((0, 0), (1, 0)))
    lines = [axes[1].plot(ts, own, ".-", color=tint)[0] for own, tint in zip(moves, colours, strict=True)]
    lines += axes[1].plot(ts, moves.sum(axis=0), "--", color="black")
    axes[1].set_ylabel(f"change in the mean of {label}")
    legend(axes[1], lines, [*result.labels, "all views"])
    return list(axes)
