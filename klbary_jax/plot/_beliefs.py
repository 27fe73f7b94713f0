"""Believed laws and barriers, and what beliefs moved."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes

from .._beliefs import Belief, Distribution, Histogram, belief_label
from .._calendar import time_label
from .._problem import Problem, Solution, as_solved, time_axis
from .._scenarios import Comparison, on_paths, sample
from .._system import System
from .._tracing import STATE, levels, read_switches
from ._style import as_text, axes_or_new, colour, legend, on_time_axis


def _find_law(problem: Problem, belief: int | str | None) -> tuple[int, Histogram | Distribution]:
    laws = {j: each for j, each in enumerate(problem.beliefs) if isinstance(each, Histogram | Distribution)}
    for j, each in laws.items():
        if belief is None or belief in (j, each.name):
            return j, each
    raise ValueError(f"`belief` must be the index or the name of a Histogram or a Distribution, here one of {[*laws]}.")


def _believed(belief: Histogram | Distribution, values: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Borders, and the mass between them. An open bin is as wide as its neighbour, or ends where the values do."""
    if isinstance(belief, Histogram):
        edges = np.asarray(belief.edges)
        widths = np.diff(edges) if edges.size > 1 else [values.std()]
        shares = np.asarray(belief.probabilities)
        reach = np.array([edges[0] - values.min(), values.max() - edges[-1]])
        below, above = np.minimum([widths[0], widths[-1]], np.where(reach > 0, reach, np.inf))
        return np.r_[edges[0] - below, edges, edges[-1] + above], shares / shares.sum()
    points, below = np.asarray(belief.points), np.cumsum(belief.masses)
    low, high = np.interp([0.001, 0.999], below, points)
    borders = np.linspace(low, high, bins + 1)
    return borders, np.diff(np.interp(borders, points, below))


def law(
    solution: Solution,
    *,
    key: PRNGKeyArray,
    belief: int | str | None = None,
    num_paths: int = 20_000,
    bins: int = 50,
    ax: Axes | None = None,
) -> Axes:
    """A believed `Histogram` or `Distribution`, beside the average drift's law and the one achieved.

    `belief` is its index or its name; by default the first. A histogram's open bins are drawn with all their mass.
    """
    (j, stated), problem, ax = _find_law(solution.problem, belief), solution.problem, axes_or_new(ax)
    date = float(problem.horizon) if stated.at is None else stated.at
    drawn = {}
    for name, model in (("average", problem.average()), ("optimum", solution)):
        paths = sample(model, key=key, num_paths=num_paths, save_at=[date])
        drawn[name] = np.asarray(on_paths(paths, [stated])[1][0][:, 0], float), np.asarray(paths.weights)
    borders, masses = _believed(stated, drawn["optimum"][0], bins)
    handles = [ax.stairs(masses / np.diff(borders), borders, fill=True, color="black", alpha=0.15, linewidth=0)]
    for name, (values, weights) in drawn.items():
        values = np.clip(values, *borders[[0, -1]]) if isinstance(stated, Histogram) else values
        found = np.histogram(values, borders, weights=weights)[0]
        handles.append(ax.stairs(found / np.diff(borders), borders, color=colour(name), linewidth=1.6))
    about = stated.of or problem.names if stated.bare and stated.name else None
    label = belief_label(stated, j, problem.names) + (f" ({about[0]})" if about else "")
    ax.set(xlabel=as_text(f"{label} at {time_label(date, time_axis(problem))}"), ylabel="density")
    legend(ax, handles, ["believed", *drawn])
    return ax


def _is_barrier(belief: Belief, coordinate: int) -> bool:
    only = belief.statistics[0] if len(belief.statistics) == 1 else None
    return only is not None and only.is_record and only.pick == coordinate


def _edges(system: System, belief: Belief, records: np.ndarray) -> np.ndarray:
    rows = lambda t, record: system.rows.of_belief(belief, t, jnp.full_like(system.x0, record))
    edges = lambda record: [
        s for s in read_switches(rows, system.horizon, record) if s.depends & STATE and s.kind == "edge"
    ]
    values = np.asarray(jax.vmap(lambda record: levels(edges(record)))(jnp.asarray(records, float)))
    cell, which = np.nonzero(np.diff(values > 0, axis=0))
    before, after = values[cell, which], values[cell + 1, which]
    return records[cell] + (records[1] - records[0]) * before / (before - after)


def draw_barriers(ax: Axes, problem: Problem, coordinate: int) -> None:
    """A dashed line, up to its date, on each level at which a belief about the coordinate's extremes has an edge."""
    system, (low, high) = as_solved(problem), ax.get_ylim()
    for belief in system.rows.beliefs:
        if _is_barrier(belief, coordinate) and not isinstance(belief, Distribution):
            found = _edges(system, belief, np.linspace(2 * low - high, 2 * high - low, 1001))
            ends = on_time_axis(ax, time_axis(problem))([0, float(system.rows.span(belief))])
            ax.hlines(np.unique(found), *ends, color="black", linewidth=1, linestyle="--")


def comparison(result: Comparison, *, most: int = 12, ax: Axes | None = None) -> Axes:
    """The `most` columns that moved most: the mean and the quantiles, in standard deviations from the old mean."""
    ax, handles = axes_or_new(ax), []
    centre, scale = result.before[:most, :1], np.maximum(result.before, result.after * (result.before == 0))[:most, 1:2]
    rows = np.arange(len(centre))
    for name, table, shift in (("average", result.before, -0.15), ("optimum", result.after, 0.15)):
        values = (table[:most] - centre) / np.where(scale > 0, scale, 1)
        ax.hlines(rows + shift, values[:, 2:].min(axis=1), values[:, 2:].max(axis=1), color=colour(name), linewidth=1.2)
        ax.plot(values[:, 2:], rows + shift, "|", color=colour(name))
        handles += ax.plot(values[:, 0], rows + shift, "o", color=colour(name))
    labels = [
        as_text(f"{label} ({far:.2f})") for label, far in zip(result.labels[:most], result.distance, strict=False)
    ]
    ax.set(yticks=rows, yticklabels=labels, ylim=(rows.size - 0.4, -0.6), ylabel="column (distance)")
    ax.set_xlabel(f"old standard deviations (mean; {', '.join(result.statistics[2:])})")
    legend(ax, handles, ["before", "after"])
    return ax
